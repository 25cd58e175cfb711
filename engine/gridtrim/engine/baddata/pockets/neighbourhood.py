"""A pocket: the meters most correlated with a suspect, as a small dense fit.

Its covariance comes from the whole grid's factor, so what holds in the pocket holds in the grid.
"""

from typing import NamedTuple

import numpy as np

from gridtrim.engine.baddata.search import ranked
from gridtrim.engine.linalg.cholesky import Factor
from gridtrim.engine.linalg.covariance import Scratch, covariance_among, covariance_with
from gridtrim.engine.linalg.structure import SymbolicFactor
from gridtrim.engine.measurements.meters import ZERO_PRECISION
from gridtrim.engine.network.equations import Incidence
from gridtrim.engine.problem.history import certain
from gridtrim.engine.problem.least_squares import LEFT_OUT, UNCHECKED, Fit, Problem
from gridtrim.engine.problem.thresholds import (
    FAR_ANGLES,
    FITS_BADLY,
    NEIGHBOURS,
    REOPENED,
    SURVEYED,
    SUSPICION,
)
from gridtrim.engine.runtime.arrays import Floats, Ints, Mask, Matrix
from gridtrim.engine.runtime.jit import inlined, inner


class LinearisedGrid(NamedTuple):
    """The whole grid's linear fit."""

    incidence: Incidence
    bus: Ints  # of each row
    bus_start: Ints
    quantity: Ints
    is_zero: Mask
    structure: SymbolicFactor
    factor: Factor
    jacobian: Matrix
    angles: Ints  # the rows of PMUs' angles, which check each other from any distance


class RowStatistics(NamedTuple):
    """Each row's residual and verdict in that fit."""

    sigma: Floats
    variance: Floats
    residual: Floats  # over sigma and the noise scale
    normalised: Floats  # over the noise scale
    excluded: Mask
    is_single: Mask  # it may be judged by itself: no zero injection, and no part of a failed RTU
    jump: Floats
    certain: Mask  # an outlier that no search of single meters would bring back
    is_held: Mask  # an outlier of the last frame too


def linearised_grid(problem: Problem, fit: Fit) -> LinearisedGrid:
    meters, factored = problem.meters, fit.factored
    return LinearisedGrid(
        problem.topology.incidence,
        meters.bus,
        meters.bus_start,
        meters.quantity,
        problem.layout.is_zero,
        factored.structure,
        factored.factor,
        factored.jacobian,
        meters.angles,
    )


def row_statistics(
    problem: Problem, fit: Fit, scale: float, is_single: Mask, jump: Floats, age: Ints
) -> RowStatistics:
    error, normalised = fit.residual / (problem.sigma * scale), fit.normalised / scale
    is_certain = certain(fit.excluded, jump, error, normalised)
    of_fit = fit.factored.variance, error, normalised, fit.excluded
    return RowStatistics(
        problem.sigma, *of_fit, is_single, jump, is_certain, fit.excluded & (age > 0)
    )


@inner
def _surroundings(
    grid: LinearisedGrid, stats: RowStatistics, core: Ints, queue: Ints, met: Mask
) -> Ints:
    """The core, then the open rows of the nearest buses. `met` is clear, before and after."""
    rows, count, head, tail = np.empty(len(core) + SURVEYED, np.int64), len(core), 0, 0
    for k, row in enumerate(core):
        rows[k] = row
        if not met[grid.bus[row]]:
            queue[tail], met[grid.bus[row]], tail = grid.bus[row], True, tail + 1
    core_buses = tail
    if len(core) == 1 and core[0] in grid.angles:
        for k in range(0, len(grid.angles), len(grid.angles) // FAR_ANGLES + 1):
            if stats.is_single[grid.angles[k]] and grid.angles[k] != core[0]:
                rows[count], count = grid.angles[k], count + 1
    given = rows[:count]
    while head < tail and count < len(rows):
        bus, head = queue[head], head + 1
        for row in range(grid.bus_start[bus], grid.bus_start[bus + 1]):
            is_new = (head > core_buses and len(given) == len(core)) or row not in given
            if stats.is_single[row] and count < len(rows) and is_new:
                rows[count], count = row, count + 1
        for t in grid.incidence.terminals[
            grid.incidence.start[bus] : grid.incidence.start[bus + 1]
        ]:
            far = grid.incidence.bus[t ^ 1]
            if not met[far]:
                queue[tail], met[far], tail = far, True, tail + 1
    for k in range(tail):
        met[queue[k]] = False
    return rows[:count]


@inlined
def _spread(stats: RowStatistics, row: int) -> float:
    """The standard deviation of a row's residual. A floor lets a critical row join a pocket."""
    own, fitted = stats.sigma[row] ** 2, stats.variance[row]
    return float(
        np.sqrt(own + fitted if stats.excluded[row] else max(own - fitted, UNCHECKED * own))
    )


@inner
def gather(
    grid: LinearisedGrid,
    stats: RowStatistics,
    core: Ints,
    is_group: bool,
    scratch: Scratch,
    queue: Ints,
    met: Mask,
) -> Ints:
    """The rows of the pocket around these, the core first."""
    rows, size = _surroundings(grid, stats, core, queue, met), len(core)
    amounts = np.empty(size)
    for k in range(size):  # uneven, so that a flow and its injection do not cancel
        amounts[k] = (1 + 2 * (0.618 * k % 1)) / _spread(stats, core[k])
    score = covariance_with(
        grid.structure, grid.factor, grid.jacobian, core, amounts, rows, scratch
    )
    for k in range(size, len(rows)):
        row = rows[k]
        suspect = stats.excluded[row] or abs(stats.normalised[row]) > FITS_BADLY
        suspect |= not np.isnan(stats.jump[row])
        score[k] = -abs(score[k]) / _spread(stats, row) * (SUSPICION if suspect else 1.0)
    pocket = rows[: size + NEIGHBOURS].copy()
    count = size
    room = REOPENED + is_group * (2 + size // 2)
    for k in ranked(score[size:]):
        row = rows[size + k]
        wanted = room > 0 and (is_group or not stats.certain[row])
        if count < len(pocket) and (wanted or not stats.excluded[row]):
            pocket[count], count, room = row, count + 1, room - stats.excluded[row]
    return pocket[:count]


@inner
def reopened(
    grid: LinearisedGrid, stats: RowStatistics, rows: Ints, scratch: Scratch
) -> tuple[Floats, Floats]:
    """The covariance and the residuals of these rows, in the fit that includes them all."""
    size, amounts, residual = len(rows), 1 / stats.sigma[rows], stats.residual[rows]
    hat = covariance_among(grid.structure, grid.factor, grid.jacobian, rows, amounts, scratch)
    for k in range(size):
        if stats.excluded[rows[k]]:
            column, amount = hat[k].copy(), residual[k]
            # It kept a little of its weight, with its own estimate for a reading.
            missing = 1 - LEFT_OUT / (ZERO_PRECISION**2 if grid.is_zero[rows[k]] else 1.0)
            for i in range(size):
                share = column[i] / (1 + missing * column[k])
                residual[i] -= share * amount
                for j in range(size):
                    hat[i, j] -= missing * share * column[j]
    for i in range(size):
        for j in range(size):
            hat[i, j] = (i == j) - hat[i, j]
    for k in range(size):
        if grid.is_zero[rows[k]]:  # measure its error in a meter's sigmas, as the thresholds do
            residual[k] *= ZERO_PRECISION
            for i in range(size):
                hat[i, k] *= ZERO_PRECISION
                hat[k, i] *= ZERO_PRECISION
    return hat, residual
