"""The service's availability: frames by status, and the gaps between them, on its own clock."""

import sqlite3
from typing import get_args

import numpy as np

from gridtrim.schemas.history import Period
from gridtrim.schemas.results import Status
from gridtrim.service.history.database import number
from gridtrim.service.history.entry import HistoryEntry

MINUTE = 60
_COUNT = """INSERT INTO minutes VALUES (?, ?, 1, ?)
    ON CONFLICT (start, status) DO UPDATE SET frames = frames + 1, recorded = excluded.recorded"""
_FRAMES = "SELECT status, sum(frames) FROM minutes WHERE start >= ? AND start < ? GROUP BY status"


def count_frame(db: sqlite3.Connection, entry: HistoryEntry, stale_s: float) -> None:
    """Count a frame, and any gap before it. Call it before the frame is stored as the latest."""
    now, last = entry.recorded, number(db, "SELECT recorded FROM latest")
    if last and now - last > stale_s:
        db.execute("INSERT INTO gaps VALUES (?, ?)", (last, now))
    db.execute(_COUNT, (int(now // MINUTE * MINUTE), entry.status, now))


class AvailabilityRecord:
    """The gaps from a given time until now. Time before the oldest stored row is not a gap."""

    def __init__(self, db: sqlite3.Connection, since: float, now: float, stale_s: float) -> None:
        self._db, self._now = db, now
        query = "SELECT start, recorded FROM gaps WHERE recorded > ? ORDER BY recorded DESC"
        self.gaps: list[tuple[float, float | None]] = db.execute(query, [since]).fetchall()
        if (last := number(db, "SELECT recorded FROM latest")) and now - last > stale_s:
            self.gaps.insert(0, (last, None))
        self._spans = np.array([(start, end or now) for start, end in self.gaps]).reshape(-1, 2)
        first = number(db, "SELECT min(recorded) FROM minutes") or now
        self.known_since = float(self._spans.min(initial=first))

    def period(self, start: float, end: float) -> Period:
        frames = dict.fromkeys(get_args(Status), 0) | dict(self._db.execute(_FRAMES, (start, end)))
        end = min(end, self._now)
        gap_s = float(np.diff(self._spans.clip(start, end)).sum())
        known_s = end - max(start, self.known_since)
        share = max(1 - gap_s / known_s, 0) if known_s > 0 else None
        times = {"start": start, "end": end, "gap_s": gap_s}
        return Period.model_validate(frames | times | {"availability": share})
