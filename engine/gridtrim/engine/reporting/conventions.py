"""Test whether one wrong unit or sign convention explains many misfits at once."""

from collections.abc import Iterator
from dataclasses import replace
from typing import cast

import numpy as np

from gridtrim.engine.measurements.meters import ZERO_PRECISION, Role, point_buses
from gridtrim.engine.measurements.points import Kind, Points
from gridtrim.engine.measurements.readings import point_values, read
from gridtrim.engine.methods.solver import FrameSolver
from gridtrim.engine.problem.angle_reference import turned
from gridtrim.engine.problem.estimate import PointState, Verdict
from gridtrim.engine.problem.gauss_newton import advance, residuals_at
from gridtrim.engine.problem.least_squares import FactoredJacobian, linearise
from gridtrim.engine.problem.model import GridModel
from gridtrim.engine.problem.outcome import Outcome, SolvedFrame
from gridtrim.engine.problem.prepared import NONE_OVERRULED, PreparedFrame, prepare_frame
from gridtrim.engine.problem.robust_start import robust_state
from gridtrim.engine.problem.tracking import cold_state, is_review_due
from gridtrim.engine.reporting.mislabels import Mislabel, mislabels
from gridtrim.engine.reporting.notices import DISTRUSTED, MISLABELLED, Notices
from gridtrim.engine.runtime.arrays import Floats, Mask, rows_of
from gridtrim.engine.runtime.budget import Work

FEWEST = 3  # readings; fewer are bad meters, and no convention
MASS_SHARE = 0.2  # of a kind. Many readings are too small to show a wrong sign
LOUD_NOISE = 1.4  # a noise scale that may have swallowed the errors
MISFIT_SIGMAS = 4.0
STRAY_SHARE = 0.15  # of the readings, those that may be bad for reasons of their own
TELLING_SHARE = 0.1  # of the mended readings, those that must stand clear of their noise
RANKING_STEPS = 3  # on one Jacobian; after a single step, the losses are still missing
FITTED = 3  # the best of the ranking


def _is_mass_trouble(points: Points, state: PointState) -> bool:
    is_bad = (state.verdict == Verdict.OUTLIER.value) | (
        state.verdict == Verdict.QUESTIONABLE.value
    )
    if len(rows := rows_of(is_bad)) < FEWEST:
        return False
    bad = np.bincount(points.kind[rows], minlength=len(Kind))
    missing = np.bincount(points.kind[state.verdict == Verdict.MISSING.value], minlength=len(Kind))
    has_reading = points.kind_counts - missing
    return bool(((bad > 1) & (bad >= MASS_SHARE * has_reading)).any())


def _is_unexplained(prepared: PreparedFrame, outcome: Outcome, notices: Notices) -> bool:
    """Whether the fit is poor over a wide area, with no single meters to blame."""
    problem, fit, impossible = prepared.problem, outcome.fit, prepared.readings.impossible
    if not fit.converged or outcome.scale > LOUD_NOISE or outcome.is_hopeless:
        return True
    if notices.warnings and np.count_nonzero(notices.doubted) > MASS_SHARE * len(notices.doubted):
        return True
    if np.count_nonzero(impossible) >= FEWEST:
        is_voltage = problem.meters.is_voltage
        if impossible[is_voltage].sum() > MASS_SHARE * is_voltage.sum():
            return True
    if not (len(outcome.unresolved) or len(outcome.unfinished) or np.count_nonzero(fit.excluded)):
        return False
    usual = problem.freedom(fit.excluded) + MISFIT_SIGMAS**2
    return problem.objective(fit) > LOUD_NOISE**2 * usual


def _trial(
    model: GridModel, prepared: PreparedFrame, guess: Mislabel, old: PreparedFrame
) -> PreparedFrame | None:
    """The frame with the points mended, unless that leaves them impossible or lost in noise."""
    points, frame, meters = (guess.mended(model.points), prepared.frame, prepared.meters)
    values, sigmas = point_values(points, frame)
    telling = np.count_nonzero((abs(values) > MISFIT_SIGMAS * sigmas)[guess.own])
    count = np.count_nonzero(~np.isnan(values[guess.own]))
    if telling < max(FEWEST, TELLING_SHARE * count):
        return None
    impossible = np.flatnonzero(read(meters, values, sigmas, frame.sampled).impossible)
    if np.count_nonzero(guess.own[meters.points_of(impossible)]) > STRAY_SHARE * count:
        return None
    # The rows' layout holds the zero injections' sigmas, which follow those of the meters.
    kept = old if points.sigma is model.points.sigma else None
    return prepare_frame(replace(model, points=points), frame, kept, prepared.last, NONE_OVERRULED)


