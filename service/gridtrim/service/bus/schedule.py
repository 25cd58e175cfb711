"""When each snapshot of a recording is due, by a field time that no wrong clock can stall."""

import math
import time
from collections import deque
from collections.abc import Iterator

from gridtrim.engine.formats.faults import Faults
from gridtrim.engine.formats.historian.tags import Tags
from gridtrim.schemas.errors import InputError
from gridtrim.schemas.settings import FrameSettings
from gridtrim.schemas.snapshots import MAX_MESSAGE_SNAPSHOTS
from gridtrim.service.bus.storing import Snapshot
from gridtrim.service.intake.clocks import Clocks
from gridtrim.service.intake.decoder import Report
from gridtrim.service.intake.messages import Refusal, envelope
from gridtrim.service.intake.recording import Recording

MAX_PAUSE_S = 60.0  # a longer gap shows nothing more: the estimate is long stale


class Schedule:
    """Gives each snapshot as it was recorded, after its seconds from the start."""

    def __init__(
        self,
        recording: Recording,
        settings: FrameSettings,
        keep_going: bool,
        points: str | None = None,
    ) -> None:
        self._recording, self._points = recording, points
        self.faults = Faults(recording.path, keep_going)
        # With no points file there is no count of RTUs, so no majority ends the first scan early.
        self._clocks = Clocks(MAX_MESSAGE_SNAPSHOTS, settings, self, time.time)
        self._rtus: dict[str, int] = {}
        self._unsettled: deque[Snapshot] = deque()  # `Clocks` keeps their order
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

    def put(self, report: Report, skew: float | None) -> None:
        if self._latest == math.inf:
            self._latest = report.time
        if skew is None and report.time > self._latest:
            self._elapsed += min(report.time - self._latest, self._max_pause)
            self._latest = report.time
        self._due.append(self._elapsed)

    def rewind(self) -> None:
        self._latest = math.inf

    def _admit(self, snapshot: Snapshot) -> None:
        try:
            name, stamp, _, _ = envelope(snapshot)
        except Refusal as refusal:
            self.faults.reject(refusal.reason, str(refusal))
            return
        rtu = self._rtus.setdefault(name, len(self._rtus))
        self._unsettled.append(snapshot)
        self._clocks.admit(Report(rtu, stamp, b"", b"", None), 0.0)

    def _settled(self) -> Iterator[tuple[float, Snapshot]]:
        while self._due:
            yield self._due.popleft(), self._unsettled.popleft()

    def _tags(self) -> Tags:
        if self._points is None:
            cause = "this is not JSON; for a CSV export, give --points, which names the RTUs"
            raise InputError(cause, self._recording.path, 1)
        return Tags.read(self._points)
