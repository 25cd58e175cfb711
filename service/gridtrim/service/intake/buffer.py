"""The frame buffer: reports in, in any order; frames out, in order of time."""

import math
import time
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

import numpy as np

from gridtrim.engine.measurements.frame import Frame
from gridtrim.engine.measurements.points import Points
from gridtrim.engine.runtime.arrays import Floats
from gridtrim.schemas.settings import FrameSettings
from gridtrim.service.intake.checkpoint import BufferCheckpoint
from gridtrim.service.intake.clocks import RtuClocks, frame_number
from gridtrim.service.intake.decoder import RtuReport, RtuReports
from gridtrim.service.intake.held_values import FrameReadings, HeldValues

# A frame takes this many readings, and eight more for each point; the rest are dropped.
SPARE_READINGS = 1_000_000
# A station that is polled slowly may miss one poll, however long that takes, and not be silent.
MAX_AGE_POLLS = 2


def max_ages(points: Points, settings: FrameSettings) -> Floats:
    """For each RTU, the seconds of silence after which its analogs are lost."""
    ages = np.full(len(points.rtu_names), settings.max_age)
    np.fmax.at(ages, points.rtu, MAX_AGE_POLLS * points.scan_s)
    return ages


@dataclass(frozen=True)
class ClosedFrame:
    """A frame that takes no more reports, with the state of the RTUs' clocks at that time."""

    frame: Frame
    skew: dict[int, float]  # seconds by which each restamped RTU's clock is ahead
    live_rtus: int
    rewinds: int  # how often field time has gone back before this frame


@dataclass
class IntakeCounts:
    """Running totals of the reports taken in, and of what went wrong with their times."""

    reports: int = 0
    late: int = 0  # came after their frame had closed, and entered the next
    restamped: int = 0
    overflow: int = 0
    rewinds: int = 0


@dataclass
class _OpenFrame:
    """The readings of a frame that is still filling, and the RTUs that have reported."""

    readings: FrameReadings = field(default_factory=FrameReadings)
    reported: set[int] = field(default_factory=set)
    skew: dict[int, float] = field(default_factory=dict)
    deadline: float = -math.inf


