"""Among the voltage meters of one bus, find those that agree (Ghassemian 1997, chapter 5)."""

from itertools import combinations
from typing import Literal

import numpy as np
from scipy import stats

from gridtrim.engine.runtime.arrays import Floats, Mask

VoltageTest = Literal["winsorised", "friedman"]

TRIMMED = 0.25  # of the differences, at each end
WINSORISED_ALPHA, FRIEDMAN_ALPHA = 0.05, 0.01  # over all pairs
NOISE_DIVISOR = 3.29  # nine tenths of the added noise then lie within the tolerance (eq. 89)


def winsorised_pairs(volts: Floats, tolerance: float) -> Mask:
    """For each pair of meters, whether their bias is within the tolerance.

    `volts` is (frames, meters). The paper trims absolute differences, which counts noise as bias,
    so signed differences are trimmed here.
    """
    frames, count = volts.shape
    cut, close = int(TRIMMED * frames), np.eye(count, dtype=bool)
    critical = stats.t.isf(WINSORISED_ALPHA / (count * (count - 1)), frames - 2 * cut - 1)
    for p, q in combinations(range(count), 2):
        difference = np.sort(volts[:, p] - volts[:, q])
        middle = difference[cut : frames - cut]
        winsorised = difference.clip(middle[0], middle[-1])
        error = winsorised.std(ddof=1) / ((1 - 2 * TRIMMED) * frames**0.5)
        close[p, q] = close[q, p] = abs(middle.mean()) - tolerance < critical * error
    return close


def rank_sum_pairs(sums: Floats, frames: int) -> Mask:
    """Equations 82 to 84."""
    count = len(sums)
    z = stats.norm.isf(FRIEDMAN_ALPHA / (count * (count - 1)))
    return np.asarray(abs(sums[:, None] - sums) < z * np.sqrt(frames * count * (count + 1) / 6))


def friedman_pairs(volts: Floats, tolerance: float) -> Mask:
    """Ranks detect any steady difference, however small, so noise is added first."""
    noise = np.random.default_rng(0).normal(0, tolerance / NOISE_DIVISOR, volts.shape)
    return rank_sum_pairs(stats.rankdata(volts + noise, axis=1).sum(axis=0), len(volts))


def largest_group(close: Mask, level: Floats) -> list[int]:
    """The longest run of meters, sorted by level, that all agree. Empty if two runs tie."""
    order, runs = np.argsort(level), list[list[int]]()
    for first in range(len(order)):
        last = first + 1
        while last < len(order) and close[order[last], order[first:last]].all():
            last += 1
        runs.append(sorted(order[first:last].tolist()))
    best, *others = sorted(runs, key=len, reverse=True)
    return best if len(best) >= 2 and all(len(run) < len(best) for run in others) else []


def agreeing_meters(volts: Floats, tolerance: float, test: VoltageTest) -> list[int]:
    pairs = winsorised_pairs if test == "winsorised" else friedman_pairs
    level = np.median(volts - np.median(volts, axis=1, keepdims=True), axis=0)
    return largest_group(pairs(volts, tolerance), level)
