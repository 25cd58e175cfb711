"""Correct readings with their calibration curves."""

from dataclasses import dataclass, replace

import numpy as np

from gridtrim.engine.measurements.frame import Frame, Quality
from gridtrim.engine.measurements.points import Points
from gridtrim.engine.runtime.arrays import Floats, Ints
from gridtrim.schemas.calibration import Curve

# A curve is extrapolated by this share of its data's range, and by at least so many sigmas.
EXTRAPOLATION, EXTRAPOLATION_SIGMAS = 0.5, 10.0


@dataclass(frozen=True)
class Curves:
    """The calibration curves that change a reading, as arrays, with the row of each one's point."""

    rows: Ints
    terms: Floats  # (3, curves): a, b - 1, c
    low: Floats  # the range in which each applies, with its extrapolation
    high: Floats

    def content(self) -> bytes:
        return np.vstack([self.rows, self.terms, self.low, self.high]).tobytes()

    def correction(self, readings: Floats) -> Floats:
        """Outside a curve's range its last correction holds, or shrinks towards a zero reading."""
        within = readings.clip(self.low, self.high)
        a, b, c = self.terms
        with np.errstate(divide="ignore", invalid="ignore"):
            share = np.where(within == readings, 1.0, np.clip(readings / within, 0, 1))
        return np.asarray((a + within * (b + c * within)) * share)

    def applied_to(self, points: Points, frame: Frame) -> Frame:
        """The corrected frame. Out of range, a correction above sigma makes a reading suspect."""
        rows, values, quality = self.rows, frame.values.copy(), frame.quality.copy()
        with np.errstate(over="ignore", invalid="ignore"):
            readings = points.scaled(values[rows], rows)
            correction = self.correction(readings)
            values[rows] += correction / points.scale[rows]
        beyond = (readings < self.low) | (readings > self.high)
        suspect = rows[beyond & (abs(correction) > points.sigma[rows])]
        quality[suspect] = np.maximum(quality[suspect], Quality.SUSPECT)
        return replace(frame, values=values, quality=quality, raw=frame)


def curves_of(points: Points, curves: list[Curve], rows: list[int]) -> Curves:
    table = np.array([(k.a, k.b - 1, k.c, k.low, k.high) for k in curves]).reshape(-1, 5).T
    used = table[:3].any(axis=0)
    at, (low, high) = np.array(rows, np.int64)[used], table[3:, used]
    margin = np.maximum(EXTRAPOLATION * (high - low), EXTRAPOLATION_SIGMAS * points.sigma[at])
    return Curves(at, table[:3, used], low - margin, high + margin)
