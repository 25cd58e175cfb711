"""Huber's (1964) M-estimator, and the Schweppe-type GM-estimator (Cheniae 1994, eq. 3.14)."""

from dataclasses import replace

import numpy as np

from gridtrim.engine.methods.classical import first_state
from gridtrim.engine.methods.residuals import FinalState, judged
from gridtrim.engine.problem.gauss_newton import advance, converge
from gridtrim.engine.problem.least_squares import Fit, Problem
from gridtrim.engine.problem.leverage import leverage
from gridtrim.engine.problem.outcome import InitialState, Outcome, SolvedFrame
from gridtrim.engine.problem.robust_start import huber_step, huber_weight
from gridtrim.engine.runtime.arrays import Floats, Mask, same
from gridtrim.engine.runtime.budget import FrameBudget
from gridtrim.engine.topology.processor import Topology

CORNER = 1.5  # sigmas; Huber's estimate then has 96% of the efficiency of least squares
# Eq. 3.32 goes down to 1e-12 on PEGASE 2869. Noise alone then takes all weight from good meters
# on short lines, and the fit falls apart. With a floor of 0.1, clean frames are still off.
LEAST_SHARE = 0.25
SETTLED = 0.01  # sigmas that any row may move in the last reweighted step
MOST_STEPS = 200  # reweighting converges linearly, and slowly where two meters contradict


class LeverageWeights:
    """The last problem's weights. They cost several frames' time, and seldom change."""

    def __init__(self) -> None:
        self._last: tuple[Topology, Mask, Floats] | None = None

    def of(self, problem: Problem) -> Floats:
        last = self._last
        if not (last and last[0] is problem.topology and same(last[1], problem.tested)):
            weight = np.maximum(leverage(problem).weight, LEAST_SHARE)
            last = self._last = problem.topology, problem.tested, weight
        return last[2]


def _corners(problem: Problem, share: Floats | float) -> Floats:
    """In sigmas. A zero injection has none: it stays a constraint."""
    return np.where(problem.layout.is_zero, np.finfo(np.float32).max, CORNER * share)


def _refit(problem: Problem, excluded: Mask, state: Floats, corner: Floats) -> Fit:
    """Least squares with the weights that the residuals at this state call for."""
    weight = huber_weight(problem, problem.weight, state, corner)
    weight = np.where(excluded, problem.weight, weight)
    return converge(replace(problem, weight=weight), excluded, state)


def _estimate(
    problem: Problem, start: InitialState, corner: Floats, budget: FrameBudget
) -> Outcome:
    state, size = first_state(problem, start), np.inf
    for _ in range(MOST_STEPS):
        step, size = huber_step(problem, problem.weight, state, corner)
        budget.iterations += 1
        if size == np.inf:
            break
        state = advance(problem, state, step)
        if size < SETTLED:
            break
    found = _refit(problem, np.zeros_like(problem.tested), state, corner)
    budget.iterations += found.iterations
    converged = found.converged and size < np.inf
    outcome = judged(problem, FinalState(found.state, found.moved, found.iterations, converged))
    budget.charge("solve")
    return outcome


def huber(problem: Problem, start: InitialState, budget: FrameBudget) -> Outcome:
    return _estimate(problem, start, _corners(problem, 1.0), budget)


def schweppe(
    weights: LeverageWeights, problem: Problem, start: InitialState, budget: FrameBudget
) -> Outcome:
    """A leverage point's corner comes sooner, so it loses weight only if it fits badly."""
    return _estimate(problem, start, _corners(problem, weights.of(problem)), budget)


def schweppe_step(
    weights: LeverageWeights, solved: SolvedFrame, budget: FrameBudget
) -> SolvedFrame:
    """One Schweppe-type reweighting from the estimate of lts. Its verdicts stand."""
    problem, outcome, fit = solved.prepared.problem, solved.outcome, solved.outcome.fit
    if not fit.converged:
        return solved
    corner = _corners(problem, outcome.scale * weights.of(problem))
    last = _refit(problem, fit.excluded, fit.state, corner)
    budget.iterations += last.iterations
    budget.charge("solve")
    if not last.converged:
        return solved
    fit = replace(fit, state=last.state, quantities=last.quantities, residual=last.residual)
    return replace(solved, outcome=replace(outcome, fit=fit))
