"""Fit the gains of a transformer's four power meters from its two voltages (chapter 6).

The same current flows on both sides, so |S| / V differs only by the ratio. That also holds if every
gain is doubled, so the offsets and one gain must be known.
"""

from typing import NamedTuple

import numpy as np

from gridtrim.engine.calibration.regression import inliers, least_squares
from gridtrim.engine.runtime.arrays import Floats, Mask

ROBUST_STEPS, STEPS = 3, 8


class TransformerFit(NamedTuple):
    """The terms b and c of each meter, their covariance, and the frames that were used.

    The rows of `value` are the primary's P and Q, then the secondary's.
    """

    value: Floats
    covariance: Floats  # (8, 8)
    kept: Mask


def fit_transformer(
    readings: Floats, offsets: Floats, ratio: Floats, start: Floats, known: Mask
) -> TransformerFit:
    """`readings` are (frames, 4), and `ratio` is the primary's |S| over the secondary's.

    The coefficients that are `known` stay as they start.
    """
    powers, free = np.stack([readings, readings**2], axis=2), ~known.ravel()
    value, kept, rng = start.astype(float), np.ones(len(ratio), bool), np.random.default_rng(0)
    side = np.c_[np.ones((len(ratio), 2)), -ratio, -ratio] / np.hypot(1, ratio)[:, None]
    for step in range(STEPS):
        power = offsets + (powers * value).sum(axis=2)
        size = np.repeat(np.hypot(power[:, 0::2], power[:, 1::2]), 2, axis=1) + 1e-12
        mismatch = (side * size).sum(axis=1) / 2
        design = ((side * power / size)[:, :, None] * powers).reshape(-1, 8)[:, free]
        if step < ROBUST_STEPS:
            kept = inliers(design, -mismatch, rng)
        fit = least_squares(design[kept], -mismatch[kept])
        value[~known] += fit.coefficients
    covariance = np.zeros((8, 8))
    covariance[np.ix_(free, free)] = fit.covariance * fit.squares / (kept.sum() - free.sum())
    return TransformerFit(value, covariance, kept)
