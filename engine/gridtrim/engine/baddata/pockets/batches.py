"""Search many pockets in parallel, and take the changes that do not overlap.

Bad data interact only within a pocket (Monticelli 2000, section VII).
"""

from typing import NamedTuple

import numpy as np

from gridtrim.engine.baddata.pockets.explanations import REJECTED, SCALED, explain_pocket, pocket_of
from gridtrim.engine.baddata.pockets.neighbourhood import (
    LinearisedGrid,
    RowStatistics,
    gather,
    reopened,
)
from gridtrim.engine.linalg.covariance import scratch_for
from gridtrim.engine.problem.penalties import HELD_GAIN, LEAST_GAIN, NEVER, Evidence, select
from gridtrim.engine.problem.thresholds import (
    LEAST_BRANCHINGS,
    NEIGHBOURS,
    POCKET_BATCH,
    ROUND_SHARE,
)
from gridtrim.engine.runtime.arrays import Floats, Ints, Mask, Matrix, pointers
from gridtrim.engine.runtime.budget import FrameBudget, Work
from gridtrim.engine.runtime.jit import kernel


class Suspects(NamedTuple):
    """The core of each pocket: one meter, or the members of a group that may share a cause."""

    start: Ints
    rows: Ints
    group: Ints  # -1 for a single meter
    penalties: Matrix  # (suspects, 3), of the causes
    present_cause: Ints


class PocketResults(NamedTuple):
    """One entry per pocket. Only `rows` and `flags` run over the pockets' rows."""

    size: Ints
    rows: Ints
    flags: Ints
    gain: Floats
    lead: Floats
    cause: Ints
    alternative_cause: Ints
    is_reversed: Mask
    is_clear: Mask
    complete: Mask
    spent: Ints


@kernel
def search_batch(
    grid: LinearisedGrid,
    stats: RowStatistics,
    evidence: Evidence,
    suspects: Suspects,
    batch: Ints,
    branchings: int,
) -> PocketResults:
    n, count, room = len(grid.bus_start) - 1, len(batch), 0
    scratch, queue, met = scratch_for(grid.structure), np.empty(n, np.int64), np.zeros(n, np.bool_)
    for k in batch:
        room += suspects.start[k + 1] - suspects.start[k] + NEIGHBOURS
    entries, used = np.empty((2, room), np.int64), 0
    counts, gain, lead = np.empty((4, count), np.int64), np.empty(count), np.empty(count)
    marks = np.empty((3, count), np.bool_)
    for at, k in enumerate(batch):
        core = suspects.rows[suspects.start[k] : suspects.start[k + 1]]
        rows = gather(grid, stats, core, suspects.group[k] >= 0, scratch, queue, met)
        omega, residual = reopened(grid, stats, rows, scratch)
        local, direction = select(evidence, rows), np.zeros(len(core) * (suspects.group[k] >= 0))
        for j in range(len(core)):
            if grid.is_zero[core[j]]:  # it is released with its group, never blamed as a meter
                local.penalty[j], local.jump[j] = NEVER, np.nan
        if suspects.penalties[k, SCALED] < np.inf:
            for j in range(len(core)):
                direction[j] = local.reading[j] if local.family[j] >= 0 else 0.0
            direction /= np.sqrt((direction * direction).sum())
        pocket = pocket_of(omega, residual, local, direction, stats.excluded[rows])
        least_gain = HELD_GAIN if stats.is_held[rows].any() else LEAST_GAIN
        result = explain_pocket(
            pocket, suspects.present_cause[k], suspects.penalties[k], least_gain, branchings
        )
        for j in range(len(rows)):
            entries[0, used + j], entries[1, used + j] = rows[j], result.flags[j]
        used += len(rows)
        counts[0, at] = len(rows)
        counts[1, at] = result.cause
        counts[2, at], lead[at] = result.alternative_cause, result.lead
        gain[at], marks[2, at], counts[3, at] = result.gain, result.is_reversed, result.spent
        marks[0, at], marks[1, at] = result.is_clear, result.complete
    return PocketResults(
        counts[0], entries[0, :used], entries[1, :used], gain, lead,
        counts[1], counts[2], marks[2], marks[0], marks[1], counts[3],
    )  # fmt: skip


def search_pockets(
    grid: LinearisedGrid,
    stats: RowStatistics,
    evidence: Evidence,
    suspects: Suspects,
    budget: FrameBudget,
) -> PocketResults:
    """Each gets the same share of what is left of the frame's budget."""
    everyone = np.arange(len(suspects.group))
    branchings = max(
        LEAST_BRANCHINGS, int(ROUND_SHARE * budget.affords(Work.BRANCHING)) // len(everyone)
    )
    batches = budget.pool.map(
        lambda batch: search_batch(grid, stats, evidence, suspects, batch, branchings),
        everyone,
        POCKET_BATCH,
    )
    found = (
        PocketResults(*map(np.concatenate, zip(*batches, strict=True)))
        if batches[1:]
        else batches[0]
    )
    budget.pockets += len(everyone)
    budget.spend(Work.POCKET, len(everyone))
    budget.spend(Work.BRANCHING, int(found.spent.sum()))
    return found


@kernel
def _compatible(start: Ints, found: PocketResults, order: Ints, excluded: Mask) -> Mask:
    covered, changed = np.zeros(len(excluded), np.bool_), np.zeros(len(excluded), np.bool_)
    taken = np.zeros(len(found.gain), np.bool_)
    for k in order:
        taken[k] = True
        for e in range(start[k], start[k + 1]):
            row, rejected = found.rows[e], bool(found.flags[e] & REJECTED)
            taken[k] &= not changed[row] and not (covered[row] and excluded[row] != rejected)
        if taken[k]:
            for e in range(start[k], start[k + 1]):
                row = found.rows[e]
                covered[row], changed[row] = True, excluded[row] != bool(found.flags[e] & REJECTED)
    return taken


def take_changes(found: PocketResults, excluded: Mask) -> Mask:
    """The pockets whose changes are made: best first, and none that changes another's rows."""
    order = np.argsort(-found.gain, kind="stable")[: np.count_nonzero(found.gain)]
    return _compatible(pointers(found.size), found, order, excluded)
