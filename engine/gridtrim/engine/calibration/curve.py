"""Fit one meter's calibration curve to its readings and their reference values."""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import median_filter

from gridtrim.engine.calibration.curves import EXTRAPOLATION
from gridtrim.engine.calibration.regression import LinearFit, inliers, least_squares
from gridtrim.engine.runtime.arrays import Floats, Mask

MIN_FRAMES = 30
# Added to the chi-square for each term. One accurate meter in 8,000 gets a curve by chance.
FIRST_PENALTY, TERM_PENALTY = 16.0, 8.0
LOOSE_PENALTY = 40.0  # for a further term that is uncertain where it is extrapolated
MIN_ERROR = 0.25  # sigmas: a smaller one is not worth a curve
SPIKE, SPIKE_WINDOW = 5.0, 7  # a spike is so many usual deviations from a median of 7 frames
MAX_UNCERTAINTY = 1.0  # sigmas: with a wider confidence band, no meter is called accurate
MAX_SCATTER = 3.0  # times what the sigmas explain
# A share of a large reading, plus sigmas. A larger error is a wrong model or ratio, not a drift.
MAX_GAIN_ERROR, MAX_OFFSET = 0.12, 5.0
Z95 = 1.96
# The candidate curves, each as the powers of the reading that its correction uses.
_SHAPES: tuple[list[int], ...] = ([], [0], [1], [0, 1], [0, 1, 2])


class CurveRefused(Exception):
    """The data do not support a curve for this meter. The message says why."""


class CurveFit(NamedTuple):
    """A fitted correction, with its confidence intervals and the range of its data."""

    correction: Floats  # a, b - 1, c
    spread: Floats  # half of each one's confidence interval; 0 for a term that was not fitted
    low: float
    high: float
    frames: int
    before: float  # the root mean square of the correction, in sigma
    uncertainty: float  # the root mean square of its confidence band, in sigma


def _frames_per_sample(residual: Floats) -> float:
    """How many frames count as one independent sample, given the residuals' autocorrelation."""
    squares = max(float(residual @ residual), 1e-300)
    correlation = np.clip(residual[1:] @ residual[:-1] / squares, 0, 0.98)
    return float((1 + correlation) / (1 - correlation))


def _without_spikes(readings: Floats, sigma: float) -> Mask:
    """The frames with no spike. An imprecise reference hides spikes, which have high leverage."""
    jump = abs(readings - median_filter(readings, SPIKE_WINDOW, mode="mirror"))
    steady: Mask = jump <= SPIKE * max(float(np.quantile(jump, 0.7)), sigma)
    return steady


def _best_shape(
    design: Floats, x: Floats, y: Floats, variance: float, sigma: float
) -> tuple[list[int], LinearFit]:
    """The shape with the lowest penalised chi-square, and its fit."""
    fits, costs = [least_squares(design[:, shape], y) for shape in _SHAPES], []
    ends = np.array([x.min(), x.max()]) + EXTRAPOLATION * np.ptp(x) * np.array([-1, 1])
    for shape, fit in zip(_SHAPES, fits, strict=True):
        is_loose = len(shape) > 1 and _band(ends, shape, fit, variance) > MAX_UNCERTAINTY * sigma
        penalty = (LOOSE_PENALTY if is_loose else TERM_PENALTY) * (len(shape) - 1) + FIRST_PENALTY
        costs.append(fit.squares / variance + penalty * bool(shape))
    best = int(np.argmin(costs))
    change = design[:, _SHAPES[best]] @ fits[best].coefficients / design[:, 0]
    best = best if abs(change).max() > MIN_ERROR * sigma else 0
    return _SHAPES[best], fits[best]


def fit_curve(readings: Floats, reference: Floats, sigma: float, spread: Floats) -> CurveFit:
    """`spread` is the reference's standard deviation in each frame.

    Both are noisy, so a fit of one on the other would shrink the gain. Their weighted mean has a
    noise that is unrelated to that of their difference, and so serves as the regressor.
    """
    if len(readings) < MIN_FRAMES:
        found = f"{len(readings)} frames have both a reading and a reference"
        raise CurveRefused(f"{found}; it takes {MIN_FRAMES}")
    if np.ptp(readings) == 0:
        raise CurveRefused("its reading never changes")
    steady = _without_spikes(readings, sigma)
    readings, reference, spread = readings[steady], reference[steady], spread[steady]
    noise, size = np.hypot(sigma, spread), float(np.quantile(abs(readings), 0.9)) + sigma
    share, y = (sigma / noise) ** 2 * noise, (reference - readings) / noise
    design = np.vander((readings + share * y) / size, 3, increasing=True) / noise[:, None]
    kept = inliers(design, y, np.random.default_rng(0))
    y, readings, noise, share = y[kept], readings[kept], noise[kept], share[kept]
    residual = y - design[kept] @ least_squares(design[kept], y).coefficients
    x = (readings + share * residual) / size  # the curve is of the reading, not of that mean
    design = np.vander(x, 3, increasing=True) / noise[:, None]
    if (scatter := float(np.sqrt(residual @ residual / (len(y) - 3)))) > MAX_SCATTER:
        cause = f"it scatters {scatter:.0f} times as much as its sigma explains"
        raise CurveRefused(f"no curve fits: {cause}")
    variance = max(scatter**2, 1e-12) * _frames_per_sample(residual)
    shape, fit = _best_shape(design, x, y, variance, sigma)
    band = _band(x, shape or [0], fit if shape else least_squares(design[:, :1], y), variance)
    band, (correction, half) = band / sigma, np.zeros((2, 3))
    correction[shape] = fit.coefficients
    half[shape] = Z95 * np.sqrt(variance * fit.covariance.diagonal())
    before = float(np.sqrt(np.mean(np.polyval(correction[::-1], x) ** 2))) / sigma
    if band > max(MAX_UNCERTAINTY, before / 2):
        raise CurveRefused(f"the reference fixes its error to no better than {band:.1f} sigma")
    if before > MAX_GAIN_ERROR * size / sigma + MAX_OFFSET:
        raise CurveRefused(
            f"it is {before:.0f} sigma off, too much for a drift: check its sign, ratio and unit, "
            "and the impedances and taps near it"
        )
    scale = size ** -np.arange(3.0)
    low, high = np.quantile(readings, [0.002, 0.998])
    return CurveFit(correction * scale, half * scale, low, high, len(y), before, band)


def _band(x: Floats, shape: list[int], fit: LinearFit, variance: float) -> float:
    """The root mean square half-width of the curve's 95% confidence band at these readings."""
    powers = x[:, None] ** np.array(shape)
    return float(Z95 * np.sqrt(variance * ((powers @ fit.covariance) * powers).sum(axis=1).mean()))
