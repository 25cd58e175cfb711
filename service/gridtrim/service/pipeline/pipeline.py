"""From a closed frame to its result: the part that a replay and the live service share."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from gridtrim.engine.estimator import Estimator
from gridtrim.engine.problem.estimate import Estimate, Notice
from gridtrim.schemas.estimation import EstimatorSettings
from gridtrim.schemas.operation import Override
from gridtrim.service.intake.buffer import ClosedFrame
from gridtrim.service.model import LoadedModel
from gridtrim.service.pipeline.overrides import OverrideApplier
from gridtrim.service.results.frame_result import FrameResult, ResultInputs

NAMED_RTUS = 5  # more would make the warning too long to read


class Pipeline:
    """An estimator with the steps around it: overrides, calibration and the service's warnings."""

    def __init__(self, model: LoadedModel, settings: EstimatorSettings) -> None:
        self._model, self._settings, self._applier = model, settings, OverrideApplier(model, ())
        self._estimator = Estimator(model.network, model.points, settings)
        self._seq = self._rewinds = 0
        self._follows = False
        self._skewed_since: float | None = None

    def step(
        self, closed: ClosedFrame, overrides: Sequence[Override] = (), added: Sequence[Notice] = ()
    ) -> FrameResult:
        if closed.rewinds != self._rewinds:
            self._rewinds = closed.rewinds
            self.forget()
        if overrides is not self._applier.overrides:
            self._applier = OverrideApplier(self._model, overrides)
        frame, before = closed.frame, self._estimator.saver()
        if curves := self._model.curves:
            frame = curves.applied_to(self._model.points, frame)
        estimate = self._estimator.step(frame := self._applier.applied_to(frame))
        notices = (*self._clock_skew(closed, estimate), *self._applier.notices(estimate), *added)
        if notices:
            estimate = replace(estimate, warnings=estimate.warnings + notices)
        inputs = ResultInputs(
            self._settings, before, self._follows, notices, self._seq, tuple(overrides)
        )
        self._seq, self._follows = self._seq + 1, True
        return FrameResult(self._model, self._seq, frame, estimate, inputs)

    def replay(self, closed: ClosedFrame) -> FrameResult:
        """A step after the work that a live service does in the pause before a frame."""
        self._estimator.wait()
        return self.step(closed)

    def forget(self) -> None:
        """Drop the tracking state."""
        fresh = Estimator(self._model.network, self._model.points, self._settings)
        self._estimator.close()
        self._estimator, self._skewed_since, self._follows = fresh, None, False

    def close(self) -> None:
        self._estimator.close()

    def _clock_skew(self, closed: ClosedFrame, estimate: Estimate) -> list[Notice]:
        if not closed.skew:
            self._skewed_since = None
            return []
        if self._skewed_since is None:
            self._skewed_since = closed.frame.time
        rtus, names = sorted(closed.skew), self._model.points.rtu_names
        clocks = [f"RTU {names[rtu]} is {_offset(closed.skew[rtu])}" for rtu in rtus[:NAMED_RTUS]]
        if len(rtus) > NAMED_RTUS:
            clocks.append(f"and {len(rtus) - NAMED_RTUS} more are off")
        message = f"Clocks differ from the others': {', '.join(clocks)}. Readings are restamped."
        points = self._model.points
        theirs = np.flatnonzero(np.isin(points.rtu, rtus) & points.analog)
        buses = self._model.buses_of(estimate, theirs)
        return [Notice("clock_skew", message, buses, self._skewed_since)]


def _offset(seconds: float) -> str:
    units = (("days", 86_400), ("h", 3_600), ("min", 60))
    unit, size = next(((u, s) for u, s in units if abs(seconds) >= 2 * s), ("s", 1))
    return f"{abs(seconds) / size:.0f} {unit} {'ahead' if seconds > 0 else 'behind'}"
