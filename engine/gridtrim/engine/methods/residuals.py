"""Name the outliers of a state that is not a least-squares one, and say where it is in doubt.

An LAV state passes through some meters, noise and all, so a good meter's residual can be several
sigmas. Large residuals therefore only make suspects. A linear least-squares fit without the
suspects then tests them, and leaves the state as it is.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gridtrim.engine.problem.gauss_newton import converge, linear_fit, misfit, residuals
from gridtrim.engine.problem.least_squares import UNCHECKED, Fit, Problem
from gridtrim.engine.problem.outcome import Doubt, Outcome, plain_outcome
from gridtrim.engine.problem.penalties import MARGIN, base_penalties
from gridtrim.engine.problem.thresholds import MATERIAL
from gridtrim.engine.runtime.arrays import Floats, Ints, Mask, rows_of

NOMINATED = 3.0  # sigmas
MET = 0.01  # sigmas, within which the state goes through a meter
MOST_RETESTS = 4  # each meter that comes back sharpens the test of those beside it


class FinalState(NamedTuple):
    """Where a method's iterations ended."""

    state: Floats
    moved: Floats  # each row, by the last step
    steps: int
    converged: bool


def _penalty(problem: Problem, excluded: Mask) -> float:
    return base_penalties(len(problem.value), int(np.count_nonzero(excluded)))[0]


def _check(problem: Problem, state: Floats) -> Fit:
    large = (abs(misfit(problem, state)) > NOMINATED) & problem.tested & ~problem.layout.is_zero
    fit = linear_fit(problem, large, state)
    if len(_beyond(problem, fit.moved)):  # so far off that the linear model's error would be blamed
        fit = linear_fit(problem, large, converge(problem, large, state).state)
    for _ in range(MOST_RETESTS):
        wrong = fit.excluded & (fit.normalised**2 > _penalty(problem, fit.excluded))
        if np.array_equal(wrong, fit.excluded):
            break
        fit = linear_fit(problem, wrong, fit.state)
    quantities = problem.measure(state)
    moved = fit.moved + (fit.quantities - quantities)[problem.meters.quantity]
    return replace(fit, state=state, quantities=quantities, moved=moved)


def _covariance(fit: Fit, row: int) -> Floats:
    """Of this row's fitted value with every other's."""
    unit = np.zeros(len(fit.excluded))
    unit[row] = 1 / fit.factored.weight[row]
    return fit.factored.solve(unit)[1]


def _rivalry(problem: Problem, fit: Fit, row: int) -> Doubt | None:
    """Whether taking this outlier back, and leaving one other row out, fits about as well."""
    own, variance, column = problem.sigma**2, fit.factored.variance, _covariance(fit, row)
    spread = own[row] + variance[row]
    moved = column * fit.residual[row] / spread
    left, room = fit.residual - moved, own - variance + column**2 / spread
    free = problem.tested & ~fit.excluded & (room > UNCHECKED * own)
    gain = np.where(free, left**2 / np.where(free, room, 1.0), 0.0)
    alternatives = rows_of(gain > fit.residual[row] ** 2 / spread - MARGIN)
    if not len(alternatives := alternatives[free[alternatives]]):
        return None
    best = int(alternatives[np.argmax(gain[alternatives])])
    moved -= (_covariance(fit, best) - column * column[best] / spread) * left[best] / room[best]
    affected = _beyond(problem, moved)
    return Doubt(row, affected, np.array([row]), alternatives) if len(affected) else None


def _beyond(problem: Problem, moved: Floats) -> Ints:
    return rows_of(
        (abs(moved) > MATERIAL * problem.sigma) & problem.tested & ~problem.layout.is_zero
    )


def _doubts(problem: Problem, fit: Fit) -> list[Doubt]:
    doubts = [_rivalry(problem, fit, row) for row in rows_of(fit.excluded).tolist()]
    # What still fits badly was interpolated; and the state may be far from what its meters say.
    kept = rows_of((fit.normalised**2 > _penalty(problem, fit.excluded)) & ~fit.excluded)
    kept = kept[np.argsort(-abs(fit.normalised[kept]))]
    if len(affected := np.union1d(kept, _beyond(problem, fit.moved))):
        alternatives = kept if len(kept) else _interpolated_near(problem, fit, affected)
        doubts.append(Doubt(int(affected[0]), affected, kept[:0], alternatives))
    return [doubt for doubt in doubts if doubt]


def _interpolated_near(problem: Problem, fit: Fit, rows: Ints) -> Ints:
    bus = problem.meters.bus
    is_met = abs(misfit(problem, fit.state)) < MET
    near = problem.topology.near(bus[rows], 0)[bus] & problem.tested & ~problem.layout.is_zero
    return rows_of(near & is_met) if (near & is_met).any() else rows


def judged(problem: Problem, final: FinalState) -> Outcome:
    check = _check(problem, final.state)
    residual = residuals(problem.value, check.quantities, problem.meters.quantity)
    fit = replace(
        check,
        residual=residual,
        moved=final.moved,
        iterations=final.steps,
        converged=final.converged,
    )
    return plain_outcome(fit, _doubts(problem, check))
