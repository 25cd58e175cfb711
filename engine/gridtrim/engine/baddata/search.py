"""Exact least trimmed squares on a small linear fit, by branch and bound.

Removing a set T from the fit lowers the objective by r_Tᵀ Ω_TT⁻¹ r_T, where r are the residuals
and Ω their covariance. T grows depth first, with the Cholesky factor of Ω_TT extended by one row
a step. A zero pivot says that T is critical. No elemental set is ever formed.
"""

from typing import NamedTuple

import numpy as np

from gridtrim.engine.problem.least_squares import CRITICAL, UNCHECKED
from gridtrim.engine.problem.penalties import Evidence, least_penalty, penalty_of
from gridtrim.engine.problem.thresholds import GLARING, KEPT
from gridtrim.engine.runtime.arrays import Floats, Ints, Mask
from gridtrim.engine.runtime.jit import inlined, inner, kernel


class SearchLimits(NamedTuple):
    """How many candidates a search may reject, which costs interest it, and its budget."""

    part: Ints  # each candidate's part, such as P or Q ...
    most: Ints  # ... and how many of each part may be trimmed
    ceiling: float  # explanations that cost more are of no interest
    margin: float  # nor are those that cost this much more than the best
    budget: int  # branchings
    most_gain: float  # of any removal; inf if it is not known


class Explanations(NamedTuple):
    """The cheapest sets of candidates to reject, in order of cost."""

    cost: Floats  # the penalty of the rejected, less the fall in the objective; inf where unfilled
    rejected: Mask  # (KEPT, candidates)
    budget: int  # that is left; none if the search did not end


class TrimmedFit(NamedTuple):
    """A small fit without some of its candidates."""

    removed: Mask
    misfit: Floats  # reading less estimate: the error of a removed candidate, else its residual
    variance: Floats  # of the error of a removed candidate
    gain: float


class SearchPath(NamedTuple):
    """The path to the present node. Row d of each matrix is the fit with d candidates removed."""

    chosen: Ints
    lower: Floats
    variance: Floats
    residual: Floats
    gain: Floats


@inlined
def is_removable(variance: float, residual: float) -> bool:
    """Without a nearly critical meter the estimate is noise, so only a glaring error goes."""
    return variance > UNCHECKED or (variance > CRITICAL and residual**2 > GLARING**2 * variance)


@inner
def ranked(keys: Floats) -> Ints:
    """A stable argsort, by insertion. The keys are few, and numba's own takes long to compile."""
    order = np.empty(len(keys), np.int64)
    for k in range(len(keys)):
        at = k
        while at > 0 and (keys[order[at - 1]] > keys[k] or np.isnan(keys[order[at - 1]])):
            order[at], at = order[at - 1], at - 1
        order[at] = k
    return order


@inner
def _root(omega: Floats, residual: Floats) -> SearchPath:
    size = len(residual)
    tree = SearchPath(
        np.empty(size + 1, np.int64),
        np.empty((size + 1, size)),
        np.empty((size + 1, size)),
        np.empty((size + 1, size)),
        np.zeros(size + 1),
    )
    for k in range(size):
        tree.variance[0, k], tree.residual[0, k] = omega[k, k], residual[k]
    return tree


@inlined
def _remove(omega: Floats, tree: SearchPath, depth: int, k: int) -> None:
    """Make the fit at `depth + 1`, which lacks candidate k too."""
    chosen, lower, variance, residual, gain = tree
    scale, size = 1 / np.sqrt(variance[depth, k]), len(omega)
    amount = residual[depth, k] * scale
    for j in range(size):
        lower[depth, j] = omega[k, j]
    for d in range(depth):
        overlap = lower[d, k]
        for j in range(size):
            lower[depth, j] -= overlap * lower[d, j]
    for j in range(size):
        share = lower[depth, j] * scale
        lower[depth, j] = share
        variance[depth + 1, j] = variance[depth, j] - share * share
        residual[depth + 1, j] = residual[depth, j] - share * amount
    chosen[depth], gain[depth + 1] = k, gain[depth] + amount * amount


@inner
def _errors(tree: SearchPath, depth: int) -> tuple[Floats, Floats]:
    """Of the first `depth` chosen: their errors Ω_TT⁻¹ r_T, and the diagonal of Ω_TT⁻¹."""
    chosen, inverse = tree.chosen, np.zeros((depth, depth))
    error, variance = np.zeros(depth), np.zeros(depth)
    for a in range(depth):
        pivot = tree.lower[a, chosen[a]]
        for b in range(a + 1):
            total = 1.0 if a == b else 0.0
            for c in range(b, a):
                total -= tree.lower[c, chosen[a]] * inverse[c, b]
            inverse[a, b] = total / pivot
            error[b] += inverse[a, b] * tree.residual[a, chosen[a]] / pivot
            variance[b] += inverse[a, b] ** 2
    return error, variance


@inner
def _cost(tree: SearchPath, depth: int, evidence: Evidence) -> float:
    error, variance = _errors(tree, depth)
    cost: float = penalty_of(evidence, tree.chosen[:depth], error, variance) - tree.gain[depth]
    return cost


@inlined
def _record(costs: Floats, rejected: Mask, chosen: Ints, cost: float) -> None:
    if not cost < costs[-1]:
        return
    for known in range(KEPT):
        shared, size = 0, 0
        for k in range(rejected.shape[1]):
            size += rejected[known, k]
        for k in chosen:
            shared += rejected[known, k]
        if costs[known] < np.inf and size == shared == len(chosen):
            return
    at = KEPT - 1
    while at > 0 and costs[at - 1] > cost:
        costs[at] = costs[at - 1]
        for k in range(rejected.shape[1]):
            rejected[at, k] = rejected[at - 1, k]
        at -= 1
    costs[at] = cost
    for k in range(rejected.shape[1]):
        rejected[at, k] = False
    for k in chosen:
        rejected[at, k] = True


