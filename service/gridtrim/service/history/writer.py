"""Write batches of frames to the history. After an error, the next batch opens the file again."""

import math
import sqlite3
import threading
from collections.abc import Sequence
from contextlib import closing
from pathlib import Path

from gridtrim.engine.runtime.arrays import Floats
from gridtrim.schemas.history import HistorySettings
from gridtrim.schemas.tables import DEFAULT_TABLES
from gridtrim.service.history.archive import archive
from gridtrim.service.history.availability import count_frame
from gridtrim.service.history.case_store import CaseStore
from gridtrim.service.history.database import FILE, number, open_to_read, open_to_write, prune
from gridtrim.service.history.entry import HistoryEntry
from gridtrim.service.history.events import EventLog
from gridtrim.service.history.point_names import positions_in
from gridtrim.service.history.residuals import ResidualCounter
from gridtrim.service.history.states import prune_states, store_state
from gridtrim.service.history.statistics import DAY, MeterStatistics, merge, rearranged, stored_sums
from gridtrim.service.model import LoadedModel
from gridtrim.service.results.columns import frame_tables

STORE_S = 300.0  # between writes of the meter statistics; a crash loses this much
CASE_S = 60.0  # between saved cases, so that a flickering breakdown does not evict the rest
PRUNE_S = 10.0
CASES_SHARE = 0.25  # of the history's size
STATES_SHARE = 0.25  # likewise, and within the database's part


class HistoryWriter:
    """The database connection, the case store, and the statistics that are not stored yet."""

    def __init__(self, folder: Path, settings: HistorySettings, stale_s: float) -> None:
        self._folder, self._settings, self._stale_s = folder, settings, stale_s
        self.case_store = CaseStore(folder, CASES_SHARE * settings.history_mb * 2**20)
        self._db: sqlite3.Connection | None = None
        self._unstored: MeterStatistics | None = None
        self._statistics_lock = threading.Lock()  # so that a reader counts each frame once
        self._archived = self._case_saved = self._pruned = -math.inf
        self._is_new, self._residuals = True, ResidualCounter()

    def write(self, entries: Sequence[HistoryEntry], now: float, is_last: bool = False) -> None:
        try:
            db = self._connection()
            for entry in entries:
                self._count(db, entry)
            with db:
                for entry in entries:
                    self._add(db, entry)
            if is_last or (self._unstored and abs(now - self._unstored.began) >= STORE_S):
                self._store_statistics(db)
            if abs(now - self._pruned) >= PRUNE_S:
                self._prune(db, now)
            if is_last:
                with db:
                    self._event_log.interrupt()
                self._close()
        except BaseException:
            self._close()
            raise

    def sums(self, model: LoadedModel, span: int, start: int, end: float = math.inf) -> Floats:
        """The meter statistics from `start` to `end`, stored or not. Any thread may call it."""
        with closing(open_to_read(self._folder)) as db:
            with self._statistics_lock:
                db.execute("BEGIN")
                number(db, "SELECT count(*) FROM rosters")  # the first read fixes what is seen
                unstored = self._unstored
                is_within = unstored and start <= unstored.recorded < end
                pending = unstored.sums.copy() if unstored and is_within else None
            sums = stored_sums(db, model, span, start, end)
        if unstored and pending is not None:
            merge(sums, rearranged(pending, positions_in(unstored.model.points.name, model.points)))
        return sums

    def _connection(self) -> sqlite3.Connection:
        if not (self._folder / FILE).exists():  # it was moved away
            self._close()
        if self._db is None:
            self._db = open_to_write(self._folder)
            with self._db:
                self._event_log = EventLog(self._db)
        return self._db

    def _close(self) -> None:
        db, self._db = self._db, None
        if db:
            db.close()

    def _count(self, db: sqlite3.Connection, entry: HistoryEntry) -> None:
        if self._unstored and not self._unstored.accepts(entry):
            self._store_statistics(db)
        with self._statistics_lock:
            self._unstored = self._unstored or MeterStatistics(entry)
            self._unstored.add(entry)

    def _store_statistics(self, db: sqlite3.Connection) -> None:
        with self._statistics_lock:
            if self._unstored:
                with db:
                    self._unstored.store(db)
                self._unstored = None

    def _add(self, db: sqlite3.Connection, entry: HistoryEntry) -> None:
        if self._is_new:
            self._is_new = False
            self._event_log.note_restart(entry)
        count_frame(db, entry, self._stale_s)
        self._residuals.add(db, entry)
        self._event_log.add(entry)
        if 0 < self._settings.archive_s <= abs(entry.frame.time - self._archived):
            archive(db, entry.model, entry.frame, entry.recorded)
            self._archived = entry.frame.time
        if entry.solved:
            store_state(db, frame_tables(entry.solved, DEFAULT_TABLES), entry.recorded)
        is_due = abs(entry.recorded - self._case_saved) >= CASE_S
        if entry.case and self._event_log.without_case and is_due:
            self._case_saved, self._pruned = entry.recorded, -math.inf
            self._event_log.link(self.case_store.put(entry.case, entry.recorded))

    def _prune(self, db: sqlite3.Connection, now: float) -> None:
        horizon = now - self._settings.history_days * DAY
        self.case_store.prune(horizon)
        with db:
            prune_states(db, STATES_SHARE * self._settings.history_mb * 2**20)
            prune(db, horizon, now, (1 - CASES_SHARE) * self._settings.history_mb * 2**20)
        self._pruned = now
