"""Rank the explanations of a pocket: bad meters, with or without one common cause."""

from typing import NamedTuple

import numpy as np

from gridtrim.engine.baddata.search import (
    SearchLimits,
    TrimmedFit,
    drop,
    fit_without,
    is_removable,
    search,
)
from gridtrim.engine.problem.penalties import (
    GROUP_PENALTY,
    LEAST_GAIN,
    MARGIN,
    ODD_GAIN_PENALTY,
    SAFE_MARGIN,
    Evidence,
    extra_margin,
    penalty_of,
)
from gridtrim.engine.problem.thresholds import (
    GROUP_BRANCHINGS,
    JUMPS_MISSED,
    KEEP_FREE,
    KEEP_SCALED,
    KEPT,
    KILO_MATCH,
    MATERIAL,
    POCKET_BRANCHINGS,
    REVERSAL_MATCH,
)
from gridtrim.engine.runtime.arrays import Floats, Ints, Mask
from gridtrim.engine.runtime.jit import inlined, inner, single_caller

# Common causes. FREE: the members' readings mean nothing. SCALED: they share one wrong gain.
NO_CAUSE, FREE, SCALED = 0, 1, 2
# What a pocket says of each of its rows.
REJECTED, ALTERNATIVE, AFFECTED, CAUSED, BLIND = 1, 2, 4, 8, 16

TIE_BREAK = 1e9  # outweighs any gain
LARGEST_GAIN = 1e6  # keeps a logarithm finite


class Pocket(NamedTuple):
    """A small linear fit. One more candidate comes last: a gain that a group's members share."""

    omega: Floats
    residual: Floats
    direction: Floats  # of that gain, over the members, who come first
    evidence: Evidence
    excluded: Mask  # at present


class PocketResult(NamedTuple):
    """A pocket's best explanation: a flag for each row, and how safe the choice is."""

    flags: Ints
    gain: float  # over the present explanation; 0 if that stands
    lead: float  # over the closest alternative that matters; inf if none is close
    cause: int
    alternative_cause: int
    is_reversed: bool  # the cause is SCALED, by -1
    is_clear: bool
    complete: bool
    spent: int  # branchings


@inner
def pocket_of(
    omega: Floats, residual: Floats, evidence: Evidence, direction: Floats, excluded: Mask
) -> Pocket:
    size = len(residual)
    wide, longer = np.zeros((size + 1, size + 1)), np.zeros(size + 1)
    for i in range(size):
        longer[i] = residual[i]
        for j in range(size):
            wide[i, j] = omega[i, j]
        for k in range(len(direction)):
            wide[i, size] += omega[i, k] * direction[k]
        wide[size, i] = wide[i, size]
    for k in range(len(direction)):
        wide[size, size] += direction[k] * wide[k, size]
        longer[size] += direction[k] * residual[k]
    return Pocket(wide, longer, direction, evidence, excluded)


@inner
def _freed(pocket: Pocket, cause: int) -> Mask:
    freed = np.zeros(len(pocket.residual), np.bool_)
    freed[: len(pocket.direction)] = cause == FREE
    freed[-1] = cause == SCALED
    return freed


@inner
def _fit(pocket: Pocket, rejected: Mask) -> TrimmedFit:
    """The misfits include the common gain's share, if it is among the rejected."""
    keep_preference = np.zeros(len(rejected))
    for k, jump in enumerate(pocket.evidence.jump):
        # Where only some of a set can go, it is those that have jumped, or else have gone already.
        keep_preference[k] = TIE_BREAK * (2 * np.isnan(jump) + (not pocket.excluded[k]))
    trimmed = fit_without(pocket.omega, pocket.residual, rejected, keep_preference)
    if trimmed.removed[-1]:
        for k in range(len(pocket.direction)):
            trimmed.misfit[k] += trimmed.misfit[-1] * pocket.direction[k]
    return trimmed


@inner
def _gain(pocket: Pocket, misfit: Floats) -> float:
    """The members' readings over their true values."""
    k = np.argmax(np.abs(pocket.direction))
    return float(1 / (1 - misfit[-1] * pocket.direction[k] / pocket.evidence.reading[k]))


