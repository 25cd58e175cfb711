"""A frame's analogs as the per-unit readings of the rows."""

from typing import NamedTuple

import numpy as np

from gridtrim.engine.measurements.frame import Frame, Quality
from gridtrim.engine.measurements.meters import Meters, Terms
from gridtrim.engine.measurements.points import Points
from gridtrim.engine.runtime.arrays import Floats, Ints, Mask
from gridtrim.engine.runtime.jit import in_place

DISTRUST = 10.0  # times the sigma, for a suspect or substituted value
SIGMA_STEP = 1.1  # a sigma that follows its reading moves by this factor, so weights seldom change
LEAST_VOLTS_PU = 0.5  # no live bus is this low
LIMIT_SIGMAS = 10.0  # noise may carry a reading this far past its physical limit


class Readings(NamedTuple):
    """Each row's value and sigma in one frame, in per unit."""

    value: Floats  # NaN where a point is missing; 0 for a row that has no points
    sigma: Floats
    sampled: Floats  # the oldest of its points
    impossible: Mask  # no live bus can give it (Monticelli 2000, section III)


@in_place
def _apply_quality(analog: Mask, quality: Ints, values: Floats, sigmas: Floats) -> None:
    for k, value in enumerate(values):
        lost = quality[k] == Quality.INVALID.value and analog[k]
        values[k] = np.nan if lost or np.isinf(value) else value
        sigmas[k] *= 1.0 if quality[k] == Quality.GOOD.value else DISTRUST


def point_values(points: Points, frame: Frame) -> tuple[Floats, Floats]:
    """Each point's value and sigma, in its own unit."""
    values, sigmas = points.scaled(frame.values), points.sigma.copy()
    if len(at := points.proportional):
        times = np.fmax(points.sigma_share[at] * abs(values[at]) / sigmas[at], 1.0)
        sigmas[at] *= SIGMA_STEP ** np.round(np.log(times.clip(max=1e6)) / np.log(SIGMA_STEP))
    if points.deadband.any():  # the value lies anywhere within the band
        sigmas = np.sqrt(sigmas**2 + points.deadband**2 / 3)
    _apply_quality(points.analog, frame.quality.astype(np.int64, copy=False), values, sigmas)
    return values, sigmas


@in_place
def _add_up(
    terms: Terms,
    values: Floats,
    sigmas: Floats,
    sampled: Floats,
    is_voltage: Mask,
    limit: Floats,
    out: Readings,
) -> None:
    for row in range(len(limit)):
        value, variance, oldest = 0.0, 0.0, np.inf
        for k in range(terms.start[row], terms.start[row + 1]):
            point = terms.point[k]
            value += terms.factor[k] * values[point]
            variance += (terms.factor[k] * sigmas[point]) ** 2
            oldest = min(oldest, sampled[point])
        out.value[row], out.sampled[row] = value, oldest
        if variance > 0:
            out.sigma[row] = np.sqrt(variance)
        if is_voltage[row]:
            out.impossible[row] = variance > 0 and (value < LEAST_VOLTS_PU or value > limit[row])
        else:
            out.impossible[row] = abs(value) > limit[row] + LIMIT_SIGMAS * out.sigma[row]


def read(meters: Meters, values: Floats, sigmas: Floats, sampled: Floats) -> Readings:
    count, sampled = len(meters.sigma), sampled.astype(np.float64, copy=False)
    out = Readings(np.empty(count), meters.sigma.copy(), np.empty(count), np.empty(count, bool))
    _add_up(meters.terms, values, sigmas, sampled, meters.is_voltage, meters.limit, out)
    return out
