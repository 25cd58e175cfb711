"""Correct readings by their curves."""

from dataclasses import dataclass, replace

import numpy as np

from gridtrim.engine.measurements.frame import Frame, Quality
from gridtrim.engine.measurements.points import Points
from gridtrim.engine.runtime.arrays import Floats, Ints
from gridtrim.schemas.calibration import Curve

REACH = 0.5  # of its range, and at least ...
REACH_SIGMAS = 10.0  # ... this far, a curve is followed beyond that range


@dataclass(frozen=True)
class Curves:
    """Only those that change a reading."""

    rows: Ints
    terms: Floats  # (3, curves): a, b - 1, c
    low: Floats  # as far as each is followed
    high: Floats

    def content(self) -> bytes:
        return np.vstack([self.rows, self.terms, self.low, self.high]).tobytes()

    def correction(self, readings: Floats) -> Floats:
        """Beyond its reach a curve's last correction stays, or fades towards a zero reading."""
        within = readings.clip(self.low, self.high)
        a, b, c = self.terms
        with np.errstate(divide="ignore", invalid="ignore"):
            share = np.where(within == readings, 1.0, np.clip(readings / within, 0, 1))
        return np.asarray((a + within * (b + c * within)) * share)

    def applied_to(self, points: Points, frame: Frame) -> Frame:
        """A reading beyond the reach is `suspect`, if its correction there is more than noise."""
        rows, values, quality = self.rows, frame.values.copy(), frame.quality.copy()
        with np.errstate(over="ignore", invalid="ignore"):
            readings = values[rows] * points.scale[rows] + points.offset[rows]
            correction = self.correction(readings)
            values[rows] += correction / points.scale[rows]
        beyond = (readings < self.low) | (readings > self.high)
        doubted = rows[beyond & (abs(correction) > points.sigma[rows])]
        quality[doubted] = np.maximum(quality[doubted], Quality.SUSPECT)
        return replace(frame, values=values, quality=quality, raw=frame)


def curves_of(points: Points, curves: list[Curve], rows: list[int]) -> Curves:
    table = np.array([(k.a, k.b - 1, k.c, k.low, k.high) for k in curves]).reshape(-1, 5).T
    used = table[:3].any(axis=0)
    at, (low, high) = np.array(rows, np.int64)[used], table[3:, used]
    reach = np.maximum(REACH * (high - low), REACH_SIGMAS * points.sigma[at])
    return Curves(at, table[:3, used], low - reach, high + reach)
