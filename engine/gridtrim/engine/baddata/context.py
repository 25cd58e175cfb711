"""What the stages of one frame's search share: penalties, the noise scale and the last factor."""

import numpy as np

from gridtrim.engine.problem.estimate import Stage
from gridtrim.engine.problem.gauss_newton import MOST_STEPS, converge, is_stale, largest, linear_fit
from gridtrim.engine.problem.history import gather_evidence, held_outliers
from gridtrim.engine.problem.least_squares import Fit, Problem, QrJacobian
from gridtrim.engine.problem.outcome import InitialState
from gridtrim.engine.problem.penalties import base_penalties
from gridtrim.engine.problem.thresholds import ERROR_DRIFT, EXTREME_ERROR, FEWEST_STEPS
from gridtrim.engine.runtime.arrays import Floats, Mask, rows_of
from gridtrim.engine.runtime.budget import FrameBudget, Work
from gridtrim.schemas.estimation import EstimatorSettings


class FitContext:
    """A frame's problem, with its penalties and noise scale. It makes the fits and counts them."""

    def __init__(
        self,
        problem: Problem,
        start: InitialState,
        settings: EstimatorSettings,
        budget: FrameBudget,
    ) -> None:
        self.problem, self.history = problem, start.history
        self.without, self.budget = settings.without, budget
        budget.set_size(len(problem.value), problem.spread)
        self.learns_scale = settings.noise_scale is None
        scale, bus = start.scale, problem.meters.bus
        self.start = start
        self.factored = start.factored  # the latest, for the next fit to reuse
        self.excluded = self._held_outliers(start)
        self.penalty, self._jump_penalty = base_penalties(
            len(bus), int(np.count_nonzero(self.excluded))
        )
        found_by = start.base.found_by if start.base else None
        self.found_by = (
            np.full(len(bus), int(Stage.POCKET)) if found_by is None else found_by.copy()
        )
        self.clean_penalty = base_penalties(len(bus), 0)[0]
        self.rescale(scale)

    def _held_outliers(self, start: InitialState) -> Mask:
        """The last frame's outliers, less those that a jump calls to be tested again.

        An outlier near a jump stays if its error has not changed.
        """
        problem, history = self.problem, self.history
        held, bus = history.excluded & problem.tested, problem.meters.bus
        if start.is_resumed or not np.count_nonzero(held):
            return held
        noise, incidence = problem.sigma * start.scale, problem.topology.incidence
        kept = held_outliers(history, problem.value, noise, problem.tested, bus, incidence)
        if start.is_near and 0 < len(rows := rows_of(held & ~kept)) < np.count_nonzero(held) / 2:
            error, was = self.linear(held, start.state).residual[rows], history.settled[rows]
            kept[rows] = abs(error - was) < ERROR_DRIFT * abs(was)
        return kept

    def linear(self, excluded: Mask, state: Floats) -> Fit:
        return self._counted(linear_fit(self.problem, excluded, state, self.factored))

    def converged(self, excluded: Mask, state: Floats, most_steps: int = MOST_STEPS) -> Fit:
        known = self.start.quantities if state is self.start.state else None
        fit = converge(
            self.problem,
            excluded,
            state,
            self.factored,
            most_steps=self.steps(most_steps),
            known=known,
        )
        return self._counted(fit)

    def continued(self, excluded: Mask, last: Fit) -> Fit:
        return self._counted(
            converge(
                self.problem,
                excluded,
                last.state,
                self.factored,
                most_steps=self.steps(MOST_STEPS),
                after=last,
            )
        )

    def steps(self, most: int) -> int:
        """As many as the budget allows. A few always are, or there would be no estimate."""
        return min(most, max(self.budget.affords(Work.FACTOR) // 2, FEWEST_STEPS))

    def _counted(self, fit: Fit) -> Fit:
        self.factored = fit.factored
        self.budget.iterations += fit.iterations
        self.budget.spend(Work.STEP, fit.iterations + 1)
        work = Work.QR if isinstance(fit.factored, QrJacobian) else Work.FACTOR
        self.budget.spend(work, fit.factors + bool(fit.factors))  # with the variances
        self.budget.charge("solve")
        return fit

    def rescale(self, scale: float) -> None:
        self.scale, self.noise = scale, self.problem.sigma * scale
        self.evidence, self.stuck = gather_evidence(
            self.problem, self.history, self.noise, self.penalty, self._jump_penalty
        )
        if "causes" in self.without:
            self.evidence.reading[:] = np.nan

    def update_penalties(self, excluded: Mask) -> None:
        """The more bad meters have been found, the likelier another is."""
        penalty, jump_penalty = base_penalties(len(excluded), int(np.count_nonzero(excluded)))
        if abs(penalty - self.penalty) + abs(jump_penalty - self._jump_penalty) > 1:
            self.penalty, self._jump_penalty = penalty, jump_penalty
            self.rescale(self.scale)

    def in_focus(self, rows: Mask) -> Mask:
        focus = self.start.focus
        return rows if focus is None else rows & focus[self.problem.meters.bus]

    def has_extreme_error(self, fit: Fit) -> bool:
        return bool(np.any((abs(fit.normalised) > EXTREME_ERROR * self.scale) & ~fit.excluded))

    def suspects(self, fit: Fit) -> Mask:
        suspect: Mask = fit.normalised**2 > self.evidence.penalty * self.scale**2
        return suspect & ~fit.excluded

    def ac_fit_if_safe(self, linear: Fit) -> Fit:
        """The AC fit, unless the linear one shows an extreme error or calls for an extreme step."""
        far = largest(linear.moved, self.problem.sigma, self.problem.tested) > EXTREME_ERROR
        if far or self.has_extreme_error(linear) or self._would_stray(linear):
            return linear
        return self.continued(linear.excluded, linear)

    def _would_stray(self, linear: Fit) -> bool:
        """Whether errors that are still in the fit might pull it away from a good Jacobian."""
        if linear.step is None or not (self.start.is_near and self.suspects(linear).any()):
            return False
        return is_stale(self.problem, linear.factored, linear.state + linear.step)

    def refit(self, excluded: Mask, last: Fit) -> Fit:
        """The fit with other outliers. After a few mild changes it goes straight to the AC fit."""
        rows = rows_of(excluded != last.excluded)
        shown = abs(last.normalised[rows]).sum() + abs(last.residual[rows] / self.noise[rows]).sum()
        if last.converged and shown < EXTREME_ERROR:
            return self.continued(excluded, last)
        return self.ac_fit_if_safe(self.linear(excluded, last.state))
