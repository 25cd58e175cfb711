"""Least trimmed squares on each subsystem, and their verdicts merged (Cheniae 1994, 4.5.5)."""

from dataclasses import dataclass
from typing import Annotated, NamedTuple

import numpy as np

from gridtrim.engine.baddata.search import SearchLimits, drop, fit_without, is_removable, search
from gridtrim.engine.baddata.subsystems.members import (
    Members,
    Metering,
    cycle_of,
    flow_row,
    is_exact,
    linear_model,
    members_of,
    surpluses,
)
from gridtrim.engine.baddata.subsystems.surplus import trimming
from gridtrim.engine.network.quantities import flow_of, injection_bus, power_part
from gridtrim.engine.problem.penalties import MARGIN, flat_evidence
from gridtrim.engine.problem.thresholds import (
    KEPT,
    KIRCHHOFF,
    LONGEST_CYCLE,
    SUBSYSTEM_BATCH,
    SUBSYSTEM_BRANCHINGS,
    SUBSYSTEM_ROUNDS,
    WELL_CHECKED,
)
from gridtrim.engine.runtime.arrays import Floats, Ints, Mask
from gridtrim.engine.runtime.jit import inlined, inner, kernel, single_caller
from gridtrim.engine.runtime.pool import Pool
from gridtrim.engine.topology.cycles import CycleCover

Vote = tuple[int, bool, float, float]
ROW, SALVAGED, ERROR, SPREAD = 0, 1, 2, 3  # of a vote against a row; the spread is its estimate's
PASSED, SOLVED, UNSETTLED = 0, 1, 2  # how a subsystem fared


class Linearisation(NamedTuple):
    """The state at which the subsystems are linearised."""

    jacobian: Annotated[Floats, 3]  # as `flow_derivatives` gives it
    by_error: Annotated[Floats, 3]  # `Sensitivity.of_flows`; empty if the impedances are exact
    residual: Floats
    sigma: Floats
    penalty: Floats


@dataclass(frozen=True)
class SubsystemVerdicts:
    """What the subsystems together say of the rows."""

    bad: Mask
    conflicting: Mask  # good in one subsystem and bad in another
    unsettled: Ints  # subsystems that could not outvote their errors
    searched: int


@inner
def _orthonormalise(h: Floats) -> Floats:
    """An orthonormal basis of the rows of h, in place, by modified Gram-Schmidt."""
    rank, count = 0, h.shape[1]
    for j in range(len(h)):
        before, after = 0.0, 0.0
        for k in range(count):
            before += h[j, k] ** 2
        for i in range(rank):
            overlap = 0.0
            for k in range(count):
                overlap += h[i, k] * h[j, k]
            for k in range(count):
                h[j, k] -= overlap * h[i, k]
        for k in range(count):
            after += h[j, k] ** 2
        if after > 1e-20 * before:
            for k in range(count):
                h[rank, k] = h[j, k] / np.sqrt(after)
            rank += 1
    return h[:rank]


@kernel
def plain_fit(h: Floats, r: Floats) -> tuple[Floats, Floats]:
    """The covariance of the least-squares residuals, and the residuals."""
    basis, count = _orthonormalise(h), len(r)
    omega, residual = basis.T @ basis, np.zeros(count)
    for k in range(count):
        for j in range(count):
            omega[k, j] = (k == j) - omega[k, j]
            residual[k] += omega[k, j] * r[j]
    return omega, residual


@inlined
def _passes(omega: Floats, residual: Floats, penalty: Floats) -> bool:
    for k in range(len(residual)):
        if is_removable(omega[k, k], residual[k]) and residual[k] ** 2 > penalty[k] * omega[k, k]:
            return False
    return True


