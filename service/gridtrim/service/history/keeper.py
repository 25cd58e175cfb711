"""The history's thread, and its health. Whatever befalls it, the estimate goes on."""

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
from gridtrim.service.history.entry import Entry, entry_of
from gridtrim.service.history.recent import Recent, frames_within
from gridtrim.service.history.writer import Writer
from gridtrim.service.live.metrics import Metrics
from gridtrim.service.logs import Throttle, log
from gridtrim.service.publication import Publication

QUEUED_READINGS = 2_000_000  # about 150 MB of waiting frames
QUIET_S = 0.25  # after a result, while it is serialised; frames that come meanwhile join the batch
RETRY_S = 5.0
_TROUBLE = (sqlite3.Error, OSError, InputError, zlib.error)
_REMEDIES = {
    "SQLITE_BUSY": "close the program that holds it",
    "SQLITE_CORRUPT": "move it away, and a new one is begun",
    "SQLITE_NOTADB": "move it away, and a new one is begun",
}


class HistoryError(GridtrimError):
    """The history cannot be read now."""


class Keeper:
    def __init__(
        self, folder: Path, settings: HistorySettings, stale_s: float, metrics: Metrics
    ) -> None:
        self.folder, self.stale_s, self.recent = folder, stale_s, Recent()
        self.writer, self._throttle = Writer(folder, settings, stale_s), Throttle()
        self.zipping = asyncio.Lock()  # one download at a time takes a core and its memory
        self._queue: deque[Entry] = deque()
        self._woken, self._stopping, self._opened = (threading.Event() for _ in range(3))
        self._thread = threading.Thread(target=self._run, name="history", daemon=True)
        self._trouble: str | None = None
        self._errors = metrics.counter("history_errors", "Failures to write or read the history")
        self._lost = metrics.counter("history_lost_frames", "Frames that the history lacks")
        healthy = metrics.gauge("history_healthy", "1 while the history is being written")
        healthy.set_function(lambda: self._trouble is None)

    def start(self) -> None:
        self._thread.start()

    def stop(self) -> None:
        """Write what waits. This blocks."""
        self._stopping.set()
        self._woken.set()
        self._thread.join()

    def record(self, publication: Publication) -> None:
        """On the event loop."""
        case = self.recent.add(publication)
        if len(self._queue) >= frames_within(QUEUED_READINGS, len(publication.frame.values)):
            self._lost.inc()
            return
        self._queue.append(entry_of(publication, case, time.time()))
        self._woken.set()

    @contextmanager
    def guarded(self) -> Iterator[None]:
        """Around a read, on any thread but the event loop's. Raises `HistoryError`."""
        self._opened.wait(RETRY_S)
        if trouble := self._trouble:
            raise HistoryError(trouble)
        try:
            yield
        except _TROUBLE as error:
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
            was, self._trouble = self._trouble, _explained(error)
            if was is None:
                self._throttle.warn("history_error", "write", f"{self.folder}: {self._trouble}")
            return
        # With nothing to write, a full disk would pass for a sound one.
        if self._trouble and entries:
            self._trouble = None
            log(logging.INFO, "history_resumed", "the history is being written again")


def _explained(error: Exception) -> str:
    if isinstance(error, InputError):
        return f"{FILE}: {error.cause}"
    if not isinstance(error, _TROUBLE):
        return f"the history failed on {error!r}; please report this"
    remedy = _REMEDIES.get(getattr(error, "sqlite_errorname", ""), "check the disk and its space")
    return f"{FILE}: {getattr(error, 'strerror', None) or error}; {remedy}"
