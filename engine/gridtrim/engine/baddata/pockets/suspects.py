"""Choose the single meters around which pockets are searched."""

import numpy as np

from gridtrim.engine.baddata.pockets.neighbourhood import LinearisedGrid, RowStatistics
from gridtrim.engine.problem.penalties import (
    SIGNATURE_DISCOUNT,
    Evidence,
    extra_margin,
    jumped_penalty,
)
from gridtrim.engine.runtime.arrays import Floats, Ints, Mask
from gridtrim.engine.runtime.jit import in_place, inlined, kernel


@inlined
def _has_worse_neighbour(
    grid: LinearisedGrid, stats: RowStatistics, evidence: Evidence, wanted: Mask, row: int
) -> bool:
    """Whether a row of its kind, P or Q, fits worse within a branch of it."""
    size, kind, bus = abs(stats.normalised[row]), evidence.family[row] % 2, grid.bus[row]
    if not stats.is_single[row] or size**2 < evidence.penalty[row] or evidence.family[row] < 0:
        return False
    for k in range(grid.incidence.start[bus] - 1, grid.incidence.start[bus + 1]):
        near = (
            bus
            if k < grid.incidence.start[bus]
            else grid.incidence.bus[grid.incidence.terminals[k] ^ 1]
        )
        for other in range(grid.bus_start[near], grid.bus_start[near + 1]):
            alike = evidence.family[other] >= 0 and evidence.family[other] % 2 == kind
            judged = wanted[other] and stats.is_single[other] and not stats.excluded[other]
            if alike and judged and abs(stats.normalised[other]) > size:
                return True
    return False


@inlined
def fits_badly(evidence: Evidence, row: int, normalised: float) -> bool:
    """Whether rejecting it might pay, or come close to."""
    if normalised**2 < evidence.jump_penalty - extra_margin(evidence):
        return False
    penalty = evidence.penalty[row] - SIGNATURE_DISCOUNT / 2
    if not np.isnan(evidence.jump[row]):
        penalty = min(penalty, jumped_penalty(evidence, row, np.inf))
    return bool(normalised**2 > penalty - extra_margin(evidence))


@in_place
def is_quiet(
    evidence: Evidence, normalised: Floats, scale: float, excluded: Mask, wanted: Mask
) -> bool:
    """Whether `single_suspects` would find none, as it does in most frames."""
    for row in range(len(wanted)):
        if wanted[row] and (excluded[row] or fits_badly(evidence, row, normalised[row] / scale)):
            return False
    return True


@kernel
def single_suspects(
    grid: LinearisedGrid, stats: RowStatistics, evidence: Evidence, wanted: Mask
) -> Ints:
    """Of the wanted rows: the outliers, and each row that fits badly and worst of those near it."""
    excluded, normalised = stats.excluded, stats.normalised
    out, count = np.empty(len(wanted), np.int64), 0
    for row in range(len(wanted)):
        if wanted[row] and (
            excluded[row]
            or (
                fits_badly(evidence, row, normalised[row])
                and not _has_worse_neighbour(grid, stats, evidence, wanted, row)
            )
        ):
            out[count], count = row, count + 1
    return out[:count]
