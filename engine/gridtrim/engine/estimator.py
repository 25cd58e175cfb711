"""One frame, top to bottom."""

from dataclasses import replace
from typing import Self

from gridtrim.engine.diagnosis.doubts import is_sound
from gridtrim.engine.diagnosis.report import report
from gridtrim.engine.estimate import Estimate
from gridtrim.engine.lts.pool import Pool
from gridtrim.engine.metering.frame import Frame
from gridtrim.engine.metering.points import Points
from gridtrim.engine.methods.classical import largest_normalised_residual, least_squares
from gridtrim.engine.methods.trimmed import least_trimmed_squares
from gridtrim.engine.network.model import Network
from gridtrim.engine.outcome import Outcome, Start
from gridtrim.engine.saved import restore_tracking, save_tracking
from gridtrim.engine.scene import Model, Scene, set_scene
from gridtrim.engine.stopwatch import Stopwatch
from gridtrim.engine.tracking import Tracking, start_from, track
from gridtrim.schemas.estimation import EstimatorSettings


class Estimator:
    """Follows one grid from frame to frame. Call it from one thread at a time."""

    def __init__(
        self, network: Network, points: Points, settings: EstimatorSettings | None = None
    ) -> None:
        self._model = Model(network, points, settings or EstimatorSettings())
        self._pool = Pool(self._model.settings.workers)
        self._tracking = Tracking()

    def step(self, frame: Frame) -> Estimate:
        model, watch, past = self._model, Stopwatch(), self._tracking.past
        scene = set_scene(model, frame, self._tracking.scene, past.last_known if past else None)
        start = start_from(model, scene, past)
        watch.charge("topology")
        outcome = self._solve(scene, start, watch)
        if not start.is_cold and not is_sound(model, scene, outcome):
            start = start_from(model, scene, past, cold=True)
            outcome = self._solve(scene, start, watch)
        estimate, trusted = report(model, scene, start, outcome, past, watch)
        if estimate.status != "failed" and not model.settings.cold:
            past = track(model, scene, start, outcome, trusted, estimate, past)
        self._tracking = Tracking(scene, past)
        return replace(estimate, timing_ms=watch.timing())

    def _solve(self, scene: Scene, start: Start, watch: Stopwatch) -> Outcome:
        settings = self._model.settings
        if settings.method == "lts":
            return least_trimmed_squares(scene.problem, start, settings.without, self._pool, watch)
        method = least_squares if settings.method == "wls" else largest_normalised_residual
        outcome = method(scene.problem, start)
        watch.charge("solve")
        return outcome

    def save(self) -> bytes:
        """The tracking state. An estimator that restores it goes on exactly as this one would."""
        return save_tracking(self._model, self._tracking)

    def restore(self, saved: bytes) -> None:
        self._tracking = restore_tracking(self._model, saved)

    def close(self) -> None:
        self._pool.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
