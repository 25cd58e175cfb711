"""The frames of a recording, made by the same decoder and buffer as live frames."""

from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any, Protocol

from gridtrim.engine.formats.historian.tags import Tags
from gridtrim.engine.formats.recording_errors import RecordingErrors
from gridtrim.engine.measurements.points import Points
from gridtrim.schemas.errors import InputError
from gridtrim.schemas.settings import FrameSettings, ReplaySettings
from gridtrim.service.intake.buffer import ClosedFrame, FrameBuffer
from gridtrim.service.intake.decoder import ROW_BYTES, SnapshotDecoder
from gridtrim.service.intake.recording import Recording

# A real feed has a late snapshot now and then. Beyond this share, the file is out of order.
MAX_LATE_SHARE = 0.1
# With more values than this for each point and frame, the recording is faster than the scan.
MAX_VALUES_A_SCAN = 1.5


class SnapshotSource(Protocol):
    """What a replay needs of a recording, in a file or in memory."""

    sort_hint: str

    @property
    def path(self) -> object: ...

    def snapshots(self, faults: RecordingErrors, tags: Callable[[], Tags]) -> Iterator[Any]: ...

    def share_read(self) -> float | None: ...

    def close(self) -> None: ...


class Replay:
    """A recording, with the buffer that makes its frames and the faults found so far."""

    def __init__(
        self, recording: SnapshotSource, points: Points, settings: FrameSettings, keep_going: bool
    ) -> None:
        self._recording, self._points = recording, points
        self._faults = RecordingErrors(recording.path, keep_going)
        self._decoder = SnapshotDecoder(points)
        self._buffer = FrameBuffer(points, settings, clock=None)
        self._late_line = self._values = self._frames = 0

    def frames(self) -> Iterator[ClosedFrame]:
        for frame in self._read():
            self._frames += 1
            yield frame

    def _read(self) -> Iterator[ClosedFrame]:
        buffer, decode, reject = self._buffer, self._decoder.report, self._faults.reject
        counts = buffer.counts
        for snapshot in self._recording.snapshots(self._faults, lambda: Tags.of(self._points)):
            if not (report := decode(snapshot, reject)):
                continue
            self._values += len(report.rows) // ROW_BYTES
            buffer.add(report)
            if counts.late or counts.rewinds:
                self._check_order()
            yield from buffer.ready()
        self._check_something_was_read()
        for frame in buffer.drain():
            self._check_order()
            yield frame

    def share_read(self) -> float | None:
        return self._recording.share_read()

    def remarks(self) -> list[str]:
        """Notes on what could not be used as the file gave it."""
        counts, path = self._buffer.counts, self._recording.path
        remarks = self._faults.remarks()
        if counts.late:
            cause = f"{counts.late:,} snapshots stand too late in the file to enter their own frame"
            remarks.append(
                f"{path}, near line {self._late_line}: {cause}; {self._recording.sort_hint}"
            )
        if counts.overflow:
            cause = f"left out {counts.overflow:,} snapshots of frames that were full"
            remarks.append(f"{path}: {cause}; check their times, or shorten --scan-s")
        elif (
            each := self._values / max(self._frames * len(self._points.name), 1)
        ) > MAX_VALUES_A_SCAN:
            cause = f"a point has {each:.2g} values in a scan, and only the last is used"
            remarks.append(f"{path}: {cause}; for a frame of each, shorten --scan-s")
        return remarks

    def _check_order(self) -> None:
        counts = self._buffer.counts
        if counts.late or counts.rewinds:
            self._late_line = self._late_line or self._faults.line
        if counts.rewinds or counts.late > MAX_LATE_SHARE * counts.reports:
            cause = f"time goes back on or before this line; {self._recording.sort_hint}"
            raise InputError(cause, self._recording.path, self._late_line)

    def _check_something_was_read(self) -> None:
        faults = self._faults
        spoiled = max(faults.left_out["bad_value"], faults.left_out["bad_quality"])
        if faults.first and self._values <= spoiled:
            line, message = next(iter(faults.first.values()))
            cause = f"{message}, and no reading in the file can be used"
            raise InputError(cause, self._recording.path, line)
        if not self._buffer.counts.reports:
            faults.mistakes.raise_any()
            raise InputError("the file holds no snapshots", self._recording.path)


@contextmanager
def open_replay(
    path: Path, points: Points, settings: ReplaySettings, on_remark: Callable[[str], None]
) -> Iterator[Replay]:
    """Replay a file. If the block raises nothing, `on_remark` then gets each remark."""
    with closing(Recording(path, settings)) as recording:
        yield (replay := Replay(recording, points, settings, settings.keep_going))
    for remark in replay.remarks():
        on_remark(remark)
