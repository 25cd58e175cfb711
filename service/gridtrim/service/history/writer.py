"""Write batches of frames to the history. Any of its calls may raise, and the next starts anew."""

import math
import sqlite3
import threading
from collections.abc import Sequence
from contextlib import closing
from pathlib import Path

from gridtrim.engine.runtime.arrays import Floats
from gridtrim.schemas.history import HistorySettings
from gridtrim.service.history.archive import archive
from gridtrim.service.history.availability import count_frame
from gridtrim.service.history.database import FILE, number, open_to_read, open_to_write, prune
from gridtrim.service.history.entry import Entry
from gridtrim.service.history.events import Chronicle
from gridtrim.service.history.shelf import Shelf
from gridtrim.service.history.statistics import DAY, Tally, merge, stored_sums, sums_for
from gridtrim.service.model import Model

STORE_S = 300.0  # of meter statistics, which is what a crash can lose
CASE_S = 60.0  # between saved cases: a flickering breakdown must not sweep the shelf
PRUNE_S = 10.0
CASES_SHARE = 0.25  # of the history's size


class Writer:
    def __init__(self, folder: Path, settings: HistorySettings, stale_s: float) -> None:
        self._folder, self._settings, self._stale_s = folder, settings, stale_s
        self.shelf = Shelf(folder, CASES_SHARE * settings.history_mb * 2**20)
        self._db: sqlite3.Connection | None = None
        self._tally: Tally | None = None
        self._tallying = threading.Lock()  # a reader finds each frame in the tally or in the file
        self._archived = self._shelved = self._pruned = -math.inf

    def write(self, entries: Sequence[Entry], now: float, is_last: bool = False) -> None:
        try:
            db = self._connection()
            for entry in entries:
                self._count(db, entry)
            with db:
                for entry in entries:
                    self._add(db, entry)
            if is_last or (self._tally and abs(now - self._tally.began) >= STORE_S):
                self._store_tally(db)
            if abs(now - self._pruned) >= PRUNE_S:
                self._prune(db, now)
            if is_last:
                with db:
                    self._chronicle.interrupt()
                self._close()
        except BaseException:
            self._close()
            raise

    def sums(self, model: Model, span: int, start: int) -> Floats:
        """From any thread."""
        with closing(open_to_read(self._folder)) as db:
            with self._tallying:
                db.execute("BEGIN")
                number(db, "SELECT count(*) FROM rosters")  # the first read fixes what is seen
                tally = self._tally
                unstored = tally.sums.copy() if tally and tally.recorded >= start else None
            sums = stored_sums(db, model, span, start)
        if tally and unstored is not None:
            merge(sums, sums_for(model, tally.model, unstored))
        return sums

    def _connection(self) -> sqlite3.Connection:
        if not (self._folder / FILE).exists():  # it was moved away
            self._close()
        if self._db is None:
            self._db = open_to_write(self._folder)
            with self._db:
                self._chronicle = Chronicle(self._db)
        return self._db

    def _close(self) -> None:
        db, self._db = self._db, None
        if db:
            db.close()

    def _count(self, db: sqlite3.Connection, entry: Entry) -> None:
        if self._tally and not self._tally.takes(entry):
            self._store_tally(db)
        with self._tallying:
            self._tally = self._tally or Tally(entry)
            self._tally.add(entry)

    def _store_tally(self, db: sqlite3.Connection) -> None:
        with self._tallying:
            if self._tally:
                with db:
                    self._tally.store(db)
                self._tally = None

    def _add(self, db: sqlite3.Connection, entry: Entry) -> None:
        count_frame(db, entry, self._stale_s)
        self._chronicle.add(entry)
        if 0 < self._settings.archive_s <= abs(entry.frame.time - self._archived):
            archive(db, entry.model, entry.frame, entry.recorded)
            self._archived = entry.frame.time
        is_due = abs(entry.recorded - self._shelved) >= CASE_S
        if entry.case and self._chronicle.without_case and is_due:
            self._shelved, self._pruned = entry.recorded, -math.inf
            self._chronicle.link(self.shelf.put(entry.case, entry.recorded))

    def _prune(self, db: sqlite3.Connection, now: float) -> None:
        horizon = now - self._settings.history_days * DAY
        self.shelf.prune(horizon)
        with db:
            prune(db, horizon, now, (1 - CASES_SHARE) * self._settings.history_mb * 2**20)
        self._pruned = now
