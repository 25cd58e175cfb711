"""A frame's analogs as the per-unit readings of the rows."""

from typing import NamedTuple

import numpy as np

from gridtrim.engine.arrays import Floats, Mask
from gridtrim.engine.jit import kernel
from gridtrim.engine.metering.frame import Frame, Quality
from gridtrim.engine.metering.meters import Meters, Terms
from gridtrim.engine.metering.points import Points

DISTRUST = 10.0  # times the sigma, for a suspect or substituted value
LEAST_VOLTS_PU = 0.5  # no live bus is this low
LIMIT_SIGMAS = 10.0  # noise may carry a reading this far past its physical limit


class Readings(NamedTuple):
    value: Floats  # NaN where a point is missing; 0 for a row that has no points
    sigma: Floats
    sampled: Floats  # the oldest of its points


@kernel
def _add_up(terms: Terms, values: Floats, sigmas: Floats, sampled: Floats, own: Floats) -> Readings:
    count = len(own)
    out = Readings(np.zeros(count), own.copy(), np.full(count, np.inf))
    for row in range(count):
        variance = 0.0
        for k in range(terms.start[row], terms.start[row + 1]):
            point = terms.point[k]
            out.value[row] += terms.factor[k] * values[point]
            out.sampled[row] = min(out.sampled[row], sampled[point])
            variance += (terms.factor[k] * sigmas[point]) ** 2
        if variance > 0:
            out.sigma[row] = np.sqrt(variance)
    return out


def point_values(points: Points, frame: Frame) -> tuple[Floats, Floats]:
    """Each point's value and sigma, in its own unit."""
    with np.errstate(over="ignore", invalid="ignore"):
        values = frame.values * points.scale + points.offset
    values[np.isinf(values)] = np.nan
    if not frame.quality.any():
        return values, points.sigma
    values[(frame.quality == Quality.INVALID) & points.analog] = np.nan
    return values, np.where(frame.quality == Quality.GOOD, 1, DISTRUST) * points.sigma


def read(meters: Meters, values: Floats, sigmas: Floats, frame: Frame) -> Readings:
    return _add_up(meters.terms, values, sigmas, np.array(frame.sampled), meters.sigma)


@kernel
def impossible(readings: Readings, is_voltage: Mask, limit: Floats) -> Mask:
    """Readings that no live bus can give (Monticelli 2000, section III)."""
    out = np.empty(len(limit), np.bool_)
    for row in range(len(limit)):
        value = readings.value[row]
        if is_voltage[row]:
            out[row] = value < LEAST_VOLTS_PU or value > limit[row]
        else:
            out[row] = abs(value) > limit[row] + LIMIT_SIGMAS * readings.sigma[row]
    return out
