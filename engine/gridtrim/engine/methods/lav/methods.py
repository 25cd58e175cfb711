"""The least absolute value methods: lav, by linear programming, and Rouhi's lav-direct."""

from gridtrim.engine.methods.classical import plain_fit
from gridtrim.engine.methods.lav.direct import interpolate
from gridtrim.engine.methods.lav.grid_system import GridSystem
from gridtrim.engine.methods.lav.linear_program import minimise_absolute
from gridtrim.engine.methods.residuals import FinalState, judged
from gridtrim.engine.problem.least_squares import Problem
from gridtrim.engine.problem.outcome import InitialState, Outcome
from gridtrim.engine.problem.robust_start import robust_state
from gridtrim.engine.runtime.budget import FrameBudget


def _outcome(problem: Problem, final: FinalState, budget: FrameBudget) -> Outcome:
    outcome = judged(problem, final)
    budget.iterations += final.steps
    budget.charge("solve")
    return outcome


def least_absolute_value(problem: Problem, start: InitialState, budget: FrameBudget) -> Outcome:
    # A linear program costs as much as a hundred reweighted steps, so those go first.
    state = robust_state(problem, problem.tested & False, start.state, start.is_cold)[0]
    return _outcome(problem, minimise_absolute(problem, state), budget)


def direct_least_absolute_value(
    limits_pu: tuple[float, float], problem: Problem, start: InitialState, budget: FrameBudget
) -> Outcome:
    fit = plain_fit(problem, start)
    grid = GridSystem(problem, problem.tested, fit.state, limits_pu)
    state = interpolate(grid, fit.state)
    return _outcome(problem, FinalState(state, fit.moved, fit.iterations, fit.converged), budget)
