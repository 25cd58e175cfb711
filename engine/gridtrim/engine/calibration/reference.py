"""Estimate what every other meter should read, from the trusted meters alone."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gridtrim.engine.calibration.curves import Curves
from gridtrim.engine.estimator import Estimator
from gridtrim.engine.measurements.frame import Frame, Quality
from gridtrim.engine.measurements.meters import Role
from gridtrim.engine.measurements.points import Points
from gridtrim.engine.network.model import Network
from gridtrim.engine.problem.estimate import Verdict
from gridtrim.engine.problem.gauss_newton import converge
from gridtrim.engine.problem.least_squares import Fit
from gridtrim.engine.problem.prepared import PreparedFrame
from gridtrim.engine.runtime.arrays import Floats, Mask
from gridtrim.schemas.estimation import EstimatorSettings

# Untrusted meters keep this share of their weight. The fit then stays solvable where the trusted
# meters do not observe the grid, and a huge variance shows that there is no reference there.
UNTRUSTED_WEIGHT = 1e-7
MAX_SPREAD = 60.0  # in the meter's sigmas; its own share in its reference is then 0.04%
CHRONIC_SHARE = 0.2  # a meter flagged this often is miscalibrated, so those frames are kept
_FLAGGED = (Verdict.OUTLIER, Verdict.QUESTIONABLE)


class ReferenceValues(NamedTuple):
    """Each reading, its reference value, and that value's standard deviation.

    All are (frames, points), in the points' units, with NaN where there is none.
    """

    readings: Floats
    value: Floats
    spread: Floats


class PriorCalibration(NamedTuple):
    """The curves of the previous pass, and the error that they may leave."""

    curves: Curves
    bias: Floats  # how far each point may be off after them, in its unit


def good_readings(points: Points, frames: Sequence[Frame]) -> Floats:
    readings = points.scaled(np.array([frame.values for frame in frames]))
    readings[np.array([frame.quality for frame in frames]) != Quality.GOOD] = np.nan
    return readings


def _fit_trusted(prepared: PreparedFrame, trusted: Mask, wrong: Mask, state: Floats) -> Fit:
    problem, meters = prepared.problem, prepared.meters
    row = np.repeat(np.arange(len(meters.role)), np.diff(meters.terms.start))
    bad = np.bincount(row, wrong[meters.terms.point], len(meters.role)) > 0
    untrusted = np.bincount(row, ~trusted[meters.terms.point], len(meters.role)) > 0
    untrusted |= bad | (meters.role > Role.ZERO)
    weight = problem.weight * np.where(untrusted, UNTRUSTED_WEIGHT, 1.0)
    return converge(replace(problem, weight=weight), bad & problem.tested, state)


def _store_reference(
    prepared: PreparedFrame, fit: Fit, points: Points, trusted: Mask, value: Floats, spread: Floats
) -> None:
    """Fill `value` and `spread`. A point in a sum gets them only if the others are trusted."""
    problem, meters = prepared.problem, prepared.meters
    terms, count = meters.terms, len(meters.role)
    row, untrusted = np.repeat(np.arange(count), np.diff(terms.start)), ~trusted[terms.point]
    alone = untrusted & (problem.tested & (np.bincount(row, untrusted, count) == 1))[row]
    variance = (terms.factor * prepared.sigmas[terms.point]) ** 2
    others = np.bincount(row, variance * ~untrusted, count)
    row, point, factor = row[alone], terms.point[alone], terms.factor[alone]
    value[point] = prepared.values[point] - fit.residual[row] / factor
    spread[point] = np.sqrt(fit.factored.variance[row] + others[row]) / abs(factor)
    value[spread > MAX_SPREAD * points.sigma] = np.nan


def compute_reference(
    network: Network,
    points: Points,
    frames: Sequence[Frame],
    readings: Floats,
    trusted: Mask,
    prior: PriorCalibration,
    progress: Callable[[], None],
) -> ReferenceValues:
    """Find each frame's gross errors with all meters, then fit the state to the trusted ones.

    The first step widens each sigma by the meter's possible bias.
    """
    value, spread = np.full((2, *readings.shape), np.nan)
    flagged, widened = np.zeros(readings.shape, bool), np.hypot(points.sigma, prior.bias)
    settings = EstimatorSettings(workers=1, statuses="trust", parameters="trust")
    with Estimator(network, replace(points, sigma=widened), settings) as estimator:
        for k, frame in enumerate(frames):
            estimate = estimator.step(prior.curves.applied_to(points, frame))
            if estimate.status != "failed" and (previous := estimator.previous):
                flagged[k] = np.isin(estimate.points.verdict, _FLAGGED)
                fit = _fit_trusted(previous.prepared, trusted, flagged[k], previous.state)
                if fit.converged:
                    _store_reference(previous.prepared, fit, points, trusted, value[k], spread[k])
            progress()
    value[flagged & (flagged.mean(axis=0) < CHRONIC_SHARE)] = np.nan
    return ReferenceValues(readings, value, spread)