@inlined
def _strongest(tree: SearchPath, depth: int, least: Floats, allowed: Mask) -> int:
    """The allowed candidate whose removal lowers the cost most; -1 if all are critical."""
    best, most = -1, -np.inf
    for k in range(len(least)):
        if allowed[k] and is_removable(tree.variance[depth, k], tree.residual[depth, k]):
            worth = tree.residual[depth, k] ** 2 / tree.variance[depth, k] - least[k]
            if worth > most:
                best, most = k, worth
    return best


@inner
def fit_without(
    omega: Floats, residual: Floats, rejected: Mask, keep_preference: Floats
) -> TrimmedFit:
    """The fit without the rejected. If they are critical together, the preferred ones stay in."""
    count, tree, depth = len(residual), _root(omega, residual), 0
    while True:
        k = _strongest(tree, depth, keep_preference, rejected)
        if k < 0:
            break
        _remove(omega, tree, depth, k)
        depth += 1
    error, variance = _errors(tree, depth)
    out = TrimmedFit(
        np.zeros(count, np.bool_), tree.residual[depth], np.zeros(count), tree.gain[depth]
    )
    for a in range(depth):
        k = tree.chosen[a]
        out.removed[k], out.misfit[k], out.variance[k] = True, error[a], variance[a]
    return out


@inner
def drop(omega: Floats, residual: Floats, k: int) -> None:
    """Remove a candidate that is not critical from the fit, in place."""
    column, amount = omega[k].copy(), residual[k]
    for i in range(len(residual)):
        share = column[i] / column[k]
        residual[i] -= share * amount
        for j in range(len(residual)):
            omega[i, j] -= share * column[j]


@inner
def _greedy(
    omega: Floats,
    tree: SearchPath,
    evidence: Evidence,
    least: Floats,
    limits: SearchLimits,
    found: Explanations,
) -> float:
    """Record the largest-residual-first explanations. Gives the most that any removal can gain."""
    room, depth, fair = limits.most.copy(), 0, True
    allowed = np.ones(len(least), np.bool_)
    _record(found.cost, found.rejected, tree.chosen[:0], 0.0)
    while True:
        k = _strongest(tree, depth, least, allowed)
        if k < 0:
            break
        before = tree.gain[depth]
        _remove(omega, tree, depth, k)
        depth += 1
        room[limits.part[k]] -= 1
        fair &= room[limits.part[k]] >= 0 and tree.gain[depth] - before > least[k]
        if fair:
            _record(found.cost, found.rejected, tree.chosen[:depth], _cost(tree, depth, evidence))
        elif limits.most_gain < np.inf:
            return limits.most_gain
    most: float = tree.gain[depth]
    return most


@inner
def _descend(
    omega: Floats,
    tree: SearchPath,
    evidence: Evidence,
    least: Floats,
    limits: SearchLimits,
    found: Explanations,
    size: int,
    most_gain: float,
    budget: int,
) -> int:
    """Try every set of this size that could cost little enough. Gives the budget that is left."""
    order, room, count = ranked(least), limits.most.copy(), len(least)
    cursor, paid, depth = np.zeros(size, np.int64), np.zeros(size + 1), 0
    while depth >= 0 and budget > 0:
        bound = min(limits.ceiling, found.cost[0] + limits.margin, found.cost[-1])
        at = cursor[depth]
        # The candidates are in order of penalty, so each one still to come costs as much as this.
        if at == count or paid[depth] + (size - depth) * least[order[at]] - most_gain >= bound:
            depth -= 1
            if depth >= 0:
                room[limits.part[tree.chosen[depth]]] += 1
            continue
        k, cursor[depth] = order[at], at + 1
        if room[limits.part[k]] == 0 or not is_removable(
            tree.variance[depth, k], tree.residual[depth, k]
        ):
            continue
        if depth + 1 < size:
            _remove(omega, tree, depth, k)
            room[limits.part[k]] -= 1
            paid[depth + 1], cursor[depth + 1] = paid[depth] + least[k], at + 1
            depth, budget = depth + 1, budget - 1
            continue
        needed = paid[depth] + least[k] - tree.gain[depth] - bound
        if tree.residual[depth, k] ** 2 > needed * tree.variance[depth, k]:
            _remove(omega, tree, depth, k)
            _record(found.cost, found.rejected, tree.chosen[:size], _cost(tree, size, evidence))
            budget -= 1
    return budget


@kernel
def search(
    omega: Floats, residual: Floats, evidence: Evidence, limits: SearchLimits
) -> Explanations:
    """The cheapest explanations. With no penalties, the first is the least trimmed squares fit."""
    count, tree = len(residual), _root(omega, residual)
    least = np.empty(count)
    for k in range(count):
        least[k] = least_penalty(evidence, k)
    found = Explanations(np.full(KEPT, np.inf), np.zeros((KEPT, count), np.bool_), limits.budget)
    most_gain, budget = _greedy(omega, tree, evidence, least, limits, found), limits.budget
    most_gain *= 1 + 1e-9  # rounding must not prune the set that gains it all
    for size in range(1, min(count, limits.most.sum()) + 1):
        if size * least.min() - most_gain >= min(limits.ceiling, found.cost[0] + limits.margin):
            break
        budget = _descend(omega, tree, evidence, least, limits, found, size, most_gain, budget)
        if budget <= 0:
            break
    return Explanations(found.cost, found.rejected, budget)
