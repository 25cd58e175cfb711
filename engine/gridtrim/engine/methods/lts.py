"""The lts method: subsystems outvote most bad meters, and pockets settle the rest."""

from dataclasses import replace

import numpy as np

from gridtrim.engine.baddata.context import FitContext
from gridtrim.engine.baddata.pockets.neighbourhood import FITS_BADLY
from gridtrim.engine.baddata.pockets.rounds import PocketSearch
from gridtrim.engine.baddata.subsystems.stage import subsystem_stage
from gridtrim.engine.problem.gauss_newton import is_stale, largest, residuals
from gridtrim.engine.problem.history import LARGE_JUMP, lone_jumps
from gridtrim.engine.problem.least_squares import Fit, Problem
from gridtrim.engine.problem.noise_scale import next_scale, robust_scale
from gridtrim.engine.problem.outcome import Doubt, InitialState, Outcome
from gridtrim.engine.problem.robust_start import robust_state
from gridtrim.engine.runtime.arrays import Floats, Mask, same
from gridtrim.engine.runtime.budget import FrameBudget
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
    residual = residuals(problem.value, problem.measure(state), problem.meters.quantity)
    size = abs(residual / problem.sigma) * (problem.tested & ~problem.layout.is_zero)
    shown = robust_scale(size)
    return shown if shown > CLEARLY_NOISY and np.mean(size > 4 * shown) < FEW else 1.0


def _trim(
    context: FitContext,
    linearised: Floats,
    excluded: Mask,
    suspect: Mask | None,
    ready: Fit | None = None,
) -> tuple[Fit, Mask]:
    """Fit, move, and fit again. Also gives the rows on which the subsystems disagree.

    `ready` is the fit if they reject no more, and is too near the point to bend the model.
    """
    problem, conflicting = context.problem, np.zeros_like(excluded)
    for _ in range(MOST_MOVES):
        bad = excluded
        if "subsystems" not in context.without and (suspect is None or suspect.any()):
            verdicts = subsystem_stage(context, linearised, excluded, suspect)
            bad, conflicting = excluded | verdicts.bad, verdicts.conflicting
        if ready is not None and same(bad, excluded):
            return ready, conflicting
        linear, ready = context.linear(bad, linearised), None
        fit = context.move(linear)
        bend = largest(fit.residual - linear.residual, context.noise, problem.tested)
        if bend < BENT or not fit.converged:
            break
        linearised = fit.state
    return fit, conflicting


def _head_start(
    context: FitContext, start: InitialState, excluded: Mask
) -> tuple[Mask, Mask] | None:
    """Meters that have leapt while all around them stood still, and the suspects that are left.

    The former are left out from the start, which spares their subsystems a search. The pockets
    bring back any that do not prove wrong.
    """
    problem, meters, jump = context.problem, context.problem.meters, context.evidence.jump
    if (
        not start.is_near
        or context.without
        or not np.count_nonzero((abs(jump) > 2 * LARGE_JUMP) & problem.tested & ~excluded)
    ):
        return None
    fit = context.linear(excluded, start.state)
    lone = lone_jumps(jump, fit.normalised / context.scale, fit.factored.variance, problem.sigma)
    lone &= ~(excluded | problem.layout.is_zero)
    if not lone.any() or _in_upheaval(context):
        return None
    smeared = problem.topology.near(meters.bus[lone], SMEAR)[meters.bus] & ~(abs(jump) > LARGE_JUMP)
    return lone, context.suspects(fit) & ~lone & ~smeared


def _in_upheaval(context: FitContext) -> bool:
    return bool(np.isnan(context.evidence.jump).mean() < 1 - UPHEAVAL)


def _is_better_start(context: FitContext, start: InitialState, fit: Fit, suspect: Mask) -> bool:
    """Whether this fit, errors and all, is a better place to linearise than the last estimate."""
    if not start.is_near:
        return not context.is_wild(fit)
    is_mild = abs(fit.normalised[suspect]).max() < MILD * context.scale
    return bool(is_mild and is_stale(context.problem, fit.factored, start.state))


def _first_fit(context: FitContext, start: InitialState, excluded: Mask) -> tuple[Fit, Mask]:
    problem, budget, linearised = context.problem, context.budget, start.state
    suspect = ready = None
    if head_start := _head_start(context, start, excluded):
        return _trim(context, linearised, excluded | head_start[0], head_start[1])
    if not start.is_cold:
        fit = context.converged(excluded, linearised, FIRST_STEPS)
        suspect = context.suspects(fit) if fit.converged else None
        if suspect is not None and not np.count_nonzero(suspect):
            return fit, suspect
        if suspect is not None and _is_better_start(context, start, fit, suspect):
            return _trim(context, fit.state, excluded, suspect, fit)
        if (
            suspect is not None
            and start.factored
            and fit.factored.jacobian is start.factored.jacobian
        ):
            ready = fit
    if not start.is_near or _in_upheaval(context):
        linearised, steps = robust_state(problem, excluded, linearised, start.is_cold)
        budget.iterations, ready = budget.iterations + steps, None
        budget.charge("solve")
        if start.is_cold:
            context.rescale(max(context.scale, _noise_at(problem, linearised)))
    return _trim(context, linearised, excluded, suspect, ready)


def _without_pockets(context: FitContext, fit: Fit, conflicting: Mask) -> Outcome:
    """The thesis's own ending: what fits comes back, and conflicts stay in doubt."""
    cutoff = np.sqrt(context.evidence.penalty) * context.scale
    fit = context.converged(fit.excluded, fit.state)
    fit = context.converged(
        fit.excluded & (abs(fit.normalised) > FITS_BADLY * context.scale), fit.state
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
        scale=context.scale,
    )


def least_trimmed_squares(
    problem: Problem, start: InitialState, settings: EstimatorSettings, budget: FrameBudget
) -> Outcome:
    context = FitContext(problem, start, settings.without, budget)
    excluded = context.excluded
    for solved in range(MOST_SCALES):
        fit, conflicting = _first_fit(context, start, excluded)
        if "pockets" in settings.without:
            return _without_pockets(context, fit, conflicting)
        outcome = PocketSearch(context, fit).run()
        if start.is_settling or solved == MOST_SCALES - 1 or not outcome.fit.converged:
            break
        shown = robust_scale(outcome.fit.normalised)
        scale = next_scale(context.scale, shown, problem.freedom(outcome.fit.excluded))
        if scale == context.scale:
            break
        context.rescale(scale)
        start = replace(start, state=outcome.fit.state, is_cold=False, is_near=True)
        excluded = np.zeros_like(excluded)
    return outcome
