"""One meter's curve, from its readings and a reference for each."""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import median_filter

from gridtrim.engine.calibration.curves import REACH
from gridtrim.engine.calibration.regression import Line, inliers, least_squares
from gridtrim.engine.runtime.arrays import Floats, Mask

FEWEST_FRAMES = 30
# Of the chi-square, for the first term and each further one. One right meter in 8,000 pays it.
FIRST_PENALTY, TERM_PENALTY = 16.0, 8.0
LOOSE_PENALTY = (
    40.0  # of a further term that the data do not pin down as far as it will be followed
)
LEAST_ERROR = 0.25  # sigmas: a smaller one is not worth a curve
SPIKE, SPIKE_WINDOW = 5.0, 7  # times the usual distance from the median of so many frames
MOST_UNCERTAIN = 1.0  # sigmas: a meter is not called right on less than this
MOST_SCATTER = 3.0  # times what the sigmas explain
# Of a large reading, plus so many sigmas. Beyond them lies no drift, but a wrong model or ratio.
MOST_ERROR, MOST_OFFSET = 0.12, 5.0
Z95 = 1.96
# The powers of M in the correction.
_SHAPES: tuple[list[int], ...] = ([], [0], [1], [0, 1], [0, 1, 2])


class CannotTell(Exception):
    """The data allow no curve. The message says why."""


class Fitted(NamedTuple):
    correction: Floats  # a, b - 1, c
    spread: Floats  # half of each one's confidence interval; 0 for a term that was not fitted
    low: float
    high: float
    frames: int
    before: float  # the root mean square of the correction, in sigma
    uncertainty: float  # and of its confidence band


def _memory(residual: Floats) -> float:
    """How many frames are worth one, where a residual resembles the one before it."""
    alike = np.clip(residual[1:] @ residual[:-1] / max(float(residual @ residual), 1e-300), 0, 0.98)
    return float((1 + alike) / (1 - alike))


def _steady(readings: Floats, sigma: float) -> Mask:
    """A spike that a loose reference lets pass would bend the curve, from far out on its axis."""
    jump = abs(readings - median_filter(readings, SPIKE_WINDOW, mode="mirror"))
    steady: Mask = jump <= SPIKE * max(float(np.quantile(jump, 0.7)), sigma)
    return steady


def _chosen(
    design: Floats, x: Floats, y: Floats, variance: float, sigma: float
) -> tuple[list[int], Line]:
    lines, costs = [least_squares(design[:, shape], y) for shape in _SHAPES], []
    ends = np.array([x.min(), x.max()]) + REACH * np.ptp(x) * np.array([-1, 1])
    for shape, line in zip(_SHAPES, lines, strict=True):
        is_loose = len(shape) > 1 and _band(ends, shape, line, variance) > MOST_UNCERTAIN * sigma
        penalty = (LOOSE_PENALTY if is_loose else TERM_PENALTY) * (len(shape) - 1) + FIRST_PENALTY
        costs.append(line.squares / variance + penalty * bool(shape))
    best = int(np.argmin(costs))
    change = design[:, _SHAPES[best]] @ lines[best].coefficients / design[:, 0]
    best = best if abs(change).max() > LEAST_ERROR * sigma else 0
    return _SHAPES[best], lines[best]


def fit_curve(readings: Floats, reference: Floats, sigma: float, spread: Floats) -> Fitted:
    """`spread` is the reference's standard deviation in each frame.

    Both are noisy, so a fit of one on the other would shrink the gain. Their weighted mean has a
    noise that is unrelated to that of their difference, and so serves as the regressor.
    """
    if len(readings) < FEWEST_FRAMES:
        raise CannotTell(
            f"{len(readings)} frames have both a reading and a reference; it takes {FEWEST_FRAMES}"
        )
    if np.ptp(readings) == 0:
        raise CannotTell("its reading never changes")
    steady = _steady(readings, sigma)
    readings, reference, spread = readings[steady], reference[steady], spread[steady]
    noise, size = np.hypot(sigma, spread), float(np.quantile(abs(readings), 0.9)) + sigma
    share, y = (sigma / noise) ** 2 * noise, (reference - readings) / noise
    design = np.vander((readings + share * y) / size, 3, increasing=True) / noise[:, None]
    kept = inliers(design, y, np.random.default_rng(0))
    y, readings, noise, share = y[kept], readings[kept], noise[kept], share[kept]
    residual = y - design[kept] @ least_squares(design[kept], y).coefficients
    x = (readings + share * residual) / size  # the curve is of the reading, not of that mean
    design = np.vander(x, 3, increasing=True) / noise[:, None]
    if (scatter := float(np.sqrt(residual @ residual / (len(y) - 3)))) > MOST_SCATTER:
        raise CannotTell(
            f"no curve fits: it scatters {scatter:.0f} times as much as its sigma explains"
        )
    variance = max(scatter**2, 1e-12) * _memory(residual)
    shape, line = _chosen(design, x, y, variance, sigma)
    band = _band(x, shape or [0], line if shape else least_squares(design[:, :1], y), variance)
    band, (correction, half) = band / sigma, np.zeros((2, 3))
    correction[shape] = line.coefficients
    half[shape] = Z95 * np.sqrt(variance * line.covariance.diagonal())
    before = float(np.sqrt(np.mean(np.polyval(correction[::-1], x) ** 2))) / sigma
    if band > max(MOST_UNCERTAIN, before / 2):
        raise CannotTell(f"the reference fixes its error to no better than {band:.1f} sigma")
    if before > MOST_ERROR * size / sigma + MOST_OFFSET:
        raise CannotTell(
            f"it is {before:.0f} sigma off, too much for a drift: check its sign, ratio and unit, "
            "and the impedances and taps near it"
        )
    scale = size ** -np.arange(3.0)
    low, high = np.quantile(readings, [0.002, 0.998])
    return Fitted(correction * scale, half * scale, low, high, len(y), before, band)


def _band(x: Floats, shape: list[int], line: Line, variance: float) -> float:
    powers = x[:, None] ** np.array(shape)
    return float(Z95 * np.sqrt(variance * ((powers @ line.covariance) * powers).sum(axis=1).mean()))
