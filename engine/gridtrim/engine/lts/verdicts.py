"""Least trimmed squares on each subsystem, and their verdicts merged (Cheniae 1994, 4.5.5)."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gridtrim.engine.arrays import Floats, Ints, Mask
from gridtrim.engine.jit import inner, kernel, leaf
from gridtrim.engine.lts.pool import Pool
from gridtrim.engine.lts.prices import MARGIN, flat_evidence
from gridtrim.engine.lts.search import KEPT, Rules, drop, is_removable, search
from gridtrim.engine.lts.subsystems import (
    Members,
    Metering,
    cycle_of,
    is_exact,
    linear_model,
    members_of,
    surpluses,
)
from gridtrim.engine.lts.surplus import trimming
from gridtrim.engine.topology.cycles import Cover

BUDGET = 4000  # branchings in one subsystem; what is left over falls to the pockets
MOST_ROUNDS = 4
LONGEST_CYCLE = 150  # buses; the dense fit of a longer one would cost more than the whole grid's
WELL_CHECKED = 0.1  # a pass says little of a meter whose residual shows less of its error
GOOD, BAD, SALVAGE_BAD = 0, 1, 2  # the columns of a tally
PASSED, SOLVED, UNSETTLED = 0, 1, 2  # how a subsystem fared


class Point(NamedTuple):
    """The state at which the subsystems are linearised."""

    slopes: Floats  # of each terminal's flows
    residual: Floats
    sigma: Floats
    price: Floats


@dataclass(frozen=True)
class Verdicts:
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
    omega, residual = np.eye(count), r.copy()
    for i in range(len(basis)):
        amount = 0.0
        for k in range(count):
            amount += basis[i, k] * r[k]
        for k in range(count):
            share = basis[i, k]
            residual[k] -= amount * share
            for j in range(count):
                omega[k, j] -= share * basis[i, j]
    return omega, residual


@leaf
def _passes(omega: Floats, residual: Floats, price: Floats) -> bool:
    for k in range(len(residual)):
        if is_removable(omega[k, k], residual[k]) and residual[k] ** 2 > price[k] * omega[k, k]:
            return False
    return True


@leaf
def _vote(members: Members, k: int, is_bad: bool, tally: Ints) -> None:
    salvaged = members.boundary_start[k] < members.boundary_start[k + 1]
    if is_bad:
        tally[members.row[k], SALVAGE_BAD if salvaged else BAD] += 1
    elif not salvaged:  # a salvaged injection also passes when its boundary flow shares its error
        tally[members.row[k], GOOD] += 1


@inner
def _judge(grid: Metering, cycle: Ints, point: Point, tally: Ints) -> int:
    """Fit one subsystem, and vote on the members about which the fit leaves no doubt."""
    members = members_of(grid, cycle)
    h, r = linear_model(grid, cycle, members, point.slopes, point.residual, point.sigma)
    omega, residual = plain_fit(h, r)
    price, count = point.price[members.row], len(r)
    rejected, unsure, outcome = np.zeros(count, np.bool_), np.zeros(count, np.bool_), PASSED
    if not _passes(omega, residual, price):
        active, reactive = surpluses(grid, cycle, members)
        part, most = members.reactive.copy(), np.array([trimming(active), trimming(reactive), 0])
        for k in range(count):
            part[k] = 2 if is_exact(grid, members, k) else part[k]
        found = search(
            omega, residual, flat_evidence(price), Rules(part, most, np.inf, MARGIN, BUDGET)
        )
        rejected, outcome = found.rejected[0], SOLVED
        for k in range(count):
            if rejected[k]:
                drop(omega, residual, k)
            for rival in range(1, KEPT):
                if (
                    found.cost[rival] < found.cost[0] + MARGIN
                    and found.rejected[rival, k] != rejected[k]
                ):
                    unsure[k], outcome = True, UNSETTLED if rejected[k] else outcome
        if not _passes(omega, residual, price):
            return UNSETTLED
    for k in range(count):
        if not unsure[k] and (rejected[k] or omega[k, k] > WELL_CHECKED):
            _vote(members, k, rejected[k], tally)
            if rejected[k] and members.boundary_start[k] < members.boundary_start[k + 1]:
                outcome = UNSETTLED  # until its boundary flows have had their verdicts
    return outcome


@kernel
def judge_batch(grid: Metering, cover: Cover, point: Point, owners: Ints) -> tuple[Ints, Ints]:
    tally, outcome = np.zeros((len(grid.quantity), 3), np.int64), np.full(len(owners), UNSETTLED)
    for k in range(len(owners)):
        cycle = cycle_of(cover, owners[k])
        if len(cycle) <= LONGEST_CYCLE:
            outcome[k] = _judge(grid, cycle, point, tally)
    return tally, outcome


@kernel
def _flows_bad_beside(grid: Metering, bad: Mask, rows: Ints) -> Mask:
    """For each of these injections, whether a flow of its kind on one of its lines is bad."""
    n, out = len(grid.bus_start) - 1, np.zeros(len(rows), np.bool_)
    for k in range(len(rows)):
        bus, reactive = divmod(grid.quantity[rows[k]] - n, 2)
        for near in grid.wiring.terminals[grid.wiring.start[bus] : grid.wiring.start[bus + 1]]:
            for t in (near, near ^ 1):
                at = grid.wiring.bus[t]
                for row in range(grid.bus_start[at], grid.bus_start[at + 1]):
                    out[k] |= bad[row] and grid.quantity[row] == 3 * n + 2 * t + reactive
    return out


def _round(
    grid: Metering, cover: Cover, point: Point, owners: Ints, pool: Pool
) -> tuple[Ints, Ints]:
    batches = pool.map(lambda batch: judge_batch(grid, cover, point, batch), owners)
    tally = batches[0][0]
    for more, _ in batches[1:]:
        tally += more
    return tally, np.concatenate([outcome for _, outcome in batches])


def judge_subsystems(
    grid: Metering, cover: Cover, point: Point, owners: Ints, pool: Pool
) -> Verdicts:
    """All subsystems at once; then again those that were left unsettled, without the bad meters.

    The thesis takes them one by one and corrects meters as it goes. Rounds do the same in parallel,
    and make the result independent of any order.
    """
    bad, good, conflicting = (np.zeros(len(grid.quantity), bool) for _ in range(3))
    searched = None
    for _ in range(MOST_ROUNDS):
        tally, outcome = _round(
            grid._replace(usable=grid.usable & ~bad), cover, point, owners, pool
        )
        searched = int(np.count_nonzero(outcome)) if searched is None else searched
        good |= tally[:, GOOD] > 0
        blamed = tally[:, BAD] > 0
        # A salvaged injection is to blame only if its boundary flows are not (Kirchhoff's law).
        salvaged = np.flatnonzero(tally[:, SALVAGE_BAD])
        blamed[salvaged[~_flows_bad_beside(grid, blamed, salvaged) & ~grid.exact[salvaged]]] = True
        conflicting |= blamed & good
        blamed &= ~good
        bad |= blamed
        owners = owners[outcome == UNSETTLED]
        if not len(owners) or not blamed.any():
            break
    return Verdicts(bad, conflicting, owners, searched or 0)
