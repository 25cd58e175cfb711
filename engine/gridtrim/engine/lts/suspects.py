"""Choose the single meters around which pockets are searched."""

import numpy as np

from gridtrim.engine.arrays import Floats, Ints, Mask
from gridtrim.engine.jit import in_place, kernel, leaf
from gridtrim.engine.lts.neighbourhood import Grid, Standing
from gridtrim.engine.lts.prices import SIGNATURE_DISCOUNT, Evidence, extra_margin, jumped_price


@leaf
def _is_outshone(
    grid: Grid, standing: Standing, evidence: Evidence, wanted: Mask, row: int
) -> bool:
    """Whether a row of its kind, P or Q, fits worse within a branch of it."""
    size, kind, bus = abs(standing.normalised[row]), evidence.family[row] % 2, grid.bus[row]
    if not standing.open[row] or size**2 < evidence.price[row] or evidence.family[row] < 0:
        return False
    for k in range(grid.wiring.start[bus] - 1, grid.wiring.start[bus + 1]):
        near = bus if k < grid.wiring.start[bus] else grid.wiring.bus[grid.wiring.terminals[k] ^ 1]
        for other in range(grid.bus_start[near], grid.bus_start[near + 1]):
            alike = evidence.family[other] >= 0 and evidence.family[other] % 2 == kind
            judged = wanted[other] and standing.open[other] and not standing.excluded[other]
            if alike and judged and abs(standing.normalised[other]) > size:
                return True
    return False


@leaf
def fits_badly(evidence: Evidence, row: int, normalised: float) -> bool:
    """Whether rejecting it might pay, or come close to."""
    if normalised**2 < evidence.jump_price - extra_margin(evidence):
        return False
    price = evidence.price[row] - SIGNATURE_DISCOUNT / 2
    if not np.isnan(evidence.jump[row]):
        price = min(price, jumped_price(evidence, row, np.inf))
    return bool(normalised**2 > price - extra_margin(evidence))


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
def single_suspects(grid: Grid, standing: Standing, evidence: Evidence, wanted: Mask) -> Ints:
    """Of the wanted rows: the outliers, and each row that fits badly and worst of those near it."""
    excluded, normalised, out, count = (
        standing.excluded,
        standing.normalised,
        np.empty(len(wanted), np.int64),
        0,
    )
    for row in range(len(wanted)):
        if wanted[row] and (
            excluded[row]
            or (
                fits_badly(evidence, row, normalised[row])
                and not _is_outshone(grid, standing, evidence, wanted, row)
            )
        ):
            out[count], count = row, count + 1
    return out[:count]