@single_caller
def _trim(
    grid: Metering,
    cycle: Ints,
    members: Members,
    omega: Floats,
    residual: Floats,
    penalty: Floats,
    objective: float,
) -> tuple[Mask, Mask]:
    """The members that least trimmed squares rejects, and those on which it is unsure."""
    active, reactive = surpluses(grid, cycle, members)
    part, most = members.reactive.copy(), np.zeros(3, np.int64)
    most[0], most[1] = trimming(active), trimming(reactive)
    for k in range(len(part)):
        part[k] = 2 if is_exact(grid, members, k) else part[k]
    found = search(
        omega,
        residual,
        flat_evidence(penalty),
        SearchLimits(part, most, np.inf, MARGIN, SUBSYSTEM_BRANCHINGS, objective),
    )
    unsure = np.zeros(len(part), np.bool_)
    for alternative in range(1, KEPT):
        if found.cost[alternative] < found.cost[0] + MARGIN:
            for k in range(len(part)):
                unsure[k] |= found.rejected[alternative, k] != found.rejected[0, k]
    return found.rejected[0], unsure


@single_caller
def _judge(
    grid: Metering, cycle: Ints, linearised: Linearisation, good: Mask, blame: list[Vote]
) -> int:
    """Fit one subsystem, and vote on the members about which the fit leaves no doubt."""
    members = members_of(grid, cycle)
    jacobian, by_error, of_rows, sigma, _ = linearised
    h, r = linear_model(grid, cycle, members, jacobian, by_error, of_rows, sigma)
    omega, residual = plain_fit(h, r)
    count, objective = len(members.row), 0.0
    for size in residual:
        objective += size**2
    omega, residual = omega[:count, :count].copy(), residual[:count]  # without the priors
    penalty, outcome = linearised.penalty[members.row], PASSED
    rejected = unsure = np.zeros(count, np.bool_)
    error = variance = residual
    if not _passes(omega, residual, penalty):
        rejected, unsure = _trim(grid, cycle, members, omega, residual, penalty, objective)
        _, error, variance, _ = fit_without(omega, residual, rejected, penalty)
        for k in range(count):
            if rejected[k]:
                drop(omega, residual, k)
        if not _passes(omega, residual, penalty):
            return UNSETTLED
        outcome = SOLVED
    for k, row in enumerate(members.row):
        salvaged = members.boundary_start[k] < members.boundary_start[k + 1]
        if rejected[k] and (unsure[k] or salvaged):
            outcome = UNSETTLED  # other subsystems' verdicts may yet decide it
        if rejected[k] and not unsure[k]:
            spread = np.sqrt(max(variance[k] - 1, 0.01)) * linearised.sigma[row]
            blame.append((row, salvaged, error[k] * linearised.sigma[row], spread))
        # A salvaged injection also passes when its boundary flow shares its error.
        elif not (unsure[k] or salvaged) and omega[k, k] > WELL_CHECKED:
            good[row] = True
    return outcome


@kernel
def judge_batch(
    grid: Metering, cover: CycleCover, linearised: Linearisation, owners: Ints, good: Mask
) -> tuple[Floats, Ints]:
    """The votes against rows, and each subsystem's outcome. All threads write to one `good`."""
    outcome, blame = np.full(len(owners), UNSETTLED), [(0, False, 0.0, 0.0)][:0]
    for k in range(len(owners)):
        cycle = cycle_of(cover, owners[k])
        if len(cycle) <= LONGEST_CYCLE:
            outcome[k] = _judge(grid, cycle, linearised, good, blame)
    votes = np.empty((len(blame), 4))
    for k, (row, salvaged, error, spread) in enumerate(blame):
        votes[k, 0], votes[k, 1], votes[k, 2], votes[k, 3] = row, salvaged, error, spread
    return votes, outcome


@kernel
def _flows_bad_beside(grid: Metering, bad: Mask, rows: Ints) -> Mask:
    """For each of these injections, whether a flow of its kind on one of its lines is bad."""
    n, out = len(grid.bus_start) - 1, np.zeros(len(rows), np.bool_)
    for k in range(len(rows)):
        bus = injection_bus(n, grid.quantity[rows[k]])
        reactive = power_part(n, grid.quantity[rows[k]])
        for near in grid.incidence.terminals[
            grid.incidence.start[bus] : grid.incidence.start[bus + 1]
        ]:
            for t in (near, near ^ 1):
                at = grid.incidence.bus[t]
                for row in range(grid.bus_start[at], grid.bus_start[at + 1]):
                    out[k] |= bad[row] and grid.quantity[row] == flow_of(n, t, reactive)
    return out


