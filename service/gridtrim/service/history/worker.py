"""The history's thread. A failure of the history never stops the estimate."""

import asyncio
import logging
import sqlite3
import threading
import time
import zlib
from collections import deque
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path

from gridtrim.schemas.errors import GridtrimError, InputError
from gridtrim.schemas.history import HistorySettings
from gridtrim.service.history.database import FILE, open_to_read
from gridtrim.service.history.entry import HistoryEntry, make_entry
from gridtrim.service.history.recent import RecentFrames, frames_within
from gridtrim.service.history.states import StateSchedule
from gridtrim.service.history.writer import HistoryWriter
from gridtrim.service.monitoring.logs import LogThrottle, log
from gridtrim.service.monitoring.metrics import EstimatorMetrics
from gridtrim.service.results.frame_result import FrameResult

QUEUED_READINGS = 2_000_000  # about 150 MB of waiting frames
QUIET_S = 0.25  # lets the result be serialised first, and batches the frames
RETRY_S = 5.0
_STORAGE_ERRORS = (sqlite3.Error, OSError, InputError, zlib.error)
_REMEDIES = {
    "SQLITE_BUSY": "close the program that holds it",
    "SQLITE_CORRUPT": "move it away, and a new one is begun",
    "SQLITE_NOTADB": "move it away, and a new one is begun",
}


class HistoryError(GridtrimError):
    """The history cannot be read now."""


class HistoryWorker:
    """The queue of frames for the writer, the recent frames, and the last storage error."""

    def __init__(
        self, folder: Path, settings: HistorySettings, stale_s: float, metrics: EstimatorMetrics
    ) -> None:
        self.folder, self.stale_s, self.recent = folder, stale_s, RecentFrames()
        self.writer, self._throttle = HistoryWriter(folder, settings, stale_s), LogThrottle()
        self.zipping = asyncio.Lock()  # one download at a time: each takes a core and much memory
        self._queue: deque[HistoryEntry] = deque()
        self._states = StateSchedule(settings.states_s)
        self._woken, self._stopping, self._opened = (threading.Event() for _ in range(3))
        self._thread = threading.Thread(target=self._run, name="history", daemon=True)
        self._error: str | None = None
        self._errors = metrics.counter("history_errors", "Failures to write or read the history")
        self._lost = metrics.counter("history_lost_frames", "Frames that the history lacks")
        healthy = metrics.gauge("history_healthy", "1 while the history is being written")
        healthy.set_function(lambda: self._error is None)

    def start(self) -> None:
        self._thread.start()

    def stop(self) -> None:
        """Write the queued frames and end the thread. This blocks."""
        self._stopping.set()
        self._woken.set()
        self._thread.join()

    def record(self, result: FrameResult) -> None:
        """Queue a result. Call it on the event loop."""
        case = self.recent.add(result)
        if len(self._queue) >= frames_within(QUEUED_READINGS, len(result.frame.values)):
            self._lost.inc()
            return
        keeps_state = self._states.is_due(result.frame.time)
        self._queue.append(make_entry(result, case, time.time(), keeps_state))
        self._woken.set()

    @contextmanager
    def guarded(self) -> Iterator[None]:
        """Turn storage errors in a read into `HistoryError`. Not for the event loop."""
        self._opened.wait(RETRY_S)
        if cause := self._error:
            raise HistoryError(cause)
        try:
            yield
        except _STORAGE_ERRORS as error:
            self._errors.inc()
            raise HistoryError(_explained(error)) from error

    @contextmanager
    def reading(self) -> Iterator[sqlite3.Connection]:
        with self.guarded(), closing(open_to_read(self.folder)) as db:
            db.execute("BEGIN")
            yield db

    def _run(self) -> None:
        self._write(False)
        self._opened.set()
        while not self._stopping.is_set():
            self._woken.wait(RETRY_S)
            self._stopping.wait(QUIET_S)
            self._woken.clear()
            self._write(False)
        self._write(True)

    def _write(self, is_last: bool) -> None:
        entries = [self._queue.popleft() for _ in range(len(self._queue))]
        try:
            self.writer.write(entries, time.time(), is_last)
        except Exception as error:
            self._errors.inc()
            self._lost.inc(len(entries))
            was, self._error = self._error, _explained(error)
            if was is None:
                self._throttle.warn("history_error", "write", f"{self.folder}: {self._error}")
            return
        # An empty batch succeeds even on a full disk, so it does not count as a recovery.
        if self._error and entries:
            self._error = None
            log(logging.INFO, "history_resumed", "the history is being written again")


def _explained(error: Exception) -> str:
    if isinstance(error, InputError):
        return f"{FILE}: {error.cause}"
    if not isinstance(error, _STORAGE_ERRORS):
        return f"the history failed on {error!r}; please report this"
    remedy = _REMEDIES.get(getattr(error, "sqlite_errorname", ""), "check the disk and its space")
    return f"{FILE}: {getattr(error, 'strerror', None) or error}; {remedy}"
