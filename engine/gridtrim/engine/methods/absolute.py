"""The least absolute value methods: lav, by linear programming, and Rouhi's lav-direct."""

from gridtrim.engine.effort import Effort
from gridtrim.engine.methods.classical import plain_fit
from gridtrim.engine.methods.residuals import judged
from gridtrim.engine.outcome import Outcome, Start
from gridtrim.engine.solvers.absolute import Reached, minimise_absolute
from gridtrim.engine.solvers.direct import interpolate
from gridtrim.engine.solvers.interpolation import Grid
from gridtrim.engine.solvers.problem import Problem
from gridtrim.engine.solvers.start import robust_state
from gridtrim.schemas.estimation import EstimatorSettings


def _outcome(problem: Problem, reached: Reached, effort: Effort) -> Outcome:
    outcome = judged(problem, reached)
    effort.iterations += reached.steps
    effort.charge("solve")
    return outcome


def least_absolute_value(
    problem: Problem, start: Start, _: EstimatorSettings, effort: Effort
) -> Outcome:
    # A linear program costs as much as a hundred reweighted steps, so those go first.
    state = robust_state(problem, problem.tested & False, start.state, start.is_cold)[0]
    return _outcome(problem, minimise_absolute(problem, state), effort)


def direct_least_absolute_value(
    problem: Problem, start: Start, settings: EstimatorSettings, effort: Effort
) -> Outcome:
    fit = plain_fit(problem, start)
    grid = Grid(problem, problem.tested, fit.state, (settings.min_vm_pu, settings.max_vm_pu))
    state = interpolate(grid, fit.state)
    return _outcome(problem, Reached(state, fit.moved, fit.iterations, fit.converged), effort)
