"""Outlying voltage magnitudes and angles, island by island (Cheniae 1994, section 4.5.7)."""

import numpy as np

from gridtrim.engine.measurements.derived_equations import wrapped
from gridtrim.engine.measurements.points import Kind
from gridtrim.engine.problem.angle_reference import has_majority, median_angles
from gridtrim.engine.problem.least_squares import Problem
from gridtrim.engine.runtime.arrays import Floats, Ints, Mask
from gridtrim.engine.runtime.jit import in_place


def trimmed_location(values: Floats) -> float:
    """Least trimmed squares in one dimension: the mean of the tightest majority."""
    ordered = np.sort(values)
    middle = ordered[len(values) // 2]
    return float(middle + _tightest_mean(ordered - middle, len(values) // 2 + 1))


@in_place
def _tightest_mean(ordered: Floats, kept: int) -> float:
    total, squares, best, location = 0.0, 0.0, np.inf, 0.0
    for k in range(len(ordered)):
        total, squares = total + ordered[k], squares + ordered[k] ** 2
        if k >= kept:
            total, squares = total - ordered[k - kept], squares - ordered[k - kept] ** 2
        if k >= kept - 1 and squares - total**2 / kept < best:
            best, location = squares - total**2 / kept, total / kept
    return location


def outlying_voltages(residual: Floats, cutoff: Floats, island: Ints, suspect: Mask) -> Mask:
    """Arrays run over the voltage meters.

    The Q meters fix the shape of an island's voltages, which leaves only their level to fit.
    """
    outlying = np.zeros(len(residual), bool)
    for label in np.unique(island[suspect]):
        members = np.flatnonzero(island == label)
        if len(members) >= 3:
            level = trimmed_location(residual[members])
            outlying[members] = abs(residual[members] - level) > cutoff[members]
    return outlying & suspect


def outlying_angles(problem: Problem, residual: Floats, cutoff: Floats, usable: Mask) -> Ints:
    """The powers fix the shape of an island's angles, which leaves only their level to fit."""
    if not (derived := problem.meters.derived):
        return derived.row
    judged = derived.is_absolute & usable[derived.row]
    # A current's angle is the more sensitive to an error in that shape, so it votes only at need.
    voters = judged & ((derived.kind == Kind.VA) | ~has_majority(problem, usable))
    island, own = problem.observability.island[derived.bus], residual[derived.row]
    level = median_angles(own[voters], island[voters], len(problem.held))
    return derived.row[judged & (abs(wrapped(own - level[island])) > cutoff[derived.row])]
