"""Decide when each snapshot of a recording is sent. A wrong RTU clock does not stall the feed."""

import math
import time
from collections import deque
from collections.abc import Iterator

from gridtrim.engine.formats.historian.tags import Tags
from gridtrim.engine.formats.recording_errors import RecordingErrors
from gridtrim.schemas.errors import InputError
from gridtrim.schemas.settings import FrameSettings
from gridtrim.schemas.snapshots import MAX_MESSAGE_SNAPSHOTS
from gridtrim.service.intake.clocks import RtuClocks
from gridtrim.service.intake.decoder import RtuReport
from gridtrim.service.intake.messages import check_snapshot
from gridtrim.service.intake.recording import Recording
from gridtrim.service.messaging.sending import Snapshot

MAX_PAUSE_S = 60.0  # longer gaps are cut: the estimate is stale by then anyway


class FeedSchedule:
    """A recording's snapshots, unchanged, each with its seconds from the start."""

    def __init__(
        self,
        recording: Recording,
        settings: FrameSettings,
        keep_going: bool,
        points: str | None = None,
    ) -> None:
        self._recording, self._points = recording, points
        self.faults = RecordingErrors(recording.path, keep_going)
        # With no points file there is no count of RTUs, so no majority ends the first scan early.
        self._clocks = RtuClocks(MAX_MESSAGE_SNAPSHOTS, settings, self, time.time)
        self._rtus: dict[str, int] = {}
        self._unsettled: deque[Snapshot] = deque()  # `RtuClocks` keeps their order
        self._due: deque[float] = deque()
        self._latest, self._elapsed = math.inf, 0.0
        self._max_pause = max(MAX_PAUSE_S, settings.scan_s)

    def __iter__(self) -> Iterator[tuple[float, Snapshot]]:
        for snapshot in self._recording.snapshots(self.faults, self._tags):
            self._admit(snapshot)
            yield from self._settled()
        self._clocks.drain(0.0)
        if not self._rtus:
            cause = "; ".join(["the file holds no snapshots", *self.faults.remarks()])
            raise InputError(cause, self._recording.path)
        yield from self._settled()

    def put(self, report: RtuReport, skew: float | None) -> None:
        if self._latest == math.inf:
            self._latest = report.time
        if skew is None and report.time > self._latest:
            self._elapsed += min(report.time - self._latest, self._max_pause)
            self._latest = report.time
        self._due.append(self._elapsed)

    def rewind(self) -> None:
        self._latest = math.inf

    def _admit(self, snapshot: Snapshot) -> None:
        if not (checked := check_snapshot(snapshot, self.faults.reject)):
            return
        name, stamp, _, _ = checked
        rtu = self._rtus.setdefault(name, len(self._rtus))
        self._unsettled.append(snapshot)
        self._clocks.admit(RtuReport(rtu, stamp, b"", b"", None), 0.0)

    def _settled(self) -> Iterator[tuple[float, Snapshot]]:
        while self._due:
            yield self._due.popleft(), self._unsettled.popleft()

    def _tags(self) -> Tags:
        if self._points is None:
            cause = "this is not JSON; for a CSV export, give --points, which names the RTUs"
            raise InputError(cause, self._recording.path, 1)
        return Tags.read(self._points, self._recording.settings.encoding)
