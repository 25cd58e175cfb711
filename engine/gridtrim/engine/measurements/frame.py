"""What the estimator is given: each point's newest value at one instant."""

from dataclasses import dataclass, field
from enum import IntEnum

import numpy as np

from gridtrim.engine.runtime.arrays import Floats, Ints


class Quality(IntEnum):
    """What an RTU says of a value."""

    GOOD = 0
    SUSPECT = 1
    SUBSTITUTED = 2
    INVALID = 3


@dataclass(frozen=True)
class Frame:
    """Arrays run over `Points`, and nothing writes to them once the frame is made.

    An analog that is invalid, lost or was never reported is NaN. A status holds its last good
    value, with the quality INVALID if its last report was invalid, and is NaN until it has one.
    """

    time: float  # field time, in seconds since the epoch
    values: Floats  # before their scale and offset
    quality: Ints
    # An analog: the field time of its last report. A status: the field time at which it last
    # changed; its first report is no change. -inf where there is none.
    sampled: Floats
    # Status points that an operator has set. No other point, and no analog, overrules them.
    forced: Ints = field(default_factory=lambda: np.zeros(0, np.int64))
    raw: "Frame | None" = None  # as it was before a calibration corrected it
    # For each of `Points.rtu_names`, the field time up to which its analogs are known to be
    # current: that of its last snapshot that had analogs or was empty. One with only statuses or
    # taps does not count, since a station that is polled slowly sends those at once. -inf if
    # there was none. None if every RTU is current.
    polled: Floats | None = None
    # Buses of the file whose switching nobody reports any more. Nothing there is estimated.
    unwatched: Ints = field(default_factory=lambda: np.zeros(0, np.int64))
