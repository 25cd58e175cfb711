"""The errors of meters that have no planted fault: noise, a steady bias, and chronic errors."""

import numpy as np
from numpy.random import Generator

from gridtrim.engine.measurements.points import Points
from gridtrim.engine.runtime.arrays import Floats
from gridtrim.engine.simulation.faults.fault import GROSS_SIGMAS

# On a SCADA feed, the share of a meter's error variance that is the same in every scan. Most of
# it comes from the instrument transformers, whose ratio and phase errors do not change.
STEADY_SHARE = 0.9
# Sigmas that come from an accuracy class are about three times the real error.
CAUTIOUS_NOISE = 0.3


class MeterErrors:
    """Each meter's present error, in its unit. A status and a tap position have none.

    `noise` is the real error over what the sigmas claim. `steady` is the share of its variance
    that is bias, and `chronic` the share of the meters that are grossly wrong for good.
    """

    def __init__(
        self, points: Points, noise: float, steady: float, chronic: float, rng: Generator
    ) -> None:
        is_meter = points.is_meter
        spread = noise * points.sigma * is_meter
        self._bias = np.sqrt(steady) * spread * rng.standard_normal(len(spread))
        self._scatter = np.sqrt(1 - steady) * spread
        bad = rng.permutation(np.flatnonzero(is_meter))[: round(chronic * is_meter.sum())]
        sigmas = rng.uniform(*GROSS_SIGMAS, len(bad)) * rng.choice((-1, 1), len(bad))
        self.chronic: Floats = np.zeros(len(spread))
        self.chronic[bad] = sigmas * points.sigma[bad]
        self.ordinary: Floats = self._bias

    def draw(self, rng: Generator) -> None:
        """Take the next scan's noise."""
        self.ordinary = self._bias + self._scatter * rng.standard_normal(len(self._bias))
