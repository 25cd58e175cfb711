"""Events: conditions with a start and an end.

Rows go to SQLite as one JSON array, which it unpacks without the GIL.
"""

import sqlite3

import orjson

from gridtrim.schemas.times import format_time
from gridtrim.service.history.conditions import Facts, Key, conditions
from gridtrim.service.history.database import number
from gridtrim.service.history.entry import HistoryEntry

_CELLS = ", ".join(f"json_extract(value, '$[{k}]')" for k in range(8))
_PUT = f"""INSERT INTO events (id, kind, subject, rtu, cause, message, meters, buses, start)
    SELECT {_CELLS}, ? FROM json_each(?) WHERE true
    ON CONFLICT (id) DO UPDATE SET cause = excluded.cause, message = excluded.message,
    meters = excluded.meters, buses = excluded.buses"""
_RESTART = """INSERT INTO events (id, kind, message, start, end, ending, recorded)
    VALUES (?, 'restart', ?, ?, ?, 'cleared', ?)"""
_LISTED = "id IN (SELECT value FROM json_each(?))"
_INTERRUPT = """UPDATE events SET ending = 'interrupted',
    (end, recorded) = (SELECT time, recorded FROM latest) WHERE recorded IS NULL"""


def _json(value: object) -> str:
    return orjson.dumps(value).decode()


class EventLog:
    """The events that are open, for one connection. It first ends those that were left open."""

    def __init__(self, db: sqlite3.Connection) -> None:
        self._db, self._time = db, -float("inf")
        self._next = int(number(db, "SELECT seq FROM sqlite_sequence WHERE name = 'events'")) + 1
        self.interrupt()

    def interrupt(self) -> None:
        """End the open events at the last frame that was recorded."""
        self._db.execute(_INTERRUPT)
        self._ids: dict[Key, int] = {}
        self._facts: dict[Key, Facts] = {}
        self.without_case: set[int] = set()  # open breakdowns

    def add(self, entry: HistoryEntry) -> None:
        if entry.frame.time < self._time:
            self.interrupt()
        found, self._time = conditions(entry, self._ids), entry.frame.time
        if ended := [self._ids.pop(key) for key in self._facts.keys() - found.keys()]:
            end = f"UPDATE events SET end = ?, recorded = ?, ending = 'cleared' WHERE {_LISTED}"
            self._db.execute(end, (self._time, entry.recorded, _json(ended)))
            self.without_case.difference_update(ended)
        known = self._facts.get
        if rows := [(self._id(k), k[0], *facts) for k, facts in found.items() if known(k) != facts]:
            self._db.execute(_PUT, (self._time, _json(rows)))
        self._facts = found
        self._db.execute("REPLACE INTO latest VALUES (1, ?, ?)", (self._time, entry.recorded))

    def note_restart(self, entry: HistoryEntry) -> None:
        """Before this process's first frame. The first start of all is no event."""
        if last := number(self._db, "SELECT recorded FROM latest"):
            message = (
                f"The service restarted. Its last result before was at {format_time(last // 1)}."
            )
            time = entry.frame.time
            self._db.execute(_RESTART, (self._next, message, time, time, entry.recorded))
            self._next += 1

    def link(self, case: str) -> None:
        """Name this saved case in the open breakdowns that have none."""
        link = f"UPDATE events SET saved_case = ? WHERE {_LISTED}"
        self._db.execute(link, (case, _json(list(self.without_case))))
        self.without_case.clear()

    def _id(self, key: Key) -> int:
        if (found := self._ids.setdefault(key, self._next)) == self._next:
            self._next += 1
            if key[0] in ("breakdown", "failed"):
                self.without_case.add(found)
        return found
