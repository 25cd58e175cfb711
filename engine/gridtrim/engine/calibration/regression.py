"""Least median of squares by resampling (Rousseeuw and Leroy 1987), and least squares after it."""

import math
from typing import NamedTuple

import numpy as np

from gridtrim.engine.runtime.arrays import Floats, Mask

CONFIDENCE = 0.9999  # of drawing one subset with no outlier, when half the points are outliers
SEARCHED = 400  # points on which subsets are compared
CUTOFF = 3.0  # scales. The paper's 2.5 would cost a good meter 1.2% of its frames, all on its tails
CLIPPED_RMS = 0.9866  # of the normal distribution within that cutoff
MOST_STEPS = 12


class Line(NamedTuple):
    coefficients: Floats
    covariance: Floats  # for residuals of unit variance
    squares: float


def subsets_needed(terms: int, bad_share: float, confidence: float) -> int:
    """Equation 129."""
    return round(math.log(1 - confidence) / math.log(1 - (1 - bad_share) ** terms))


def least_squares(design: Floats, y: Floats) -> Line:
    inverse = np.linalg.pinv(design) if design.size else design.T
    coefficients = inverse @ y
    return Line(coefficients, inverse @ inverse.T, float(((y - design @ coefficients) ** 2).sum()))


def least_median(design: Floats, y: Floats, rng: np.random.Generator) -> Floats:
    """The exact fit of some few points whose middle squared residual is the least (eq. 49)."""
    terms, some = design.shape[1], rng.permutation(len(y))[:SEARCHED]
    subsets = rng.integers(len(y), size=(subsets_needed(terms, 0.5, CONFIDENCE), terms))
    fits = (np.linalg.pinv(design[subsets]) @ y[subsets, None])[:, :, 0]
    middle = len(some) // 2 + (terms + 1) // 2 - 1
    squares = np.partition((y[some] - fits @ design[some].T) ** 2, middle, axis=1)[:, middle]
    return np.asarray(fits[np.argmin(squares)])


def inliers(design: Floats, y: Floats, rng: np.random.Generator) -> Mask:
    """The points that agree with the majority. Their scale grows from that of its nearer half."""
    size = abs(y - design @ least_median(design, y, rng))
    kept = size <= np.quantile(size, 0.5)
    for _ in range(MOST_STEPS):
        size = abs(y - design @ least_squares(design[kept], y[kept]).coefficients)
        scale = (
            np.sqrt((size[kept] ** 2).sum() / max(kept.sum() - design.shape[1], 1)) / CLIPPED_RMS
        )
        before, kept = kept, size <= CUTOFF * scale + 1e-12
        if np.array_equal(before, kept):
            break
    return kept
