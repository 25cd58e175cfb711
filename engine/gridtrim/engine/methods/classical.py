"""What control centres run today: least squares, and the largest normalised residual."""

import numpy as np
from scipy.special import chdtri

from gridtrim.engine.problem.gauss_newton import converge
from gridtrim.engine.problem.least_squares import Fit, Problem
from gridtrim.engine.problem.outcome import Doubt, InitialState, Outcome, plain_outcome
from gridtrim.engine.problem.robust_start import robust_state
from gridtrim.engine.runtime.arrays import Floats, Mask
from gridtrim.engine.runtime.budget import FrameBudget

TOLERANCE = 1e-6  # sigmas: these methods are the yardstick, so they match published digits
FALSE_ALARMS = 0.01  # of the χ² test
LARGEST_RESIDUAL = 3.0


def first_state(problem: Problem, start: InitialState) -> Floats:
    if not start.is_cold:
        return start.state
    return robust_state(problem, np.zeros_like(problem.tested), start.state, cold=True)[0]


def plain_fit(problem: Problem, start: InitialState) -> Fit:
    state = first_state(problem, start)
    return converge(problem, np.zeros_like(problem.tested), state, None, TOLERANCE)


def _suspects(problem: Problem, fit: Fit) -> Mask:
    """The meters with large normalised residuals, if the χ² test detects bad data."""
    freedom = problem.freedom(fit.excluded)
    if freedom < 1 or problem.objective(fit) < chdtri(freedom, FALSE_ALARMS):
        return np.zeros_like(fit.excluded)
    suspect = (abs(fit.normalised) > LARGEST_RESIDUAL) & ~fit.excluded
    suspect[problem.layout.zeros] = False
    return suspect


def _outcome(fit: Fit, doubts: list[Doubt], budget: FrameBudget) -> Outcome:
    budget.iterations += fit.iterations
    budget.charge("solve")
    return plain_outcome(fit, doubts)


def least_squares(problem: Problem, start: InitialState, budget: FrameBudget) -> Outcome:
    """It rejects nothing, but says so when it detects bad data."""
    fit = plain_fit(problem, start)
    rows = np.flatnonzero(_suspects(problem, fit))
    rows = rows[np.argsort(-abs(fit.normalised[rows]))]
    return _outcome(fit, [Doubt(int(rows[0]), rows, rows[:0], rows)] if len(rows) else [], budget)


def largest_normalised_residual(
    problem: Problem, start: InitialState, budget: FrameBudget
) -> Outcome:
    fit = plain_fit(problem, start)
    while (suspect := _suspects(problem, fit)).any():
        excluded = fit.excluded.copy()
        excluded[np.argmax(abs(fit.normalised) * suspect)] = True
        for _again in range(2):  # the second time, the row left out no longer holds the state back
            budget.iterations += fit.iterations
            fit = converge(problem, excluded, fit.state, None, TOLERANCE)
    return _outcome(fit, [], budget)
