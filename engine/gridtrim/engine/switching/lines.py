"""The line-status test of lav-direct (Rouhi 1988, section 5.3.1, after Kotiuga 1982).

The state is estimated without the flows on the line in question. The injections at its ends are
then modelled both with the line and without it, and the much smaller residuals give its status.
Rouhi puts both models in the fit, and five of his seven open lines stay undecided.
Here neither is in it, which is the case of his last rule.
"""

from dataclasses import replace

import numpy as np

from gridtrim.engine.arrays import Ints, Mask, rows_of
from gridtrim.engine.lts.prices import LEAST_PRICE
from gridtrim.engine.network.equations import flow_of, injection_of
from gridtrim.engine.outcome import Attempt
from gridtrim.engine.parameters.table import tuned
from gridtrim.engine.scene import Model
from gridtrim.engine.solvers.absolute import misfit
from gridtrim.engine.solvers.direct import interpolate
from gridtrim.engine.solvers.gauss_newton import converge
from gridtrim.engine.solvers.interpolation import Grid
from gridtrim.engine.solvers.problem import Problem
from gridtrim.engine.switching.review import Retry, Review
from gridtrim.engine.switching.suspects import doubted_corrections, suspect_slots
from gridtrim.engine.topology.processor import process

MUCH_SMALLER = 9.0  # in the sum of squares: residuals a third of the size
MOST_LINES, MOST_ERRORS = 8, 4  # each test is an estimate of the whole grid


def _slots(branch: int) -> Ints:
    return 2 * branch + np.arange(2)


def _rows(problem: Problem, branch: int) -> tuple[Mask, Mask]:
    """The flows on the branch, and the injections at its ends."""
    n, quantity, slots = len(problem.held), problem.layout.meters.quantity, _slots(branch)[:, None]
    flows = flow_of(n, slots, np.arange(2))
    injections = injection_of(n, problem.topology.wiring.bus[slots], np.arange(2))
    return np.isin(quantity, flows) & problem.tested, np.isin(quantity, injections) & problem.tested


def _misfits(model: Model, attempt: Attempt, branch: int) -> tuple[float, float]:
    """The injections' sum of squares with the branch as it is, and with it the other way."""
    problem, closed = attempt.scene.problem, attempt.scene.problem.topology.closed.copy()
    closed[_slots(branch)] ^= True
    other, (flows, ends) = process(model.network, closed, problem.topology), _rows(problem, branch)
    if other.partition is not problem.topology.partition or not ends.any():
        return 0.0, 0.0
    fit = converge(problem, flows | ends, attempt.outcome.fit.state)
    state = interpolate(Grid(problem, problem.tested & ~fit.excluded, fit.state), fit.state)
    # Where nothing else sees an end, the variance is huge and neither model is contradicted.
    spread, quantity = problem.sigma**2 + fit.linear.variance, problem.layout.meters.quantity
    present, toggled = (
        (problem.value - replace(problem, topology=each).measure(state)[quantity]) ** 2 / spread
        for each in (problem.topology, tuned(model.network, other, attempt.scene.parameters))
    )
    # Bad injections at both ends can mimic a wrong status, so the line's own meters have a veto.
    if toggled[flows].sum() > present[flows].sum() + LEAST_PRICE:
        return 0.0, 0.0
    return float(present[ends].sum()), float(toggled[ends].sum())


def _odds(one: float, other: float) -> float:
    """Above 1 if the other model fits much better than this one, which does not fit."""
    return one / (LEAST_PRICE + MUCH_SMALLER * other)


def _suspect_lines(model: Model, attempt: Attempt) -> Ints:
    """The worst fitting first. A line that is open at one end is not tested."""
    problem = attempt.scene.problem
    ends = problem.topology.wiring.bus.reshape(-1, 2)
    slots = suspect_slots(model, attempt, True)[0]
    closed = problem.topology.closed[: ends.size].reshape(-1, 2)
    suspect = np.isin(np.arange(ends.size), slots).reshape(-1, 2).all(axis=1)
    lines = rows_of(suspect & (closed[:, 0] == closed[:, 1]))
    size = abs(misfit(problem, attempt.outcome.fit.state)) * ~problem.layout.is_zero
    at_bus = np.bincount(problem.layout.meters.bus, size, len(problem.held))
    return lines[np.argsort(-at_bus[ends[lines]].sum(axis=1), kind="stable")][:MOST_LINES]


def _cost(attempt: Attempt) -> float:
    """Least squares on the meters that are kept, and a price on each of the others."""
    fit, impossible = attempt.outcome.fit, attempt.scene.readings.impossible
    squares = np.minimum(fit.normalised**2, LEAST_PRICE)
    return float(squares.sum() + LEAST_PRICE * np.count_nonzero(impossible))


def _undone(model: Model, attempt: Attempt, retry: Retry) -> Attempt:
    """A correction from an earlier frame stays only while it fits clearly better."""
    held = doubted_corrections(model, attempt, True)
    for line in np.unique(held // 2).tolist():
        trial = retry(attempt, held[held // 2 == line], attempt.scene.sight.live)
        if _cost(trial) < _cost(attempt) + LEAST_PRICE:
            attempt = trial
    return attempt


def review_lines(model: Model, attempt: Attempt, retry: Retry) -> Review:
    """Correct the clearest wrong status, if the whole frame then fits better, and look again."""
    if model.settings.statuses == "trust":
        return Review(attempt)
    attempt = _undone(model, attempt, retry)
    for _ in range(MOST_ERRORS):
        lines = _suspect_lines(model, attempt).tolist()
        odds = {line: _odds(*_misfits(model, attempt, line)) for line in lines}
        wrong = sorted((line for line in lines if odds[line] > 1), key=lambda line: -odds[line])
        trials = (retry(attempt, _slots(line), attempt.scene.sight.live) for line in wrong)
        enough = _cost(attempt) - LEAST_PRICE
        if (better := next((each for each in trials if _cost(each) < enough), None)) is None:
            break
        attempt = better
    return Review(attempt)