def _scores(trial: PreparedFrame, state: Floats) -> Floats:
    """Of the meters' rows, in sigmas. A reading that the fit cannot use is infinitely wrong."""
    problem = trial.problem
    score = np.nan_to_num(abs(residuals_at(problem, state)) / problem.sigma, nan=np.inf)
    score = np.where(problem.tested, score, np.where(trial.readings.impossible, np.inf, 0.0))
    return np.asarray(score[problem.meters.role == Role.METER])


def _ranked(
    model: GridModel, prepared: PreparedFrame, guesses: list[Mislabel]
) -> Iterator[tuple[float, Mislabel, PreparedFrame]]:
    """With a rough cost. Trials that use the same rows share a factor."""
    old, shared = prepared, cast(FactoredJacobian | None, None)
    for guess in guesses:
        if (trial := _trial(model, prepared, guess, old)) is None:
            continue
        nothing = np.zeros_like(trial.problem.tested)
        problem = trial.problem.for_rough_start(nothing)
        state = turned(problem, cold_state(model, trial), nothing)
        if trial.observed is not old.observed or not (factored := shared):
            weight = problem.weight / np.where(problem.layout.is_zero, ZERO_PRECISION**2, 1)
            factored = linearise(problem, state, weight)
        if problem.layout is prepared.problem.layout:
            old, shared = trial, factored
        for _ in range(RANKING_STEPS):
            state = advance(problem, state, factored.solve(residuals_at(problem, state))[0])
        yield float(np.log1p(np.minimum(_scores(trial, state), 1e6) ** 2).sum()), guess, trial


def _fitted_scores(model: GridModel, trial: PreparedFrame) -> Floats:
    nothing = np.zeros(len(trial.problem.value), bool)
    return _scores(trial, robust_state(trial.problem, nothing, cold_state(model, trial), True)[0])


def _mends(guess: Mislabel, trial: PreparedFrame, misfit: Mask) -> bool:
    """Whether the readings fit, and above all those that it changes by more than their noise."""
    meters = trial.problem.meters
    changed = guess.own & (abs(trial.values) > MISFIT_SIGMAS * trial.sigmas)
    bad = meters.points_of(np.flatnonzero(meters.role == Role.METER)[misfit])
    return bool(misfit.mean() <= STRAY_SHARE and changed[bad].sum() <= STRAY_SHARE * changed.sum())


def _best(model: GridModel, prepared: PreparedFrame, guesses: list[Mislabel]) -> Mislabel | None:
    found = []
    for _, guess, trial in sorted(_ranked(model, prepared, guesses), key=lambda r: r[0])[:FITTED]:
        scores = _fitted_scores(model, trial)
        if _mends(guess, trial, scores > MISFIT_SIGMAS):
            found.append((_excess(scores), guess))
    if not found:
        return None
    excess, guess = min(found, key=lambda entry: entry[0])
    gain = _excess(_fitted_scores(model, prepared)) - excess
    return guess if gain > max(excess, FEWEST * MISFIT_SIGMAS**2 / 2) else None


def _excess(scores: Floats) -> float:
    """The trimmed sum of squares, beyond what noise gives."""
    return float((np.clip(scores, 2.0, MISFIT_SIGMAS) ** 2 - 4.0).sum())


def warn_of_mislabels(
    solver: FrameSolver, solved: SolvedFrame, state: PointState, notices: Notices
) -> None:
    """While the misfit lasts, only the last answer is checked. A full search waits for a review."""
    model, previous, prepared, outcome = (
        solver.model,
        solver.previous,
        solved.prepared,
        solved.outcome,
    )
    points, network, partition = model.points, model.network, prepared.topology.partition
    said = [n.message for n in previous.warnings if n.code == MISLABELLED] if previous else []
    if not (said or _is_unexplained(prepared, outcome, notices) or _is_mass_trouble(points, state)):
        return
    if previous and not said and outcome.fit.converged and not is_review_due(previous, prepared):
        was_doubted = sum(
            len(n.buses) for n in previous.warnings if n.code in DISTRUSTED
        ) > MASS_SHARE * len(notices.doubted)
        if was_doubted or previous.scale > LOUD_NOISE or _is_mass_trouble(points, previous.points):
            return
    solver.budget.spend(Work.MISLABELS)  # even if it is spent: this says the most of such a frame
    base_kv = partition.labels.base_kv[point_buses(network, points, partition)]
    guesses = mislabels(points, network.base_mva, base_kv)
    again = [guess for guess in guesses if guess.message in said]
    if found := _best(model, prepared, again) or _best(model, prepared, guesses):
        notices.add(MISLABELLED, found.message, np.arange(len(partition.home)))
        notices.warnings.insert(0, notices.warnings.pop())  # the others follow from it
