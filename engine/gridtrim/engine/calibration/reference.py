"""What the trusted meters alone say that every other meter should read."""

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

# The other meters keep this share of their weight. It holds up what the trusted ones do not see,
# and the variance then shows that the reference there is worthless.
FILLER = 1e-7
WORTHLESS = 60.0  # of the meter's own sigmas; a filler then has a share of 0.04% in its reference
CHRONIC = 0.2  # a meter that is doubted in so many frames is far off its curve, and keeps them


class Reference(NamedTuple):
    """(frames, points), in the points' units. NaN where there is none."""

    readings: Floats
    value: Floats
    spread: Floats


class Known(NamedTuple):
    curves: Curves
    bias: Floats  # how far each point may be off after them, in its unit


def readings_of(points: Points, frames: Sequence[Frame]) -> Floats:
    raw: Floats = np.array([frame.values for frame in frames]) * points.scale + points.offset
    raw[np.array([frame.quality for frame in frames]) != Quality.GOOD] = np.nan
    return raw


def _fit(prepared: PreparedFrame, trusted: Mask, wrong: Mask, state: Floats) -> Fit:
    problem, meters = prepared.problem, prepared.meters
    row = np.repeat(np.arange(len(meters.role)), np.diff(meters.terms.start))
    doubted, bad = (
        np.bincount(row, mask[meters.terms.point], len(meters.role)) > 0
        for mask in (~trusted, wrong)
    )
    weight = problem.weight * np.where(doubted | bad | (meters.role > Role.ZERO), FILLER, 1.0)
    return converge(replace(problem, weight=weight), bad & problem.tested, state)


def _write(
    prepared: PreparedFrame, fit: Fit, points: Points, trusted: Mask, value: Floats, spread: Floats
) -> None:
    """A point of a sum has a reference only if the other points of that sum are trusted."""
    problem, meters = prepared.problem, prepared.meters
    terms, count = meters.terms, len(meters.role)
    row, is_open = np.repeat(np.arange(count), np.diff(terms.start)), ~trusted[terms.point]
    alone = is_open & (problem.tested & (np.bincount(row, is_open, count) == 1))[row]
    others = np.bincount(row, (terms.factor * prepared.sigmas[terms.point]) ** 2 * ~is_open, count)
    row, point, factor = row[alone], terms.point[alone], terms.factor[alone]
    value[point] = prepared.values[point] - fit.residual[row] / factor
    spread[point] = np.sqrt(fit.factored.variance[row] + others[row]) / abs(factor)
    value[spread > WORTHLESS * points.sigma] = np.nan


def reference_of(
    network: Network,
    points: Points,
    frames: Sequence[Frame],
    readings: Floats,
    trusted: Mask,
    known: Known,
    progress: Callable[[], None],
) -> Reference:
    """All meters together find the gross errors, each with a sigma that allows for its bias."""
    value, spread = np.full((2, *readings.shape), np.nan)
    doubted, allowing = np.zeros(readings.shape, bool), np.hypot(points.sigma, known.bias)
    settings = EstimatorSettings(workers=1, statuses="trust", parameters="trust")
    with Estimator(network, replace(points, sigma=allowing), settings) as estimator:
        for k, frame in enumerate(frames):
            estimate = estimator.step(known.curves.applied_to(points, frame))
            if estimate.status != "failed" and (previous := estimator.previous):
                doubted[k] = np.isin(
                    estimate.points.verdict, (Verdict.OUTLIER, Verdict.QUESTIONABLE)
                )
                if (fit := _fit(previous.prepared, trusted, doubted[k], previous.state)).converged:
                    _write(previous.prepared, fit, points, trusted, value[k], spread[k])
            progress()
    value[doubted & (doubted.mean(axis=0) < CHRONIC)] = np.nan
    return Reference(readings, value, spread)
