"""Meters that are a few per cent off all the time, and now and then grossly wrong."""

from dataclasses import replace

import numpy as np

from gridtrim.engine.measurements.points import Kind, Points
from gridtrim.engine.runtime.arrays import Floats, Mask
from gridtrim.engine.simulation.faults.fault import GROSS_SIGMAS
from gridtrim.engine.simulation.simulator import DECIMALS, Scan

MAX_GAIN_ERROR = 0.05
MAX_OFFSET = 3.0  # sigmas, on a power meter
CURVED_SHARE = 0.3  # of the power meters
MAX_CURVATURE = 0.02  # of the reading, at its usual size
USUAL_SIGMAS = 100.0  # a large reading's usual size


class Miscalibration:
    """Each meter's offset, gain and curvature. The seed decides them, so they last across days."""

    def __init__(
        self, points: Points, seed: int, share: float, spared: Mask, gross: float, day: int
    ) -> None:
        draws = np.random.default_rng([seed, 1]).uniform(-1, 1, (5, len(points.name)))
        self._points, self._gross, self._rng = points, gross, np.random.default_rng([seed, 2, day])
        is_power = (points.kind < Kind.STATUS) & (points.kind != Kind.VM)
        self.is_off: Mask = (points.kind < Kind.STATUS) & ~spared & (abs(draws[0]) < share)
        self._offset = draws[1] * MAX_OFFSET * points.sigma * is_power
        self._gain = draws[2] * MAX_GAIN_ERROR
        is_curved = is_power & (abs(draws[3]) < CURVED_SHARE)
        self._curvature = draws[4] * MAX_CURVATURE * is_curved / (USUAL_SIGMAS * points.sigma)

    def error(self, exact: Floats) -> Floats:
        gain = self._gain + self._curvature * exact
        return np.asarray(self.is_off * (self._offset + exact * gain))

    def applied_to(self, scan: Scan) -> Scan:
        points, rng = self._points, self._rng
        bad = points.analog & (rng.random(len(points.name)) < self._gross)
        gross = bad * rng.choice([-1, 1], len(bad)) * rng.uniform(*GROSS_SIGMAS, len(bad))
        values = (scan.frame.values + self.error(scan.exact) + gross * points.sigma).round(DECIMALS)
        return replace(scan, frame=replace(scan.frame, values=values), bad=scan.bad | bad)
