"""Store and read a sample of the solved states: one row for each table of a frame."""

import math
import sqlite3
import zlib
from collections.abc import Iterator, Sequence
from itertools import groupby

import numpy as np
import orjson

from gridtrim.schemas.errors import InputError
from gridtrim.schemas.tables import StateTable, type_of
from gridtrim.service.history.database import number
from gridtrim.service.history.point_names import ZLIB_LEVEL
from gridtrim.service.results.columns import DTYPES, Column, FrameTables, Table, row_count

VERSION = 1  # of the bytes of one table
_ROUNDING_S = 1e-6  # of a frame's time
_STORED_DTYPES = DTYPES | {"number": "<f4"}

_IN_PERIOD = """SELECT id, time, recorded, rows FROM states
    WHERE time >= ? AND time <= ? AND name IN (SELECT value FROM json_each(?)) ORDER BY id"""
_NEWEST_OVER = """SELECT max(recorded) FROM (
    SELECT recorded, sum(bytes) OVER (ORDER BY recorded DESC) AS total FROM states
) WHERE total > ?"""


class StateSchedule:
    """The step of field time that last had a state. Steps begin on multiples of their length."""

    def __init__(self, step_s: float) -> None:
        self._step_s, self._last = step_s, math.nan

    def is_due(self, time: float) -> bool:
        """True for the first frame of each step. With a step of 0, for none."""
        if not self._step_s:
            return False
        last, self._last = self._last, (time + _ROUNDING_S) // self._step_s
        return last != self._last


def store_state(db: sqlite3.Connection, frame: FrameTables, now: float) -> None:
    for name, table in frame.tables.items():
        if rows := row_count(table):
            content = _packed(table)
            cells = frame.time, now, name, frame.status, rows, len(content), VERSION, content
            db.execute("INSERT INTO states VALUES (NULL, ?, ?, ?, ?, ?, ?, ?, ?)", cells)


def prune_states(db: sqlite3.Connection, max_bytes: float) -> None:
    """Drop the oldest. States have a bound of their own, or they would push out the events."""
    if number(db, "SELECT sum(bytes) FROM states") > max_bytes:
        db.execute("DELETE FROM states WHERE recorded <= ?", [number(db, _NEWEST_OVER, max_bytes)])


def find_states(
    db: sqlite3.Connection, names: Sequence[StateTable], since: float, until: float, step_s: float
) -> Iterator[tuple[int, int]]:
    """The id and the count of rows of each stored table. With a step, of its first frame only."""
    found = db.execute(_IN_PERIOD, (since, until, orjson.dumps(names).decode()))
    schedule = StateSchedule(step_s)
    for (time, _), tables in groupby(found, lambda row: row[1:3]):
        if not step_s or schedule.is_due(time):
            yield from ((key, rows) for key, _, _, rows in tables)


def read_state(db: sqlite3.Connection, key: int) -> FrameTables | None:
    """None if it has been dropped since it was found."""
    query = "SELECT time, status, name, rows, version, content FROM states WHERE id = ?"
    for time, status, name, rows, version, content in db.execute(query, [key]).fetchall():
        if version > VERSION:
            cause = f"a state has version {version}, and this gridtrim reads {VERSION}; upgrade it"
            raise InputError(cause)
        return FrameTables(time, status, {name: _unpacked(content, rows)})
    return None


def _packed(table: Table) -> bytes:
    """A line of JSON with the keys and the texts. Then, by column, its mask and any numbers."""
    texts, arrays = dict[str, list[str] | None](), []
    for key, column in table.items():
        kind = type_of(key)
        texts[key] = column.values.tolist() if kind == "text" else None
        arrays.append(column.known.tobytes())
        if kind != "text":
            arrays.append((column.single() if kind == "number" else column.values).tobytes())
    return zlib.compress(b"".join([orjson.dumps(texts), b"\n", *arrays]), ZLIB_LEVEL)


def _unpacked(content: bytes, rows: int) -> Table:
    line, _, arrays = zlib.decompress(content).partition(b"\n")
    table, at = {}, 0
    for key, texts in orjson.loads(line).items():
        known, at = np.frombuffer(arrays, bool, rows, at), at + rows
        if texts is None:
            values = np.frombuffer(arrays, _STORED_DTYPES[type_of(key)], rows, at)
            at += values.nbytes
        else:
            values = np.array(texts, object)
        table[key] = Column(values, known)
    return table