class FrameBuffer:
    """The open frames, and each point's held value.

    Call `add` for each report, and `ready` after it and whenever time has passed.

    With a `clock`, which counts seconds, the buffer is live: a frame closes as soon as it can.
    Without one it replays: a frame stays open until the field time is well past it, so a report
    that would be in time live is also in time here. `calendar` only breaks a tie between clocks.
    """

    def __init__(
        self,
        points: Points,
        settings: FrameSettings,
        clock: Callable[[], float] | None,
        calendar: Callable[[], float] = time.time,
        counts: IntakeCounts | None = None,
    ) -> None:
        self.counts = counts or IntakeCounts()
        self._settings, self._scan, self._clock, self._now = settings, settings.scan_s, clock, 0.0
        self._wait = settings.wait
        self._horizon = 2 * settings.max_skew  # the widest that two trusted stamps can differ
        self._capacity = SPARE_READINGS + 8 * len(points.name)
        self._clocks = RtuClocks(len(points.rtu_names), settings, self, calendar)
        self._held = HeldValues(points)
        self._max_age = max_ages(points, settings)
        self._open: dict[int, _OpenFrame] = {}
        self._oldest: float = math.inf  # the number of the oldest open frame
        self._closed: float = -math.inf  # the number of the last closed one
        self._late = _OpenFrame()
        self._heard: dict[int, float] = {}  # the last frame of each live RTU
        self._ready: deque[ClosedFrame] = deque()

    def add(self, report: RtuReport) -> None:
        self.counts.reports += 1
        if self._clock:
            self._now = self._clock()
        self._clocks.admit(report, self._now)

    def add_all(self, reports: RtuReports) -> bool:
        """Add all the reports, or return False and add none.

        Each must be its RTU's first report for the same open frame. No frame closes between them,
        so a report from a new RTU is in time whenever its batch is.
        """
        rtus, times = reports.rtus, reports.times
        number = frame_number(min(times), self._scan)
        frame = self._open.get(number)
        if frame is None or number != frame_number(max(times), self._scan):
            return False
        size = frame.readings.size + len(rtus) + sum(reports.counts)
        if size > self._capacity or not frame.reported.isdisjoint(rtus):
            return False
        if self._clock:
            self._now = self._clock()
        if not self._clocks.admit_all(rtus, times, self._now):
            return False
        self.counts.reports += len(rtus)
        frame.readings.add_all(reports)
        frame.reported.update(rtus)
        self._extend_deadline(frame, number, times[-1])
        return True

    @property
    def is_filling(self) -> bool:
        """Whether the one open frame still waits for some RTU. This is cheaper than `ready`."""
        if self._ready or len(self._open) != 1:
            return False
        return len(self._open[int(self._oldest)].reported) < len(self._heard)

    def ready(self) -> Iterator[ClosedFrame]:
        if self._clock:
            self._now = self._clock()
            self._clocks.poll(self._now)
        while self._ready or (self._open and self._is_due()):
            yield self._ready.popleft() if self._ready else self._close()

    def drain(self) -> Iterator[ClosedFrame]:
        """Close every frame, at the end of the input."""
        self._clocks.drain(self._now)
        while self._ready or self._open:
            yield self._ready.popleft() if self._ready else self._close()

    @property
    def is_settled(self) -> bool:
        """Whether every report has been assigned to a frame."""
        return self._clocks.is_settled

    def settle(self) -> None:
        """Assign the reports with unconfirmed times to frames now."""
        self._clocks.drain(self._now)

    def checkpoint(self) -> BufferCheckpoint:
        """The held values, with the readings of the open frames applied to them."""
        held = self._held.copy()
        for frame in (self._late, *(self._open[number] for number in sorted(self._open))):
            held.apply(frame.readings)
        times = self._closed * self._scan, self._clocks.present
        return held.checkpoint(*(time if time > -math.inf else None for time in times))

    def resume(self, checkpoint: BufferCheckpoint) -> None:
        """Continue from another buffer's checkpoint. Call it before any report."""
        self._held.adopt(checkpoint, math.inf)
        if checkpoint.present is not None:
            self._heard = self._held.heard()
            self._clocks.resume(checkpoint.present, self._heard)
        if checkpoint.closed is not None:
            self._closed = frame_number(checkpoint.closed, self._scan)

    def fill_in(self, checkpoint: BufferCheckpoint) -> None:
        """Merge the checkpoint of a buffer that has read a period which this one skipped."""
        present = self._clocks.present
        is_current = self._clocks.is_settled and present > -math.inf
        self._held.adopt(checkpoint, present + self._horizon if is_current else math.inf)

    def put(self, report: RtuReport, skew: float | None) -> None:
        """Called by `RtuClocks` with a report whose time can be trusted."""
        number = frame_number(report.time, self._scan)
        frame = self._open.get(number) or self._frame_for(number)
        if frame.readings.size > self._capacity:
            self.counts.overflow += 1
            return
        frame.readings.add(report)
        if report.rtu not in frame.reported:
            frame.reported.add(report.rtu)
            self._extend_deadline(frame, number, report.time)
        if skew is not None:
            self.counts.restamped += 1
            frame.skew[report.rtu] = skew

    def rewind(self) -> None:
        """Called by `RtuClocks` when field time starts again from an earlier moment."""
        while self._open:
            self._ready.append(self._close())
        self._apply_late()
        self._held.rewind()
        self._closed, self._late, self._heard = -math.inf, _OpenFrame(), {}
        self.counts.rewinds += 1

    def _extend_deadline(self, frame: _OpenFrame, number: int, stamp: float) -> None:
        """The wait for missing RTUs starts again with each RTU that reports."""
        frame.deadline = self._now + number * self._scan - stamp + self._wait

    def _frame_for(self, number: int) -> _OpenFrame:
        if number <= self._closed:
            self.counts.late += 1
            if self._late.readings.size > self._capacity:
                self._apply_late()
            return self._late
        self._oldest = min(self._oldest, number)
        return self._open.setdefault(number, _OpenFrame())

    def _is_due(self) -> bool:
        end = self._oldest * self._scan
        if self._clocks.present - end > self._horizon:
            return True
        if not self._clock:
            return False
        frame = self._open[int(self._oldest)]
        first = (self._oldest - self._closed) * self._scan > self._settings.max_age
        if not first and self._heard.keys() <= frame.reported:
            return True
        # A clock that is slightly ahead opens a frame early, but the others decide when it ends.
        overdue = self._now + self._clocks.lead >= end + self._wait
        if overdue and self._now >= frame.deadline:
            self._clocks.release_overdue()
            return True
        return False

    def _apply_late(self) -> None:
        if self._late.readings.size:
            self._held.apply(self._late.readings)
            self._late.readings = FrameReadings()

    def _close(self) -> ClosedFrame:
        number = self._closed = int(self._oldest)
        frame = self._open.pop(number)
        self._oldest = min(self._open, default=math.inf)
        end = round(number * self._scan, 6)
        silent_before = end - self._max_age
        self._apply_late()
        # If an RTU returns after a gap with only some of its values, the others stay lost.
        self._held.expire(silent_before - self._scan)
        self._held.apply(frame.readings)
        self._held.expire(silent_before)
        self._heard.update(dict.fromkeys(frame.reported | self._late.reported, end))
        if min(self._heard.values()) < end - self._settings.max_age:
            limits = silent_before.tolist()
            self._heard = {rtu: last for rtu, last in self._heard.items() if last >= limits[rtu]}
        skew, self._late = self._late.skew | frame.skew, _OpenFrame()
        return ClosedFrame(self._held.frame(end), skew, len(self._heard), self.counts.rewinds)
