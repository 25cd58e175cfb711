"""One frame, top to bottom."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Self

from gridtrim.engine.arrays import Floats, Ints, Mask
from gridtrim.engine.diagnosis.deviations import Deviations
from gridtrim.engine.diagnosis.doubts import is_sound
from gridtrim.engine.diagnosis.report import report
from gridtrim.engine.effort import Effort
from gridtrim.engine.estimate import Estimate
from gridtrim.engine.lts.pool import Pool
from gridtrim.engine.metering.frame import Frame
from gridtrim.engine.metering.points import Points
from gridtrim.engine.methods.absolute import direct_least_absolute_value, least_absolute_value
from gridtrim.engine.methods.classical import largest_normalised_residual, least_squares
from gridtrim.engine.methods.elemental import refuse_large, whole_lms, whole_lts
from gridtrim.engine.methods.limits import within_limits
from gridtrim.engine.methods.reweighted import finished, huber, schweppe
from gridtrim.engine.methods.trimmed import least_trimmed_squares
from gridtrim.engine.network.model import Network
from gridtrim.engine.outcome import Attempt, Start
from gridtrim.engine.parameters.memory import Memory
from gridtrim.engine.parameters.review import at_once, before_frame
from gridtrim.engine.parameters.window import with_frame
from gridtrim.engine.saved import restore_tracking, save_tracking
from gridtrim.engine.scene import Model, Scene, set_scene
from gridtrim.engine.switching.lines import review_lines
from gridtrim.engine.switching.review import Review, applied, review_statuses
from gridtrim.engine.tracking import (
    Past,
    Tracking,
    is_review_due,
    resumed,
    retuned,
    start_from,
    track,
)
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
        self._model = Model(network, points, settings or EstimatorSettings())
        refuse_large(network, points, self._model.settings.method)
        self._model.check()
        self._pool = Pool(self._model.settings.workers)
        self._tracking, self._deviations = Tracking(), Deviations()

    def step(self, frame: Frame) -> Estimate:
        effort = Effort(self._pool, len(frame.values))
        model, past = self._model, self._tracking.past
        last, overruled = (past.last_known, past.overruled) if past else (None, None)
        memory = before_frame(model, frame, past)
        scene = set_scene(model, frame, self._tracking.scene, last, overruled, memory.used)
        attempt = self._solve(scene, start_from(model, scene, past), effort)
        retry = partial(self._retry, effort)
        if model.settings.method == "lav-direct":
            review = review_lines(model, attempt, retry)
        else:
            review = review_statuses(model, attempt, retry, past, is_review_due(past))
        attempt = applied(model, attempt, review, retry)
        memory = at_once(model, attempt, memory, past.parameters if past else None)
        attempt = self._retuned(effort, attempt, memory.used)
        effort.charge("topology")
        estimate, trusted = self._report(attempt, review, memory, effort)
        is_broken = estimate.status in ("breakdown", "failed") and not attempt.start.is_cold
        if is_broken and not is_sound(model, attempt.scene, attempt.outcome):
            start = start_from(model, attempt.scene, past, cold=True)
            attempt = self._solve(attempt.scene, start, effort)
            estimate, trusted = self._report(attempt, review, memory, effort)
        if estimate.status != "failed" and not model.settings.cold:
            memory = with_frame(model, memory, attempt, past)
            past = track(model, attempt, review.open_moves, trusted, estimate, past, memory)
        self._tracking = Tracking(past.scene if past else scene, past)
        return replace(estimate, timing_ms=effort.timing())

    def _solve(self, scene: Scene, start: Start, effort: Effort) -> Attempt:
        effort.charge("topology")
        settings = self._model.settings
        outcome = METHODS[settings.method](scene.problem, start, settings, effort)
        return Attempt(scene, start, within_limits(self._model, scene, outcome))

    def _report(
        self, attempt: Attempt, review: Review, memory: Memory, effort: Effort
    ) -> tuple[Estimate, Mask]:
        """Tracking goes on from the attempt as it was, so a finish changes no later verdict."""
        model = self._model
        attempt = finished(attempt, model.settings, effort)
        estimate, trusted = report(model, attempt, review, memory, self._tracking.past, effort)
        if model.settings.deviations:
            estimate = self._deviations.added(estimate, attempt, model.network.base_mva)
        return estimate, trusted

    def _retry(self, effort: Effort, base: Attempt, toggled: Ints, afresh: Mask) -> Attempt:
        model, old = self._model, base.scene
        scene = set_scene(model, old.frame, old, old.last, old.overruled(toggled), old.parameters)
        start = start_from(model, scene, self._tracking.past)
        return self._solve(scene, resumed(start, scene, base, afresh), effort)

    def _retuned(self, effort: Effort, base: Attempt, parameters: Floats) -> Attempt:
        model, old = self._model, base.scene
        if parameters is old.parameters:
            return base
        scene = set_scene(model, old.frame, old, old.last, old.overruled(), parameters)
        start = start_from(model, scene, self._tracking.past)
        return self._solve(
            scene, resumed(start, scene, base, retuned(scene, old.parameters)), effort
        )

    @property
    def past(self) -> Past | None:
        """The last frame that was estimated."""
        return self._tracking.past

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
