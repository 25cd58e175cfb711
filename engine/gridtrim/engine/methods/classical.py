"""What control centres run today: least squares, and the largest normalised residual."""

import numpy as np
from scipy.special import chdtri

from gridtrim.engine.arrays import Mask
from gridtrim.engine.outcome import Doubt, Outcome, Start
from gridtrim.engine.solvers.gauss_newton import converge
from gridtrim.engine.solvers.problem import Fit, Problem
from gridtrim.engine.solvers.start import robust_state

TOLERANCE = 1e-6  # sigmas: these methods are the yardstick, so they match published digits
FALSE_ALARMS = 0.01  # of the χ² test
LARGEST_RESIDUAL = 3.0


def _fit(problem: Problem, start: Start, excluded: Mask) -> Fit:
    state = (
        robust_state(problem, excluded, start.state, cold=True)[0] if start.is_cold else start.state
    )
    return converge(problem, excluded, state, None, TOLERANCE)


def _suspects(problem: Problem, fit: Fit) -> Mask:
    """The meters with large normalised residuals, if the χ² test detects bad data."""
    freedom = problem.freedom(fit.excluded)
    if freedom < 1 or problem.objective(fit) < chdtri(freedom, FALSE_ALARMS):
        return np.zeros_like(fit.excluded)
    suspect = (abs(fit.normalised) > LARGEST_RESIDUAL) & ~fit.excluded
    suspect[problem.layout.zeros] = False
    return suspect


def _outcome(fit: Fit, iterations: int, doubts: list[Doubt]) -> Outcome:
    count = len(fit.excluded)
    return Outcome(
        fit, np.zeros(count, np.int64), np.zeros(count, bool), doubts, iterations=iterations
    )


def least_squares(problem: Problem, start: Start) -> Outcome:
    """It rejects nothing, but says so when it detects bad data."""
    fit = _fit(problem, start, np.zeros_like(problem.tested))
    rows = np.flatnonzero(_suspects(problem, fit))
    rows = rows[np.argsort(-abs(fit.normalised[rows]))]
    doubts = [Doubt(int(rows[0]), rows, rows[:0], rows)] if len(rows) else []
    return _outcome(fit, fit.iterations, doubts)


def largest_normalised_residual(problem: Problem, start: Start) -> Outcome:
    fit = _fit(problem, start, np.zeros_like(problem.tested))
    iterations = fit.iterations
    while (suspect := _suspects(problem, fit)).any():
        excluded = fit.excluded.copy()
        excluded[np.argmax(abs(fit.normalised) * suspect)] = True
        for _ in range(2):  # the second time, the row left out no longer holds the state back
            fit = converge(problem, excluded, fit.state, None, TOLERANCE)
            iterations += fit.iterations
    return _outcome(fit, iterations, [])
