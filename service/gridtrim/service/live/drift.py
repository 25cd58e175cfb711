"""Detect meters that have drifted: their residual stays biased for minutes."""

import numpy as np

from gridtrim.engine.runtime.arrays import Floats, Ints
from gridtrim.service.model import LoadedModel
from gridtrim.service.results.frame_result import FrameResult
from gridtrim.service.results.rows import Row

SAMPLE_EVERY = 4  # frames; drift is slow, and this runs on the event loop
AVERAGED_SAMPLES = 150  # samples: twenty minutes at the usual scan
# Residuals are clipped, so that an error must last for minutes to count as drift.
MAX_SIGMAS, DRIFT_SIGMAS = 4.0, 1.5
LISTED = 200


class DriftMonitor:
    """A moving average of each meter's residual, in sigma."""

    def __init__(self) -> None:
        self.model: LoadedModel | None = None
        self.bias: Floats = np.zeros(0)
        self._frames = 0

    def record(self, result: FrameResult) -> None:
        self._frames += 1
        if result.model is not self.model:
            self.model, self.bias = result.model, np.zeros(len(result.frame.values))
        if self._frames % SAMPLE_EVERY == 0:
            state = result.estimate.points
            size = state.score.clip(max=MAX_SIGMAS)
            residual = np.copysign(size, state.measured - state.estimated)
            self.bias = self.bias + np.nan_to_num(residual - self.bias) / AVERAGED_SAMPLES

    def drifted(self) -> Ints:
        """The rows of the meters that have drifted, the worst first."""
        rows = np.flatnonzero(abs(self.bias) > DRIFT_SIGMAS)
        return rows[np.argsort(-abs(self.bias[rows]), kind="stable")]

    def view(self) -> Row:
        rows, meters = self.drifted(), []
        if points := self.model and self.model.points:
            for row in rows[:LISTED].tolist():
                rtu = points.rtu_names[points.rtu[row]]
                meters.append({"point": points.name[row], "rtu": rtu, "bias": self.bias[row]})
        return {"total": len(rows), "meters": meters}