@inlined
def is_reversal(gain: float) -> bool:
    return abs(gain + 1) < REVERSAL_MATCH


@inlined
def _explains_jumps(pocket: Pocket, misfit: Floats) -> bool:
    jumps, missed = 0.0, 0.0
    for k in range(len(pocket.direction)):
        jump = pocket.evidence.jump[k]
        if not np.isnan(jump):
            jumps, missed = jumps + jump**2, missed + (misfit[k] - jump) ** 2
    return missed < JUMPS_MISSED * jumps


@single_caller
def _search_with_cause(
    pocket: Pocket,
    cause: int,
    penalty: float,
    ceiling: float,
    budget: int,
    costs: Floats,
    rejected: Mask,
) -> int:
    """Fill in the cheapest explanations that have this cause. Gives the branchings left."""
    count, freed = len(pocket.residual) - 1, _freed(pocket, cause)
    omega, residual, paid = pocket.omega.copy(), pocket.residual.copy(), 0.0
    for k in range(count + 1):
        if freed[k] and is_removable(omega[k, k], residual[k]):
            paid += 1 - residual[k] ** 2 / omega[k, k]  # each freed reading absorbs its own noise
            drop(omega, residual, k)
    least = min(penalty, GROUP_PENALTY * pocket.evidence.jump_penalty)
    limits = SearchLimits(
        np.zeros(count, np.int64),
        np.full(1, count),
        ceiling - paid - least,
        MARGIN + SAFE_MARGIN,
        budget,
        np.inf,
    )
    found = search(omega[:count, :count].copy(), residual[:count], pocket.evidence, limits)
    for k in range(KEPT):
        costs[k] = found.cost[k] + paid + penalty
        for j in range(count + 1):
            rejected[k, j] = freed[j] or (j < count and found.rejected[k, j])
        if cause != NO_CAUSE and costs[k] - penalty + least < ceiling:
            misfit = _fit(pocket, rejected[k]).misfit
            costs[k] += (least - penalty) * _explains_jumps(pocket, misfit)
            gain = _gain(pocket, misfit) if cause == SCALED else -1.0
            if not is_reversal(gain):
                # A large gain shrinks the members' noise, which would make it fit anything.
                is_kilo = abs(gain / 1e3 - 1) < KILO_MATCH
                shrunk = 1.0 if is_kilo else min(max(abs(gain), 1.0), LARGEST_GAIN)
                costs[k] += ODD_GAIN_PENALTY + len(pocket.direction) * np.log(shrunk)
    return found.budget


@inner
def cost_of_meters(pocket: Pocket, rejected: Mask) -> tuple[float, Mask]:
    trimmed = _fit(pocket, rejected)
    chosen = np.flatnonzero(trimmed.removed)
    penalty = penalty_of(pocket.evidence, chosen, trimmed.misfit[chosen], trimmed.variance[chosen])
    return penalty - trimmed.gain, trimmed.removed


@inner
def _reject(pocket: Pocket, cause: int, rejected: Mask, flags: Ints) -> float:
    """Flag what the best explanation leaves out. Gives the common gain, if that is its cause."""
    members, trimmed, kept = len(pocket.direction), _fit(pocket, rejected), rejected.copy()
    caused, factor = np.zeros(len(rejected), np.bool_), 1.0
    if cause == FREE:
        for k in range(members):
            flags[k] |= BLIND * (not trimmed.removed[k])
        while True:
            weakest, least = -1, KEEP_FREE
            for k in range(members):
                if trimmed.removed[k] and trimmed.misfit[k] ** 2 < least * trimmed.variance[k]:
                    weakest, least = k, trimmed.misfit[k] ** 2 / trimmed.variance[k]
            kept = trimmed.removed
            if weakest < 0:
                break
            kept[weakest] = False
            trimmed = _fit(pocket, kept)
        caused[:members] = True
    elif cause == SCALED:
        amount, kept[-1], factor = trimmed.misfit[-1], False, _gain(pocket, trimmed.misfit)
        for k in range(members):
            # One that is out stays out, or it would flicker.
            shift = abs(amount * pocket.direction[k])
            caused[k] = shift > (KEEP_SCALED / 2 if pocket.excluded[k] else KEEP_SCALED)
            caused[k] |= kept[k]
            kept[k] |= caused[k]
        kept = _fit(pocket, kept).removed
    for k in range(len(flags)):
        flags[k] |= (REJECTED + CAUSED * caused[k]) * kept[k]
        flags[k] |= BLIND * (cause == SCALED and caused[k] and not kept[k])
    return factor


