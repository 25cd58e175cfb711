"""What the RTUs send of their readings, and the frames that a control centre then holds."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from gridtrim.engine.measurements.frame import Frame
from gridtrim.engine.measurements.points import Kind, Points
from gridtrim.engine.runtime.arrays import Floats, Ints, Mask

# The seconds between polls of a station. A shorter scan shortens them in proportion, since the
# age at which an RTU counts as silent is in scans.
POLL_PERIODS_S = (2.0, 4.0, 10.0)
# A change of this many sigmas is reported: about the scatter of a meter from scan to scan.
DEADBAND_SIGMAS = 0.5
# At each integrity scan a station sends everything, changed or not.
INTEGRITY_S = 60.0


class Received(NamedTuple):
    """A frame, the points that were sent for it, and those whose held value is wrong."""

    frame: Frame
    sent: Mask
    bad: Mask


def with_polling(points: Points, scan_s: float, rng: Generator) -> Points:
    """The points with their `deadband` and `scan_s`. A PMU sends every change in every scan."""
    in_scans = np.array(POLL_PERIODS_S) / max(scan_s, POLL_PERIODS_S[0])
    periods = scan_s * np.maximum(np.round(in_scans), 1)
    # In turn, so that even a small grid has a station in every scan.
    period = np.resize(periods, len(points.rtu_names))[rng.permutation(len(points.rtu_names))]
    streams = np.isin(points.rtu, points.rtu[points.kind == Kind.VA])
    has_deadband = points.is_meter & ~streams
    return replace(
        points,
        deadband=DEADBAND_SIGMAS * points.sigma * has_deadband,
        scan_s=np.where(streams, scan_s, period[points.rtu]),
    )


class FullScans:
    """RTUs that send every point in every scan, and the last frame."""

    def __init__(self, points: Points) -> None:
        self._points = points
        self._last: Received | None = None
        self.lag_scans = 0  # the longest that a change waits for its poll

    def interrogate(self) -> None:
        """Have every RTU send everything in the next scan."""

    def receive(self, time: float, values: Floats, quality: Ints, bad: Mask) -> Received:
        """From what the meters read now, and which of those readings are wrong."""
        sent = np.ones(len(values), bool)
        frame = Frame(time, values, quality, self._sampled(time, values, sent))
        self._last = Received(frame, sent, bad)
        return self._last

    def _sampled(self, time: float, values: Floats, sent: Mask) -> Floats:
        if self._last is None:
            return np.where(self._points.analog, time, -np.inf)
        last = self._last.frame
        return np.where(
            np.where(self._points.analog, sent, values != last.values), time, last.sampled
        )


class ReportByException(FullScans):
    """RTUs that are polled in their own periods, and send what has left its deadband.

    Statuses and taps are sent as soon as they change. The first scan has everything.
    """

    def __init__(self, points: Points, scan_s: float, rng: Generator) -> None:
        super().__init__(points)
        self._period = np.ones(len(points.rtu_names), np.int64)  # in scans
        self._period[points.rtu] = np.round(points.scan_s / scan_s)
        self._integrity = self._period * np.ceil(INTEGRITY_S / scan_s / self._period).astype(int)
        self._count = rng.integers(self._integrity)  # of scans; the stations are out of step
        self._is_scanned = points.is_meter
        self._polled = np.full(len(points.rtu_names), -np.inf)
        self._interrogated = True
        self.lag_scans = int(self._period.max()) - 1

    def interrogate(self) -> None:
        self._interrogated = True

    def receive(self, time: float, values: Floats, quality: Ints, bad: Mask) -> Received:
        rtu, last = self._points.rtu, self._last
        self._count += 1
        is_polled = (self._count % self._period == 0) | self._interrogated
        sent = ((self._count % self._integrity == 0) | self._interrogated)[rtu]
        if last is not None:
            is_read = is_polled[rtu] | ~self._is_scanned
            moved = abs(values - last.frame.values) > self._points.deadband
            sent |= is_read & (moved | (quality != last.frame.quality))
            values = np.where(sent, values, last.frame.values)
            bad = np.where(is_read, bad, last.bad)
        # A snapshot that has only statuses or taps is not known to answer a poll.
        with_analogs = np.bincount(rtu, sent & self._is_scanned) > 0
        is_empty = np.bincount(rtu, sent) == 0
        self._polled = np.where(with_analogs | (is_polled & is_empty), time, self._polled)
        sampled = self._sampled(time, values, sent)
        frame = Frame(time, values, quality, sampled, polled=self._polled)
        self._last, self._interrogated = Received(frame, sent, bad), False
        return self._last
