"""The least absolute value (LAV) state, by successive linear programs (Irving et al. 1978)."""

import numpy as np
import scipy.sparse as sp

from gridtrim.engine.methods.residuals import FinalState
from gridtrim.engine.problem.gauss_newton import MOST_STEPS, advance, largest, misfit
from gridtrim.engine.problem.least_squares import Problem
from gridtrim.engine.runtime.arrays import Floats, Mask, rows_of

TOLERANCE = 1e-3  # sigmas that any row may still have to move
LEAST_GAIN = 1e-6  # of the sum: below it a step only trades one optimum for an equal one
HALVINGS = 6  # of a step that raises the sum; then the optimum lies between two vertices


def least_absolute(h: "sp.csr_array[np.float64]", z: Floats, equal: Mask) -> Floats | None:
    """The x that minimises Σ|z - hx|, with the `equal` rows met exactly; None if there is none.

    HiGHS solves the dual, max zᵀy with hᵀy = 0 and |y| ≤ 1, which has a row for each unknown and
    not for each meter. An equality has no bound on its y, and x are the multipliers.
    """
    from scipy.optimize import linprog  # a third of a second, which other methods need not pay

    bound = np.where(equal, np.inf, 1.0)
    program = linprog(  # type: ignore[call-overload]  # its stubs know of no sparse matrix
        -z, A_eq=h.T, b_eq=np.zeros(h.shape[1]), bounds=np.c_[-bound, bound], method="highs-ipm"
    )
    return -np.asarray(program["eqlin"].marginals, float) if program.success else None


def _derivatives(problem: Problem, state: Floats) -> "sp.csr_array[np.float64]":
    """The Jacobian, with a column for each bus's angle and for its magnitude."""
    pattern, jacobian = problem.layout.pattern, problem.jacobian(state).ravel()
    column = (2 * pattern.column[:, None] + np.arange(2)).ravel()
    return sp.csr_array((jacobian, column, 2 * pattern.start), (len(problem.value), state.size))


def _step(problem: Problem, state: Floats, left: Floats) -> tuple[Floats, Floats] | None:
    """The linear program's step, and how far it moves each row."""
    h, rows, free = _derivatives(problem, state), rows_of(problem.weight > 0), ~problem.held.ravel()
    scaled = sp.csr_array(sp.diags_array(np.sqrt(problem.weight)) @ h)[rows][:, rows_of(free)]
    x = least_absolute(sp.csr_array(scaled), left[rows], problem.layout.is_zero[rows])
    if x is None:
        return None
    step = np.zeros(state.size)
    step[free] = x
    return step.reshape(state.shape), np.asarray(h @ step)


def _descend(problem: Problem, state: Floats, step: Floats, left: Floats) -> Floats | None:
    """The first of the step and its halves that lowers the sum."""
    enough = abs(left).sum() * (1 - LEAST_GAIN)
    for halving in range(HALVINGS):
        ahead = advance(problem, state, step / 2**halving)
        if abs(misfit(problem, ahead)).sum() < enough:
            return ahead
    return None


def minimise_absolute(problem: Problem, state: Floats) -> FinalState:
    moved, zeros = np.zeros(len(problem.value)), problem.layout.zeros
    if problem.held.all():
        return FinalState(state, moved, 0, converged=True)
    for steps in range(1, MOST_STEPS + 1):
        left = misfit(problem, state)
        if not np.isfinite(left).all() or (found := _step(problem, state, left)) is None:
            return FinalState(state, np.full(len(moved), np.inf), steps, converged=False)
        step, moved = found
        if largest(moved, problem.sigma, problem.observability.used) < TOLERANCE:
            return FinalState(advance(problem, state, step), moved, steps, converged=True)
        # Meeting the equalities may well raise the sum.
        is_feasible = abs(left[zeros]).max(initial=0.0) < 1
        ahead = (
            _descend(problem, state, step, left) if is_feasible else advance(problem, state, step)
        )
        if ahead is None:
            return FinalState(state, moved, steps, converged=True)
        state = ahead
    return FinalState(state, moved, MOST_STEPS, converged=False)
