"""One frame, top to bottom."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Self

from gridtrim.engine.measurements.frame import Frame
from gridtrim.engine.measurements.points import Points
from gridtrim.engine.methods.classical import largest_normalised_residual, least_squares
from gridtrim.engine.methods.elemental import refuse_large, whole_lms, whole_lts
from gridtrim.engine.methods.lav.methods import direct_least_absolute_value, least_absolute_value
from gridtrim.engine.methods.limits import within_limits
from gridtrim.engine.methods.lts import least_trimmed_squares
from gridtrim.engine.methods.reweighted import finished, huber, schweppe
from gridtrim.engine.network.model import Network
from gridtrim.engine.parameter_errors.review import estimate_taps, parameters_for_frame
from gridtrim.engine.parameter_errors.window import add_to_window
from gridtrim.engine.problem.estimate import Estimate
from gridtrim.engine.problem.model import GridModel
from gridtrim.engine.problem.outcome import InitialState, SolvedFrame
from gridtrim.engine.problem.parameter_estimates import ParameterEstimates
from gridtrim.engine.problem.prepared import PreparedFrame, prepare_frame
from gridtrim.engine.problem.saved import restore_tracking, save_tracking
from gridtrim.engine.problem.tracking import (
    Tracking,
    TrackingState,
    is_review_due,
    near_changed_parameters,
    resumed,
    start_from,
    track,
)
from gridtrim.engine.reporting.deviations import StandardDeviations
from gridtrim.engine.reporting.doubts import is_sound
from gridtrim.engine.reporting.report import report
from gridtrim.engine.runtime.arrays import Floats, Ints, Mask
from gridtrim.engine.runtime.budget import FrameBudget
from gridtrim.engine.runtime.pool import Pool
from gridtrim.engine.status_errors.line_test import review_lines
from gridtrim.engine.status_errors.review import StatusReview, applied, review_statuses
from gridtrim.schemas.estimation import EstimatorSettings

METHODS = {
    "lts": least_trimmed_squares,
    "wls": least_squares,
    "lnr": largest_normalised_residual,
    "lav": least_absolute_value,
    "lav-direct": direct_least_absolute_value,
    "huber": huber,
    "shgm": schweppe,
    "lms-whole": whole_lms,
    "lts-whole": whole_lts,
}


class Estimator:
    """Follows one grid from frame to frame. Call it from one thread at a time."""

    def __init__(
        self, network: Network, points: Points, settings: EstimatorSettings | None = None
    ) -> None:
        self._model = GridModel(network, points, settings or EstimatorSettings())
        refuse_large(network, points, self._model.settings.method)
        self._model.check()
        self._pool = Pool(self._model.settings.workers)
        self._tracking, self._deviations = Tracking(), StandardDeviations()

    def step(self, frame: Frame) -> Estimate:
        budget = FrameBudget(self._pool, len(frame.values))
        model, previous = self._model, self._tracking.previous
        last, overruled = (previous.last_known, previous.overruled) if previous else (None, None)
        estimates = parameters_for_frame(model, frame, previous)
        prepared = prepare_frame(
            model, frame, self._tracking.prepared, last, overruled, estimates.used
        )
        solved = self._solve(prepared, start_from(model, prepared, previous), budget)
        retry = partial(self._retry, budget)
        if model.settings.method == "lav-direct":
            review = review_lines(model, solved, retry)
        else:
            review = review_statuses(model, solved, retry, previous, is_review_due(previous))
        solved = applied(model, solved, review, retry)
        estimates = estimate_taps(
            model, solved, estimates, previous.parameters if previous else None
        )
        solved = self._retuned(budget, solved, estimates.used)
        budget.charge("topology")
        estimate, trusted = self._report(solved, review, estimates, budget)
        is_broken = estimate.status in ("breakdown", "failed") and not solved.start.is_cold
        if is_broken and not is_sound(model, solved.prepared, solved.outcome):
            start = start_from(model, solved.prepared, previous, cold=True)
            solved = self._solve(solved.prepared, start, budget)
            estimate, trusted = self._report(solved, review, estimates, budget)
        if estimate.status != "failed" and not model.settings.cold:
            estimates = add_to_window(model, estimates, solved, previous)
            previous = track(
                model, solved, review.open_candidates, trusted, estimate, previous, estimates
            )
        self._tracking = Tracking(previous.prepared if previous else prepared, previous)
        return replace(estimate, timing_ms=budget.timing())

    def _solve(
        self, prepared: PreparedFrame, start: InitialState, budget: FrameBudget
    ) -> SolvedFrame:
        budget.charge("topology")
        settings = self._model.settings
        outcome = METHODS[settings.method](prepared.problem, start, settings, budget)
        return SolvedFrame(prepared, start, within_limits(self._model, prepared, outcome))

    def _report(
        self,
        solved: SolvedFrame,
        review: StatusReview,
        estimates: ParameterEstimates,
        budget: FrameBudget,
    ) -> tuple[Estimate, Mask]:
        """Tracking goes on from the attempt as it was, so a finish changes no later verdict."""
        model = self._model
        solved = finished(solved, model.settings, budget)
        estimate, trusted = report(
            model, solved, review, estimates, self._tracking.previous, budget
        )
        if model.settings.deviations:
            estimate = self._deviations.added(estimate, solved, model.network.base_mva)
        return estimate, trusted

    def _retry(
        self, budget: FrameBudget, base: SolvedFrame, toggled: Ints, afresh: Mask
    ) -> SolvedFrame:
        model, old = self._model, base.prepared
        prepared = prepare_frame(
            model, old.frame, old, old.last, old.overruled(toggled), old.parameters
        )
        start = start_from(model, prepared, self._tracking.previous)
        return self._solve(prepared, resumed(start, prepared, base, afresh), budget)

    def _retuned(self, budget: FrameBudget, base: SolvedFrame, parameters: Floats) -> SolvedFrame:
        model, old = self._model, base.prepared
        if parameters is old.parameters:
            return base
        prepared = prepare_frame(model, old.frame, old, old.last, old.overruled(), parameters)
        start = start_from(model, prepared, self._tracking.previous)
        return self._solve(
            prepared,
            resumed(start, prepared, base, near_changed_parameters(prepared, old.parameters)),
            budget,
        )

    @property
    def previous(self) -> TrackingState | None:
        """The last frame that was estimated."""
        return self._tracking.previous

    def save(self) -> bytes:
        """The tracking state. An estimator that restores it goes on exactly as this one would."""
        return self.saver()()

    def saver(self) -> Callable[[], bytes]:
        """Saves the present state, when it is called: at any later time, on any thread."""
        return partial(save_tracking, self._model, self._tracking)

    def restore(self, saved: bytes) -> None:
        self._tracking = restore_tracking(self._model, saved)

    def close(self) -> None:
        self._pool.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