@kernel
def _kirchhoff(
    grid: Metering, linearised: Linearisation, trusted: Mask, injections: Ints
) -> Floats:
    """Each injection less its flows, in deviations (eq. 4.30); 0 if a flow has no clear verdict."""
    n, out = len(grid.bus_start) - 1, np.zeros(len(injections))
    for k, row in enumerate(injections):
        bus, reactive = injection_bus(n, grid.quantity[row]), power_part(n, grid.quantity[row])
        gap, variance = linearised.residual[row], linearised.sigma[row] ** 2
        for t in grid.incidence.terminals[
            grid.incidence.start[bus] : grid.incidence.start[bus + 1]
        ]:
            flow = flow_row(grid, t, reactive)
            if grid.joined[t // 2]:
                gap -= linearised.residual[flow] * (
                    1 if grid.bus_start[bus] <= flow < grid.bus_start[bus + 1] else -1
                )
                variance += linearised.sigma[flow] ** 2 if flow >= 0 and trusted[flow] else np.inf
        out[k] = gap / np.sqrt(variance)
    return out


def _round(
    grid: Metering,
    cover: CycleCover,
    linearised: Linearisation,
    owners: Ints,
    good: Mask,
    pool: Pool,
) -> tuple[Floats, Ints]:
    batches = pool.map(
        lambda batch: judge_batch(grid, cover, linearised, batch, good), owners, SUBSYSTEM_BATCH
    )
    votes, outcome = map(np.concatenate, zip(*batches, strict=True)) if batches[1:] else batches[0]
    return votes, outcome


def _corrected(linearised: Linearisation, votes: Floats) -> Linearisation:
    """Each row takes the most precise of its subsystems' estimates in place of its reading."""
    votes = votes[np.argsort(votes[:, SPREAD], kind="stable")[::-1]]
    rows = votes[:, ROW].astype(np.int64)
    residual, sigma = (linearised.residual.copy(), linearised.sigma.copy())
    residual[rows], sigma[rows] = residual[rows] - votes[:, ERROR], votes[:, SPREAD]
    return linearised._replace(residual=residual, sigma=sigma)


def judge_subsystems(
    grid: Metering, cover: CycleCover, linearised: Linearisation, owners: Ints, pool: Pool
) -> SubsystemVerdicts:
    """All subsystems at once; then again those that were left unsettled, without the bad meters.

    The thesis takes them one by one and corrects meters as it goes. Rounds do the same in parallel,
    and make the result independent of any order.
    """
    bad, good, conflicting, suspect = (np.zeros(len(grid.quantity), bool) for _ in range(4))
    searched = None
    for _ in range(SUBSYSTEM_ROUNDS):
        votes, outcome = _round(grid, cover, linearised, owners, good, pool)
        searched = int(np.count_nonzero(outcome)) if searched is None else searched
        rows, salvaged = votes[:, ROW].astype(np.int64), votes[:, SALVAGED] > 0
        blamed = np.zeros_like(bad)
        blamed[rows[~salvaged]] = True
        # A salvaged injection is to blame only if its boundary flows are not (Kirchhoff's law).
        injections = rows[salvaged & ~grid.exact[rows]]
        suspect[injections] = True
        blamed[injections[~_flows_bad_beside(grid, blamed, injections)]] = True
        conflicting |= blamed & good
        blamed &= ~good
        bad |= blamed
        owners = owners[outcome == UNSETTLED]
        if not blamed.any():
            break
        grid = grid._replace(usable=grid.usable & ~bad, corrected=bad)
        linearised = _corrected(linearised, votes[blamed[rows] & ~salvaged])
        if not len(owners):
            break
    injections = np.flatnonzero(suspect & ~bad & ~good)
    bad[injections] = (
        abs(_kirchhoff(grid, linearised, (good | bad) & ~conflicting, injections)) > KIRCHHOFF
    )
    return SubsystemVerdicts(bad, conflicting, owners, searched or 0)
