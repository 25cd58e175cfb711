"""The lts method: subsystems outvote most bad meters, and pockets settle the rest."""

from dataclasses import replace

import numpy as np

from gridtrim.engine.arrays import Floats, Mask, same
from gridtrim.engine.effort import Effort
from gridtrim.engine.lts.history import LEAP, lone_jumps
from gridtrim.engine.lts.inquiry import Inquiry
from gridtrim.engine.lts.neighbourhood import FITS_BADLY
from gridtrim.engine.lts.scale import next_scale, robust_scale
from gridtrim.engine.lts.stage import subsystem_stage
from gridtrim.engine.lts.trial import Trial
from gridtrim.engine.outcome import Doubt, Outcome, Start
from gridtrim.engine.solvers.gauss_newton import is_stale, largest, residuals
from gridtrim.engine.solvers.problem import Fit, Problem
from gridtrim.engine.solvers.start import robust_state
from gridtrim.schemas.estimation import EstimatorSettings

MOST_SCALES = 3
MOST_MOVES = 3
BENT = 4.0  # sigmas between the linear model and the AC one, beyond which verdicts are redone
UPHEAVAL = 0.3  # if this share of the meters has jumped, the last estimate is no place to start
CLEARLY_NOISY = 2.5  # gross errors alone do not widen the residuals of a Huber fit this much
FEW = 0.05  # unless there are more of them than this
FIRST_STEPS = 8
MILD = 15.0  # standard deviations; an error this small bends no slope
SMEAR = 3  # branches over which a gross error shows in the residuals of good meters


def _noise_at(problem: Problem, state: Floats) -> float:
    """A first look at the noise scale, which saves rejecting a fifth of the meters to learn it."""
    residual = residuals(problem.value, problem.measure(state), problem.layout.pattern.quantity)
    size = abs(residual / problem.sigma) * (problem.tested & ~problem.layout.is_zero)
    shown = robust_scale(size)
    return shown if shown > CLEARLY_NOISY and np.mean(size > 4 * shown) < FEW else 1.0


def _trim(
    trial: Trial, point: Floats, excluded: Mask, suspect: Mask | None, ready: Fit | None = None
) -> tuple[Fit, Mask]:
    """Fit, move, and fit again. Also gives the rows on which the subsystems disagree.

    `ready` is the fit if they reject no more, and is too near the point to bend the model.
    """
    problem, conflicting = trial.problem, np.zeros_like(excluded)
    for _ in range(MOST_MOVES):
        bad = excluded
        if "subsystems" not in trial.without and (suspect is None or suspect.any()):
            verdicts = subsystem_stage(trial, point, excluded, suspect)
            bad, conflicting = excluded | verdicts.bad, verdicts.conflicting
        if ready is not None and same(bad, excluded):
            return ready, conflicting
        straight, ready = trial.straight(bad, point), None
        fit = trial.move(straight)
        bend = largest(fit.residual - straight.residual, trial.noise, problem.tested)
        if bend < BENT or not fit.converged:
            break
        point = fit.state
    return fit, conflicting


def _head_start(trial: Trial, start: Start, excluded: Mask) -> tuple[Mask, Mask] | None:
    """Meters that have leapt while all around them stood still, and the suspects that are left.

    The former are left out from the start, which spares their subsystems a search. The pockets
    bring back any that do not prove wrong.
    """
    problem, meters, jump = trial.problem, trial.problem.layout.meters, trial.evidence.jump
    if (
        not start.is_near
        or trial.without
        or not np.count_nonzero((abs(jump) > 2 * LEAP) & problem.tested & ~excluded)
    ):
        return None
    fit = trial.straight(excluded, start.state)
    lone = lone_jumps(jump, fit.normalised / trial.scale, fit.linear.variance, problem.sigma)
    lone &= ~(excluded | problem.layout.is_zero)
    if not lone.any() or _in_upheaval(trial):
        return None
    smeared = problem.topology.near(meters.bus[lone], SMEAR)[meters.bus] & ~(abs(jump) > LEAP)
    return lone, trial.suspects(fit) & ~lone & ~smeared


def _in_upheaval(trial: Trial) -> bool:
    return bool(np.isnan(trial.evidence.jump).mean() < 1 - UPHEAVAL)


def _is_better_start(trial: Trial, start: Start, fit: Fit, suspect: Mask) -> bool:
    """Whether this fit, errors and all, is a better place to linearise than the last estimate."""
    if not start.is_near:
        return not trial.is_wild(fit)
    is_mild = abs(fit.normalised[suspect]).max() < MILD * trial.scale
    return bool(is_mild and is_stale(trial.problem, fit.linear, start.state))


def _first_fit(trial: Trial, start: Start, excluded: Mask) -> tuple[Fit, Mask]:
    problem, effort, point = trial.problem, trial.effort, start.state
    suspect = ready = None
    if head_start := _head_start(trial, start, excluded):
        return _trim(trial, point, excluded | head_start[0], head_start[1])
    if not start.is_cold:
        fit = trial.converged(excluded, point, FIRST_STEPS)
        suspect = trial.suspects(fit) if fit.converged else None
        if suspect is not None and not np.count_nonzero(suspect):
            return fit, suspect
        if suspect is not None and _is_better_start(trial, start, fit, suspect):
            return _trim(trial, fit.state, excluded, suspect, fit)
        if suspect is not None and start.linear and fit.linear.slopes is start.linear.slopes:
            ready = fit
    if not start.is_near or _in_upheaval(trial):
        point, steps = robust_state(problem, excluded, point, start.is_cold)
        effort.iterations, ready = effort.iterations + steps, None
        effort.charge("solve")
        if start.is_cold:
            trial.rescale(max(trial.scale, _noise_at(problem, point)))
    return _trim(trial, point, excluded, suspect, ready)


def _without_pockets(trial: Trial, fit: Fit, conflicting: Mask) -> Outcome:
    """The thesis's own ending: what fits comes back, and conflicts stay in doubt."""
    cutoff = np.sqrt(trial.evidence.price) * trial.scale
    fit = trial.converged(fit.excluded, fit.state)
    fit = trial.converged(
        fit.excluded & (abs(fit.normalised) > FITS_BADLY * trial.scale), fit.state
    )
    left = np.flatnonzero((abs(fit.normalised) > cutoff) & ~fit.excluded)
    disputed = np.flatnonzero(conflicting)[:, None]
    doubts = [Doubt(int(rows[0]), rows, rows[:0], rows) for rows in disputed]
    return Outcome(
        fit,
        np.zeros(len(cutoff), np.int64),
        np.zeros(len(cutoff), bool),
        doubts,
        left,
        scale=trial.scale,
    )


def least_trimmed_squares(
    problem: Problem, start: Start, settings: EstimatorSettings, effort: Effort
) -> Outcome:
    trial = Trial(problem, start, settings.without, effort)
    excluded = trial.excluded
    for attempt in range(MOST_SCALES):
        fit, conflicting = _first_fit(trial, start, excluded)
        if "pockets" in settings.without:
            return _without_pockets(trial, fit, conflicting)
        outcome = Inquiry(trial, fit).run()
        if start.is_settling or attempt == MOST_SCALES - 1 or not outcome.fit.converged:
            break
        shown = robust_scale(outcome.fit.normalised)
        scale = next_scale(trial.scale, shown, problem.freedom(outcome.fit.excluded))
        if scale == trial.scale:
            break
        trial.rescale(scale)
        start = replace(start, state=outcome.fit.state, is_cold=False, is_near=True)
        excluded = np.zeros_like(excluded)
    return outcome
