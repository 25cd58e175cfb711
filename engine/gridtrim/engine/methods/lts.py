"""The lts method: the jump test, the subsystems, and the pockets, which settle the verdicts."""

from dataclasses import replace

import numpy as np

from gridtrim.engine.baddata.context import FitContext
from gridtrim.engine.baddata.pockets.rounds import PocketSearch
from gridtrim.engine.baddata.subsystems.stage import subsystem_stage
from gridtrim.engine.problem.estimate import Stage
from gridtrim.engine.problem.gauss_newton import MOST_STEPS, is_stale, largest, residuals_at
from gridtrim.engine.problem.history import lone_jumps
from gridtrim.engine.problem.least_squares import Fit, Problem
from gridtrim.engine.problem.noise_scale import judged_scale, next_scale, robust_scale
from gridtrim.engine.problem.outcome import Doubt, InitialState, Outcome, plain_outcome
from gridtrim.engine.problem.robust_start import robust_state
from gridtrim.engine.problem.thresholds import (
    CLEARLY_NOISY,
    FEW_GROSS,
    FIRST_STEPS,
    FITS_BADLY,
    GROSS_SCALES,
    HOPELESS,
    HOPELESS_SIGMAS,
    LARGE_JUMP,
    LARGEST_POCKETS,
    MANY_JUMPED,
    MILD,
    MOST_MOVES,
    MOST_SCALES,
    NONLINEAR,
    SMEAR_HOPS,
    VERY_LARGE_JUMP,
)
from gridtrim.engine.runtime.arrays import Floats, Mask, same
from gridtrim.engine.runtime.budget import FrameBudget, Work
from gridtrim.schemas.estimation import EstimatorSettings


def _noise_at(problem: Problem, state: Floats) -> float:
    """A first look at the noise scale, which saves rejecting a fifth of the meters to learn it."""
    size = abs(residuals_at(problem, state) / problem.sigma) * (
        problem.shows_noise() & ~problem.layout.is_zero
    )
    shown = robust_scale(size)
    return (
        shown if shown > CLEARLY_NOISY and np.mean(size > GROSS_SCALES * shown) < FEW_GROSS else 1.0
    )


def _scale_shown(problem: Problem, fit: Fit, present: float) -> float:
    """Forecasts and guesses are no evidence of the meters' noise."""
    if not problem.observability.pseudo.any():
        return next_scale(present, robust_scale(fit.normalised), problem.freedom(fit.excluded))
    rows = problem.shows_noise()
    freedom = (1 - problem.weight * fit.factored.variance).sum(where=rows & ~fit.excluded)
    return next_scale(present, robust_scale(fit.normalised * rows), int(freedom))


def _subsystem_fit(
    context: FitContext,
    state: Floats,
    excluded: Mask,
    suspect: Mask | None,
    ready: Fit | None = None,
) -> tuple[Fit, Mask]:
    """Search the subsystems and fit without their outliers, again if the state moves far.

    Also gives the rows on which the subsystems disagree. `ready` is the fit to use if they reject
    nothing new.
    """
    problem, conflicting = context.problem, np.zeros_like(excluded)
    for _ in range(MOST_MOVES):
        bad = excluded
        if "subsystems" not in context.without and (suspect is None or suspect.any()):
            verdicts = subsystem_stage(context, state, excluded, suspect)
            bad, conflicting = excluded | verdicts.bad, verdicts.conflicting
            context.found_by[verdicts.bad] = Stage.SUBSYSTEM
        if ready is not None and same(bad, excluded):
            return ready, conflicting
        linear, ready = context.linear(bad, state), None
        fit = context.ac_fit_if_safe(linear)
        nonlinearity = largest(fit.residual - linear.residual, context.noise, problem.tested)
        if nonlinearity < NONLINEAR or not fit.converged:
            break
        state = fit.state
    return fit, conflicting


def jump_prefilter(
    context: FitContext, start: InitialState, excluded: Mask
) -> tuple[Mask, Mask] | None:
    """Meters that have jumped while their neighbours did not, and the suspects that are left.

    The former are left out from the start, which saves a search of their subsystems. The pockets
    bring back any that prove good.
    """
    problem, meters, jump = context.problem, context.problem.meters, context.evidence.jump
    if (
        not start.is_near
        or "jumps" in context.without
        or not np.count_nonzero((abs(jump) > VERY_LARGE_JUMP) & problem.tested & ~excluded)
    ):
        return None
    fit = context.linear(excluded, start.state)
    lone = lone_jumps(jump, fit.normalised / context.scale, fit.factored.variance, problem.sigma)
    lone &= ~(excluded | problem.layout.is_zero)
    if not lone.any() or _many_jumped(context):
        return None
    smeared = problem.topology.near(meters.bus[lone], SMEAR_HOPS)[meters.bus] & ~(
        abs(jump) > LARGE_JUMP
    )
    return lone, context.suspects(fit) & ~lone & ~smeared


def _many_jumped(context: FitContext) -> bool:
    return bool(np.isnan(context.evidence.jump).mean() < 1 - MANY_JUMPED)