@inner
def _flag_alternatives(
    pocket: Pocket, costs: Floats, rejected: Mask, best: int, flags: Ints
) -> tuple[int, bool]:
    """Flag the rows on which close alternatives differ from the best explanation.

    Gives the closest alternative, and whether the best is safely ahead of them all.
    """
    nearest, is_clear, misfit = -1, True, np.zeros(0)
    for k in range(len(costs)):
        if k == best or not costs[k] < costs[best] + MARGIN + SAFE_MARGIN:
            continue
        margin = extra_margin(pocket.evidence)
        for j in range(rejected.shape[1]):
            margin = MARGIN if rejected[best, j] and not rejected[k, j] else margin
        if costs[k] >= costs[best] + margin + SAFE_MARGIN:
            continue
        misfit = misfit if len(misfit) else _fit(pocket, rejected[best]).misfit
        apart = np.abs(_fit(pocket, rejected[k]).misfit - misfit)[:-1]
        if apart.max() > MATERIAL:
            is_clear = False
            if costs[k] < costs[best] + margin:
                nearest = k if nearest < 0 or costs[k] < costs[nearest] else nearest
                for j in range(len(flags)):
                    differs = rejected[k, j] != rejected[best, j] and apart[j] > MATERIAL / 2
                    flags[j] |= AFFECTED * (apart[j] > MATERIAL) + ALTERNATIVE * differs
    return nearest, is_clear


@single_caller
def explain_pocket(
    pocket: Pocket, present_cause: int, penalties: Floats, least_gain: float, budget: int
) -> PocketResult:
    """Search under each cause. `penalties` are 0 for NO_CAUSE, and inf for one ruled out."""
    excluded = pocket.excluded
    count, present = len(excluded), 3 * KEPT
    costs, rejected = np.full(present + 1, np.inf), np.zeros((present + 1, count + 1), np.bool_)
    for k in range(count):
        rejected[present, k] = excluded[k]
    costs[present], removed = cost_of_meters(pocket, rejected[present])
    for k in range(count):
        rejected[present, k] = removed[k]
    complete, spent = True, 0
    budget = min(budget, GROUP_BRANCHINGS if len(pocket.direction) else POCKET_BRANCHINGS)
    for cause in (SCALED, FREE, NO_CAUSE):
        if penalties[cause] < np.inf:
            block = slice(cause * KEPT, (cause + 1) * KEPT)
            ceiling = costs.min() + MARGIN + SAFE_MARGIN
            left = _search_with_cause(
                pocket, cause, penalties[cause], ceiling, budget, costs[block], rejected[block]
            )
            complete, spent = complete and left > 0, spent + budget - left
    best = int(np.argmin(costs))
    is_swap = False
    for k in range(count):
        is_swap |= rejected[best, k] and not rejected[present, k]
    least_gain = least_gain if is_swap else LEAST_GAIN
    if costs[present] < costs[best] + least_gain and (best < KEPT or present_cause == NO_CAUSE):
        best = present
    cause, flags = best // KEPT % 3, np.zeros(count, np.int64)
    factor = _reject(pocket, cause, rejected[best], flags)
    nearest, is_clear = _flag_alternatives(pocket, costs, rejected, best, flags)
    changes = cause != present_cause
    for k in range(count):
        changes |= excluded[k] != bool(flags[k] & REJECTED)
    saved = costs[present] - costs[best] if present_cause == NO_CAUSE else 0.0
    gain = max(saved, LEAST_GAIN / 5) if changes else 0.0
    alternative_cause = nearest // KEPT % 3 if nearest >= 0 else NO_CAUSE
    lead = costs[nearest] - costs[best] if nearest >= 0 else np.inf
    return PocketResult(
        flags, gain, lead, cause, alternative_cause, is_reversal(factor), is_clear, complete, spent
    )
