"""The meters' real noise, over the noise that their sigmas claim (Cheniae 1994, 3.3.2.2)."""

import math

import numpy as np

from gridtrim.engine.runtime.arrays import Floats
from gridtrim.engine.runtime.jit import kernel

SAMPLE = 1500  # residuals are enough for 2%
THIRD = 0.4307  # of normal deviates are smaller
TRIM = 3.0  # scales; residuals beyond it are gross errors, or the tail
TRIMMED_RMS = 0.9866  # of the normal distribution within it
LEAST, MOST = 0.3, 10.0  # the scale that is reported stays within these
SAME = 1.25  # scales within this factor judge alike
FEWEST = 3  # degrees of freedom
SIGNIFICANT = 3.5  # standard errors


@kernel
def robust_scale(normalised: Floats) -> float:
    """A low quantile of the sizes, then their trimmed root mean square. Zeros do not count."""
    stride = len(normalised) // SAMPLE | 1
    sizes, count = np.empty(len(normalised) // stride + 1), 0
    for k in range(0, len(normalised), stride):
        sizes[count] = abs(normalised[k])
        count += sizes[count] > 0
    if count == 0:
        return 1.0
    low, high = 1e-3, 1e6  # bisect for the size that a third are below
    while high > 1.1 * low:
        middle, below = np.sqrt(low * high), 0
        for k in range(count):
            below += sizes[k] <= middle
        low, high = (low, middle) if below > count // 3 else (middle, high)
    scale = high / THIRD
    for _ in range(3):
        squares, within = 0.0, 0
        for size in sizes[:count]:
            squares = squares + size**2 * (size <= TRIM * scale)
            within = within + (size <= TRIM * scale)
        scale = np.sqrt(squares / max(within, 1)) / TRIMMED_RMS
    return float(scale)


def judged_scale(shown: float) -> float:
    """A sigma is what a meter is allowed, so noise that is smaller sharpens no test."""
    return max(shown, 1.0)


def next_scale(present: float, shown: float, freedom: int) -> float:
    """Believe the sigmas, or else the present scale, unless the residuals clearly refute them."""
    if freedom < FEWEST:
        return present
    shown = min(max(shown, LEAST), MOST)
    band = max(math.log(SAME), SIGNIFICANT / math.sqrt(1.5 * freedom))
    for scale, share in ((present, 0.5), (1.0, 1.0), (present, 1.0)):
        if abs(math.log(shown / scale)) < share * band:
            return scale
    return shown
