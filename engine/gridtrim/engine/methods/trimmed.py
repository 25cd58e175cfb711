"""The lts method: subsystems outvote most bad meters, and pockets settle the rest."""

from dataclasses import replace

import numpy as np

from gridtrim.engine.arrays import Floats, Mask
from gridtrim.engine.effort import Effort
from gridtrim.engine.lts.inquiry import Inquiry
from gridtrim.engine.lts.scale import next_scale, robust_scale
from gridtrim.engine.lts.stage import subsystem_stage
from gridtrim.engine.lts.trial import Trial
from gridtrim.engine.outcome import Doubt, Outcome, Start
from gridtrim.engine.solvers.gauss_newton import converge, largest, linear_fit, residuals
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


def _noise_at(problem: Problem, state: Floats) -> float:
    """A first look at the noise scale, which saves rejecting a fifth of the meters to learn it."""
    residual = residuals(problem.value, problem.measure(state), problem.layout.pattern.quantity)
    size = abs(residual / problem.sigma) * (problem.tested & ~problem.layout.is_zero)
    shown = robust_scale(size)
    return shown if shown > CLEARLY_NOISY and np.mean(size > 4 * shown) < FEW else 1.0


def _trim(trial: Trial, point: Floats, excluded: Mask, suspect: Mask | None) -> tuple[Fit, Mask]:
    """Fit, move, and fit again. Also gives the rows on which the subsystems disagree."""
    problem, conflicting = trial.problem, np.zeros_like(excluded)
    for _ in range(MOST_MOVES):
        bad = excluded
        if "subsystems" not in trial.without:
            verdicts = subsystem_stage(trial, point, excluded, suspect)
            bad, conflicting = excluded | verdicts.bad, verdicts.conflicting
        straight = linear_fit(problem, bad, point)
        fit = trial.move(straight)
        bend = largest(fit.residual - straight.residual, trial.noise, problem.tested)
        if bend < BENT or not fit.converged:
            break
        point = fit.state
    return fit, conflicting


def _first_fit(trial: Trial, start: Start, excluded: Mask) -> tuple[Fit, Mask]:
    problem, suspect = trial.problem, None
    if not start.is_cold:
        fit = converge(problem, excluded, start.state, start.linear, most_steps=FIRST_STEPS)
        trial.effort.iterations += fit.iterations
        trial.effort.charge("solve")
        if fit.converged:
            suspect = (fit.normalised**2 > trial.evidence.price * trial.scale**2) & ~excluded
            if not suspect.any():
                return fit, suspect
    point = start.state
    if not start.is_near or np.mean(~np.isnan(trial.evidence.jump)) > UPHEAVAL:
        point, steps = robust_state(problem, excluded, point, start.is_cold)
        trial.effort.iterations += steps
        trial.effort.charge("solve")
        if start.is_cold:
            trial.rescale(max(trial.scale, _noise_at(problem, point)))
    return _trim(trial, point, excluded, suspect)


def _without_pockets(trial: Trial, fit: Fit, conflicting: Mask) -> Outcome:
    """The thesis's own ending: what fits comes back, and conflicts stay in doubt."""
    problem, cutoff = trial.problem, np.sqrt(trial.evidence.price) * trial.scale
    fit = converge(problem, fit.excluded, fit.state, fit.linear)
    fit = converge(problem, fit.excluded & (abs(fit.normalised) > cutoff), fit.state, fit.linear)
    left = np.flatnonzero((abs(fit.normalised) > cutoff) & ~fit.excluded)
    disputed = np.flatnonzero(conflicting)[:, None]
    doubts = [Doubt(int(rows[0]), rows, rows[:0], rows) for rows in disputed]
    return Outcome(fit, np.zeros(len(cutoff), np.int64), np.zeros(len(cutoff), bool), doubts, left)


def least_trimmed_squares(
    problem: Problem, start: Start, settings: EstimatorSettings, effort: Effort
) -> Outcome:
    trial = Trial(problem, start, settings.without, effort)
    excluded = trial.excluded
    for attempt in range(MOST_SCALES):
        fit, conflicting = _first_fit(trial, start, excluded)
        if "pockets" in settings.without:
            outcome = _without_pockets(trial, fit, conflicting)
        else:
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
    return replace(outcome, scale=trial.scale)
