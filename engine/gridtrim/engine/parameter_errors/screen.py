"""A quick test of many parameters: in a pocket, each is one more candidate beside the meters."""

from typing import NamedTuple

import numpy as np

from gridtrim.engine.baddata.pockets.explanations import cost_of_meters, pocket_of
from gridtrim.engine.baddata.pockets.neighbourhood import (
    LinearisedGrid,
    RowStatistics,
    gather,
    linearised_grid,
    reopened,
    row_statistics,
)
from gridtrim.engine.baddata.search import SearchLimits, drop, fit_without, search
from gridtrim.engine.linalg.covariance import scratch_for
from gridtrim.engine.measurements.meters import ZERO_PRECISION
from gridtrim.engine.parameter_errors.evidence import ParameterEvidence
from gridtrim.engine.parameter_errors.slopes import Columns
from gridtrim.engine.problem.penalties import NEVER, Evidence, select
from gridtrim.engine.problem.thresholds import LEAST_BRANCHINGS
from gridtrim.engine.runtime.arrays import Floats, Ints, Mask
from gridtrim.engine.runtime.jit import kernel
from gridtrim.engine.runtime.pool import Pool

UNSEEN = 1e-8  # the share of a column below which the state explains it all, but for rounding
MOST_OF, SEVERAL = 0.8, 3
MOST_CLEARED = 8  # rows that are recorded for each parameter
BATCH = 16  # the fewest parameters that are worth a thread


class Screening(NamedTuple):
    """What freeing each parameter would do in the linear model."""

    saving: Floats  # of the cost, before the parameter's own penalty; -inf if no meter sees it
    change: Floats  # of the parameter ...
    sigma: Floats  # ... and its standard deviation
    share: Floats  # of the squares of the outliers nearby, that it explains by itself
    outliers: Ints  # nearby
    cleared: Ints  # (parameters, MOST_CLEARED): those that it makes fit, and then -1

    @property
    def is_large(self) -> Mask:
        """Whether it explains most of several outliers. So large a change bends the model."""
        return np.asarray((self.share > MOST_OF) & (self.outliers >= SEVERAL))


@kernel
def screen(
    grid: LinearisedGrid, stats: RowStatistics, evidence: Evidence, columns: Columns, scale: float
) -> Screening:
    n, count = len(grid.bus_start) - 1, len(columns.start) - 1
    scratch, queue, met = scratch_for(grid.structure), np.empty(n, np.int64), np.zeros(n, np.bool_)
    out = Screening(
        np.full(count, -np.inf), np.zeros(count), np.zeros(count), np.zeros(count),
        np.zeros(count, np.int64), np.full((count, MOST_CLEARED), -1),
    )  # fmt: skip
    for at in range(count):
        first = columns.start[at]
        core = columns.row[first : columns.start[at + 1]]
        if len(core) == 0:
            continue
        rows = gather(grid, stats, core, True, scratch, queue, met)
        omega, residual = reopened(grid, stats, rows, scratch)
        local, direction, size = select(evidence, rows), np.empty(len(core)), len(rows)
        for k, row in enumerate(core):
            noise = stats.sigma[row] * scale * (ZERO_PRECISION if grid.is_zero[row] else 1.0)
            direction[k] = columns.slope[first + k] / noise
            if not stats.is_single[row]:
                local.penalty[k], local.jump[k] = NEVER, np.nan
        seen, whole = 0.0, 0.0
        for i in range(len(core)):
            whole += direction[i] ** 2
            for j in range(len(core)):
                seen += direction[i] * omega[i, j] * direction[j]
        if not seen > UNSEEN * whole:
            continue
        for k in range(len(core)):
            direction[k] /= np.sqrt(seen)
        pocket = pocket_of(omega, residual, local, direction, stats.excluded[rows])
        rejected, preference = np.zeros(size + 1, np.bool_), np.zeros(size + 1)
        for k in range(size):
            rejected[k] = pocket.excluded[k]
            out.outliers[at] += rejected[k]
        present = cost_of_meters(pocket, rejected)[0]
        squares = fit_without(pocket.omega, pocket.residual, rejected, preference).gain
        wide, longer, gain = pocket.omega.copy(), pocket.residual.copy(), pocket.residual[size] ** 2
        drop(wide, longer, size)
        parts = np.zeros(size, np.int64)
        limits = SearchLimits(parts, np.full(1, size), np.inf, 0.0, LEAST_BRANCHINGS, np.inf)
        found = search(wide[:size, :size].copy(), longer[:size], local, limits)
        cleared = 0
        for k in range(size):
            if rejected[k] and not found.rejected[0, k] and cleared < MOST_CLEARED:
                out.cleared[at, cleared], cleared = rows[k], cleared + 1
            rejected[k] = found.rejected[0, k]
        rejected[size] = True
        freed = fit_without(pocket.omega, pocket.residual, rejected, preference)
        if freed.removed[size]:
            out.saving[at], out.share[at] = present + gain - found.cost[0], gain / squares
            out.change[at] = freed.misfit[size] / np.sqrt(seen)
            out.sigma[at] = np.sqrt(freed.variance[size] / seen)
    return out


def screened(
    fitted: ParameterEvidence, seeds: Ints, evidence: Evidence, is_single: Mask, pool: Pool
) -> Screening:
    """`evidence` sets the rows' penalties. Only those that are `is_single` may be rejected."""
    problem, fit = fitted.problem, fitted.fit
    stats = row_statistics(
        problem, fit, fitted.noise, is_single, evidence.jump, np.zeros(len(is_single), np.int64)
    )
    grid = linearised_grid(problem, fit)
    batches = pool.map(
        lambda batch: screen(grid, stats, evidence, fitted.columns(batch), fitted.noise),
        seeds,
        BATCH,
    )
    return Screening(*map(np.concatenate, zip(*batches, strict=True)))
