"""What the estimator is given: each point's newest value at one instant."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np

from gridtrim.engine.runtime.arrays import Floats, Ints


class Quality(IntEnum):
    """What an RTU says of a value."""

    GOOD = 0
    SUSPECT = 1
    SUBSTITUTED = 2
    INVALID = 3


class ManualEntries(NamedTuple):
    """What an operator has entered for equipment that has no point."""

    switches: tuple[tuple[int, bool], ...] = ()  # the row, and whether it is closed
    taps: tuple[tuple[int, float], ...] = ()  # the row in the parameter table, and its value

    @classmethod
    def of(cls, switches: Iterable[Any] = (), taps: Iterable[Any] = ()) -> "ManualEntries":
        return cls(tuple(map(tuple, switches)), tuple(map(tuple, taps)))


NO_ENTRIES = ManualEntries()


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
    # Points that an operator has set, or taken out of use. Nothing overrules such a status.
    forced: Ints = field(default_factory=lambda: np.zeros(0, np.int64))
    raw: "Frame | None" = None  # as it was before a calibration corrected it
    # For each of `Points.rtu_names`, the field time up to which its analogs are known to be
    # current: that of its last snapshot that had analogs or was empty. One with only statuses or
    # taps does not count, since a station that is polled slowly sends those at once. -inf if
    # there was none. None if every RTU is current.
    polled: Floats | None = None
    # Buses of the file whose switching nobody reports any more. Nothing there is estimated.
    unwatched: Ints = field(default_factory=lambda: np.zeros(0, np.int64))
    entries: ManualEntries = NO_ENTRIES

    @property
    def is_overridden(self) -> bool:
        """Whether an operator has set any point or switch."""
        return bool(len(self.forced) or self.entries.switches)
