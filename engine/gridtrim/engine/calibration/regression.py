"""Least median of squares by resampling (Rousseeuw and Leroy 1987), and least squares after it."""

import math
from typing import NamedTuple

import numpy as np

from gridtrim.engine.runtime.arrays import Floats, Mask

CONFIDENCE = 0.9999  # of drawing one subset with no outlier, when half the points are outliers
SAMPLE_POINTS = 400  # the subsets' fits are compared on this many points
CUTOFF = 3.0  # in standard deviations; the paper's 2.5 would drop 1.2% of a good meter's frames
CLIPPED_RMS = 0.9866  # of the normal distribution within that cutoff
MAX_STEPS = 12


class LinearFit(NamedTuple):
    """A least squares fit: its coefficients, their covariance, and the sum of squared residuals."""

    coefficients: Floats
    covariance: Floats  # for residuals of unit variance
    squares: float


def subsets_needed(terms: int, bad_share: float, confidence: float) -> int:
    """Equation 129."""
    return round(math.log(1 - confidence) / math.log(1 - (1 - bad_share) ** terms))


def least_squares(design: Floats, y: Floats) -> LinearFit:
    inverse = np.linalg.pinv(design) if design.size else design.T
    coefficients = inverse @ y
    squares = float(((y - design @ coefficients) ** 2).sum())
    return LinearFit(coefficients, inverse @ inverse.T, squares)


def least_median(design: Floats, y: Floats, rng: np.random.Generator) -> Floats:
    """The exact fit to a random subset that has the least median squared residual (eq. 49)."""
    terms, sample = design.shape[1], rng.permutation(len(y))[:SAMPLE_POINTS]
    subsets = rng.integers(len(y), size=(subsets_needed(terms, 0.5, CONFIDENCE), terms))
    fits = (np.linalg.pinv(design[subsets]) @ y[subsets, None])[:, :, 0]
    middle = len(sample) // 2 + (terms + 1) // 2 - 1
    squares = np.partition((y[sample] - fits @ design[sample].T) ** 2, middle, axis=1)[:, middle]
    return np.asarray(fits[np.argmin(squares)])


def inliers(design: Floats, y: Floats, rng: np.random.Generator) -> Mask:
    """The points that agree with the majority. The scale starts from the best-fitting half."""
    size = abs(y - design @ least_median(design, y, rng))
    kept = size <= np.quantile(size, 0.5)
    for _ in range(MAX_STEPS):
        size = abs(y - design @ least_squares(design[kept], y[kept]).coefficients)
        freedom = max(kept.sum() - design.shape[1], 1)
        scale = np.sqrt((size[kept] ** 2).sum() / freedom) / CLIPPED_RMS
        before, kept = kept, size <= CUTOFF * scale + 1e-12
        if np.array_equal(before, kept):
            break
    return kept
