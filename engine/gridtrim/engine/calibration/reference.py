"""What the trusted meters alone say that every other meter should read."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gridtrim.engine.arrays import Floats, Mask
from gridtrim.engine.calibration.curves import Curves
from gridtrim.engine.estimate import Verdict
from gridtrim.engine.estimator import Estimator
from gridtrim.engine.metering.frame import Frame, Quality
from gridtrim.engine.metering.meters import Role
from gridtrim.engine.metering.points import Points
from gridtrim.engine.network.model import Network
from gridtrim.engine.scene import Scene
from gridtrim.engine.solvers.gauss_newton import converge
from gridtrim.engine.solvers.problem import Fit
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


def _fit(scene: Scene, trusted: Mask, wrong: Mask, state: Floats) -> Fit:
    problem, meters = scene.problem, scene.problem.layout.meters
    row = np.repeat(np.arange(len(meters.role)), np.diff(meters.terms.start))
    doubted, bad = (
        np.bincount(row, mask[meters.terms.point], len(meters.role)) > 0
        for mask in (~trusted, wrong)
    )
    weight = problem.weight * np.where(doubted | bad | (meters.role > Role.ZERO), FILLER, 1.0)
    return converge(replace(problem, weight=weight), bad & problem.tested, state)


def _write(
    scene: Scene, fit: Fit, points: Points, trusted: Mask, value: Floats, spread: Floats
) -> None:
    """A point of a sum has a reference only if the other points of that sum are trusted."""
    problem, meters = scene.problem, scene.problem.layout.meters
    terms, count = meters.terms, len(meters.role)
    row, is_open = np.repeat(np.arange(count), np.diff(terms.start)), ~trusted[terms.point]
    alone = is_open & (problem.tested & (np.bincount(row, is_open, count) == 1))[row]
    others = np.bincount(row, (terms.factor * scene.sigmas[terms.point]) ** 2 * ~is_open, count)
    row, point, factor = row[alone], terms.point[alone], terms.factor[alone]
    value[point] = scene.values[point] - fit.residual[row] / factor
    spread[point] = np.sqrt(fit.linear.variance[row] + others[row]) / abs(factor)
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
            if estimate.status != "failed" and (past := estimator.past):
                doubted[k] = np.isin(
                    estimate.points.verdict, (Verdict.OUTLIER, Verdict.QUESTIONABLE)
                )
                if (fit := _fit(past.scene, trusted, doubted[k], past.state)).converged:
                    _write(past.scene, fit, points, trusted, value[k], spread[k])
            progress()
    value[doubted & (doubted.mean(axis=0) < CHRONIC)] = np.nan
    return Reference(readings, value, spread)
