"""Leverage points by projection statistics (Cheniae 1994, sections 3.3.2.2 and 3.4.3)."""

from typing import NamedTuple, cast

import numpy as np
import scipy.sparse as sp
from scipy.special import chdtri

from gridtrim.engine.network.equations import ANGLE, MAGNITUDE, build_jacobian
from gridtrim.engine.problem.least_squares import Problem
from gridtrim.engine.runtime.arrays import Floats, Ints

ALPHA = 0.025  # the thesis's cutoffs are 97.5% quantiles
CONSISTENCY = 1.1926  # makes eq. 3.40 the standard deviation of Gaussian projections
ROUNDING = 1e-9  # a projection or a spread this far below the largest projection is zero
BLOCK = 1 << 18  # pairwise sums that are sorted at once: they stay in the processor's cache


class Leverage(NamedTuple):
    """Over the rows. One that takes no part has a statistic of 0."""

    statistic: Floats
    cutoff: Floats

    @property
    def weight(self) -> Floats:
        """Eq. 3.32. It is below 1 for a leverage point."""
        return (self.cutoff / np.maximum(self.statistic, self.cutoff)) ** 2


def leverage(problem: Problem) -> Leverage:
    statistic = np.zeros(len(problem.tested))
    for rows, h in decoupled_jacobians(problem):
        statistic[rows] = projection_statistics(h)
    return Leverage(statistic, _cutoffs(problem))


def decoupled_jacobians(problem: Problem) -> list[tuple[Ints, "sp.csr_array[np.float64]"]]:
    """P by angle, and Q and V by magnitude, at a flat state: their rows, and their derivatives."""
    topology, pattern, n = problem.topology, problem.layout.pattern, len(problem.held)
    flat = np.tile([0.0, 1.0], (n, 1))
    jacobian = build_jacobian(topology.incidence, topology.admittance, pattern, flat)
    meters = problem.meters
    active, reactive = meters.is_active, (meters.is_voltage | meters.is_power) & ~meters.is_active
    parts = []
    for unknown, wanted in ((ANGLE, active), (MAGNITUDE, reactive)):
        rows = np.flatnonzero(wanted & problem.tested)
        h = sp.csr_array((jacobian[:, unknown], pattern.column, pattern.start), (len(wanted), n))
        parts.append((rows, cast("sp.csr_array[np.float64]", h[rows])))
    return parts


def projection_statistics(h: "sp.csr_array[np.float64]") -> Floats:
    """Eq. 3.39. Each row is a direction, and only the rows that project on it set its spread."""
    projections, statistic = sp.csr_array(h @ h.T), np.zeros(h.shape[0])
    if not projections.nnz:
        return statistic
    largest = abs(projections).max(axis=1).toarray().ravel()
    floor = ROUNDING * np.repeat(largest, np.diff(projections.indptr))
    projections.data[abs(projections.data) < floor] = 0.0
    projections.eliminate_zeros()
    spread = _spreads(projections.indptr.astype(np.int64), projections.data)
    spread[spread <= ROUNDING * largest] = np.inf
    ratio = abs(projections.data) / np.repeat(spread, np.diff(projections.indptr))
    np.maximum.at(statistic, projections.indices, ratio)
    return statistic


def _spreads(start: Ints, values: Floats) -> Floats:
    """Eq. 3.40 for each run of values; 0 for a run of fewer than two."""
    sizes, spread = np.diff(start), np.zeros(len(start) - 1)
    for size in np.unique(sizes[sizes > 1]).tolist():
        alike, own, step = np.flatnonzero(sizes == size), np.arange(size), BLOCK // size**2 + 1
        for first in range(0, len(alike), step):
            runs = alike[first : first + step]
            run = values[start[runs, None] + own]
            sums = abs(run[:, :, None] + run[:, None, :])
            sums[:, own, own] = np.inf
            sums.sort(axis=2)
            spread[runs] = np.sort(sums[:, :, size // 2 - 1], axis=1)[:, (size - 1) // 2]
    return CONSISTENCY * spread


def _cutoffs(problem: Problem) -> Floats:
    """Eq. 3.33, and one degree of freedom for a voltage."""
    meters, topology = problem.meters, problem.topology
    ends = topology.incidence.bus[np.repeat(topology.joined, 2)]
    lines = np.bincount(ends, minlength=len(problem.held))[meters.bus]
    freedom = np.select([meters.is_voltage, meters.on_bus > 0], [1, lines + 1], 2)
    distinct, of_row = np.unique(freedom, return_inverse=True)
    return np.asarray(chdtri(distinct, ALPHA), np.float64)[of_row]
