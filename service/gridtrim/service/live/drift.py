"""Notice the meters whose residual leans one way for long: each has drifted from its curve."""

import numpy as np

from gridtrim.engine.runtime.arrays import Floats, Ints
from gridtrim.service.model import Model
from gridtrim.service.publication import Publication
from gridtrim.service.rows import Row

EVERY = 4  # frames; drift is slow, and this runs on the event loop
MEMORY = 150  # samples: twenty minutes at the usual scan
# A residual counts as at most so many sigmas, so an error must last minutes to pass for drift.
CLIPPED, DRIFTED = 4.0, 1.5
LISTED = 200


class Drift:
    def __init__(self) -> None:
        self.model: Model | None = None
        self.bias: Floats = np.zeros(0)
        self._frames = 0

    def record(self, publication: Publication) -> None:
        self._frames += 1
        if publication.model is not self.model:
            self.model, self.bias = publication.model, np.zeros(len(publication.frame.values))
        if self._frames % EVERY == 0:
            state = publication.estimate.points
            residual = np.copysign(state.score.clip(max=CLIPPED), state.measured - state.estimated)
            self.bias = self.bias + np.nan_to_num(residual - self.bias) / MEMORY

    def drifted(self) -> Ints:
        """The worst first."""
        rows = np.flatnonzero(abs(self.bias) > DRIFTED)
        return rows[np.argsort(-abs(self.bias[rows]), kind="stable")]

    def view(self) -> Row:
        rows, meters = self.drifted(), []
        if points := self.model and self.model.points:
            meters = [
                {
                    "point": points.name[k],
                    "rtu": points.rtu_names[points.rtu[k]],
                    "bias": self.bias[k],
                }
                for k in rows[:LISTED].tolist()
            ]
        return {"total": len(rows), "meters": meters}