def _is_better_start(context: FitContext, start: InitialState, fit: Fit, suspect: Mask) -> bool:
    """Whether this fit, errors and all, is a better place to linearise than the last estimate."""
    if not start.is_near:
        return not context.has_extreme_error(fit)
    is_mild = abs(fit.normalised[suspect]).max() < MILD * context.scale
    return bool(is_mild and is_stale(context.problem, fit.factored, start.state))


def _readmitted(context: FitContext, fit: Fit, retested: Mask) -> Fit:
    """With those of these outliers that fit the changed model. If it is not sound, with all."""
    if fit.converged and not context.has_extreme_error(fit):
        limit = np.minimum(context.evidence.penalty, FITS_BADLY**2) * context.scale**2
        retested = retested & (fit.normalised**2 < limit)
    if not (fit.excluded & retested).any():
        return fit
    if not fit.converged:
        return replace(fit, excluded=fit.excluded & ~retested)
    return context.converged(fit.excluded & ~retested, fit.state, FIRST_STEPS)


def _first_fit(context: FitContext, start: InitialState, excluded: Mask) -> tuple[Fit, Mask | None]:
    """The fit that the pockets start from, and the rows on which the subsystems disagree.

    It gives no such rows if the frame is hopeless.
    """
    problem, budget, state = context.problem, context.budget, start.state
    suspect = ready = None
    if start.retested is None and (prefiltered := jump_prefilter(context, start, excluded)):
        context.found_by[prefiltered[0]] = Stage.JUMP
        return _subsystem_fit(context, state, excluded | prefiltered[0], prefiltered[1])
    if not start.is_cold:
        fit = context.converged(excluded, state, FIRST_STEPS)
        if start.retested is not None:
            fit = _readmitted(context, fit, start.retested[problem.meters.bus])
            excluded = fit.excluded
        suspect = context.suspects(fit) if fit.converged else None
        if suspect is not None and not np.count_nonzero(suspect):
            return fit, suspect
        if suspect is not None and _is_better_start(context, start, fit, suspect):
            return _subsystem_fit(context, fit.state, excluded, suspect, fit)
        if (
            suspect is not None
            and start.factored
            and fit.factored.jacobian is start.factored.jacobian
        ):
            ready = fit
    if not start.is_near or _many_jumped(context):
        state, steps = robust_state(
            problem, excluded, state, start.is_cold, context.steps(MOST_STEPS)
        )
        budget.spend(Work.FACTOR, steps)
        budget.iterations, ready = budget.iterations + steps, None
        budget.charge("solve")
        if start.is_cold and context.learns_scale:
            context.rescale(max(context.scale, _noise_at(problem, state)))
        is_meter = problem.tested & ~problem.layout.is_zero
        off = is_meter & (abs(residuals_at(problem, state)) > HOPELESS_SIGMAS * context.noise)
        if np.count_nonzero(off) > max(HOPELESS * np.count_nonzero(is_meter), LARGEST_POCKETS):
            return context.converged(excluded | off, state, FIRST_STEPS), None
    return _subsystem_fit(context, state, excluded, suspect, ready)


def _without_pockets(context: FitContext, fit: Fit, conflicting: Mask) -> Outcome:
    """End as the thesis does: meters that fit come back, and conflicts stay in doubt."""
    cutoff = np.sqrt(context.evidence.penalty) * context.scale
    fit = context.converged(fit.excluded, fit.state)
    fit = context.converged(
        fit.excluded & (abs(fit.normalised) > FITS_BADLY * context.scale), fit.state
    )
    left = np.flatnonzero((abs(fit.normalised) > cutoff) & ~fit.excluded)
    disputed = np.flatnonzero(conflicting)[:, None]
    doubts = [Doubt(int(rows[0]), rows, rows[:0], rows) for rows in disputed]
    return replace(
        plain_outcome(fit, doubts),
        unresolved=left,
        found_by=context.found_by,
        shown_scale=context.scale,
    )


def least_trimmed_squares(
    settings: EstimatorSettings, problem: Problem, start: InitialState, budget: FrameBudget
) -> Outcome:
    context = FitContext(problem, start, settings, budget)
    excluded, shown = context.excluded, start.shown_scale
    for passes in range(MOST_SCALES):
        fit, conflicting = _first_fit(context, start, excluded)
        if conflicting is None:
            return replace(plain_outcome(fit, []), is_hopeless=True, shown_scale=shown)
        if "pockets" in settings.without:
            return _without_pockets(context, fit, conflicting)
        outcome = PocketSearch(context, fit).run()
        shown = shown if judged_scale(shown) == context.scale else context.scale
        is_last = (
            passes == MOST_SCALES - 1 or not outcome.fit.converged or len(outcome.unsearched) > 0
        )
        if start.is_settling or settings.noise_scale or is_last:
            break
        shown = _scale_shown(problem, outcome.fit, shown)
        if judged_scale(shown) == context.scale:
            break
        context.rescale(judged_scale(shown))
        start = replace(start, state=outcome.fit.state, is_cold=False, is_near=True, retested=None)
        context.start = replace(context.start, base=None)
        excluded = np.zeros_like(excluded)
    return outcome if shown == outcome.shown_scale else replace(outcome, shown_scale=shown)
