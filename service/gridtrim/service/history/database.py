"""The history's SQLite file: its tables, its version and its bounds.

`recorded` is the service's clock, by which rows age: field time may be anything, and may go back.
The table `rosters` holds each model's point names.
"""

import sqlite3
from contextlib import ExitStack, closing
from pathlib import Path

from gridtrim.schemas.errors import InputError

FILE, VERSION = "history.sqlite", 1
APPLICATION = int.from_bytes(b"gtrm")
BUSY_S = 1.0  # only another program can hold the lock, and it may do so for hours
LOG_BYTES = 4 * 2**20  # the write-ahead log shrinks back to this
PRUNE_SHARE = 0.05  # share of the history's span that each pruning step drops

_AGING = ("events", "statistics", "readings", "minutes", "gaps", "residuals", "states")
_TABLES = f"""
BEGIN;
CREATE TABLE events (
    id INTEGER PRIMARY KEY AUTOINCREMENT, kind TEXT NOT NULL, subject TEXT, rtu TEXT, cause TEXT,
    message TEXT, meters INTEGER, buses TEXT, start REAL NOT NULL, end REAL, ending TEXT,
    saved_case TEXT, recorded REAL
);
CREATE INDEX events_by_kind ON events (kind);
CREATE INDEX events_by_subject ON events (subject);
CREATE TABLE rosters (model TEXT PRIMARY KEY, names BLOB NOT NULL);
CREATE TABLE statistics (
    span INTEGER, start INTEGER, model TEXT, recorded REAL, sums BLOB,
    PRIMARY KEY (span, start, model)
);
CREATE TABLE readings (
    id INTEGER PRIMARY KEY AUTOINCREMENT, time REAL, model TEXT, recorded REAL, frame BLOB
);
CREATE TABLE minutes (
    start INTEGER, status TEXT, frames INTEGER, recorded REAL, PRIMARY KEY (start, status)
);
CREATE TABLE gaps (start REAL, recorded REAL);
CREATE TABLE latest (id INTEGER PRIMARY KEY CHECK (id = 1), time REAL, recorded REAL);
PRAGMA application_id = {APPLICATION};
PRAGMA user_version = {VERSION};
COMMIT;
"""
# The first release lacks these tables, and ignores them.
_ADDED_TABLES = f"""
CREATE TABLE IF NOT EXISTS residuals (start INTEGER PRIMARY KEY, recorded REAL, counts BLOB);
CREATE TABLE IF NOT EXISTS states (
    id INTEGER PRIMARY KEY AUTOINCREMENT, time REAL, recorded REAL, name TEXT, status TEXT,
    rows INTEGER, bytes INTEGER, version INTEGER, content BLOB
);
CREATE INDEX IF NOT EXISTS states_by_age ON states (recorded, bytes);
CREATE INDEX IF NOT EXISTS states_by_time ON states (time, recorded, name, rows);
{"".join(f"CREATE INDEX IF NOT EXISTS {t}_by_age ON {t} (recorded);" for t in _AGING)}
"""


def open_to_write(folder: Path) -> sqlite3.Connection:
    """Another program's database, or one of a newer version, is refused and left unchanged."""
    with ExitStack() as stack:
        db = stack.enter_context(closing(sqlite3.connect(folder / FILE, timeout=BUSY_S)))
        if not number(db, "SELECT count(*) FROM sqlite_master"):
            db.executescript(f"PRAGMA auto_vacuum = FULL; {_TABLES}")
        _check(db, folder / FILE)
        db.executescript(_ADDED_TABLES)
        db.execute("PRAGMA journal_mode = WAL")
        db.execute("PRAGMA synchronous = NORMAL")
        db.execute(f"PRAGMA journal_size_limit = {LOG_BYTES}")
        stack.pop_all()
    return db


def open_to_read(folder: Path) -> sqlite3.Connection:
    with ExitStack() as stack:
        uri = f"{(folder / FILE).absolute().as_uri()}?mode=ro"
        db = stack.enter_context(closing(sqlite3.connect(uri, timeout=BUSY_S, uri=True)))
        _check(db, folder / FILE)
        stack.pop_all()
    return db


def number(db: sqlite3.Connection, query: str, *values: object) -> float:
    """The query's one value; 0 if it has none."""
    row = db.execute(query, values).fetchone()
    return (row and row[0]) or 0


def _check(db: sqlite3.Connection, path: Path) -> None:
    if number(db, "PRAGMA application_id") != APPLICATION:
        raise InputError("this is another program's database; move it away", path)
    if (version := number(db, "PRAGMA user_version")) > VERSION:
        cause = f"the history has version {version}, and this gridtrim reads {VERSION}; upgrade it"
        raise InputError(cause, path)


def prune(db: sqlite3.Connection, horizon: float, now: float, max_bytes: float) -> None:
    """Drop what is older than the horizon, then the oldest of the rest. Open events stay."""
    _drop(db, horizon)
    firsts = " UNION ALL ".join(f"SELECT min(recorded) AS first FROM {table}" for table in _AGING)
    while _size(db) > max_bytes and (oldest := number(db, f"SELECT min(first) FROM ({firsts})")):
        _drop(db, oldest + PRUNE_SHARE * max(now - oldest, 0))


def _drop(db: sqlite3.Connection, horizon: float) -> None:
    for table in _AGING:
        db.execute(f"DELETE FROM {table} WHERE recorded <= ?", [horizon])
    used = "SELECT model FROM statistics UNION SELECT model FROM readings"
    db.execute(f"DELETE FROM rosters WHERE model NOT IN ({used})")


def _size(db: sqlite3.Connection) -> float:
    pages = number(db, "PRAGMA page_count") - number(db, "PRAGMA freelist_count")
    return pages * number(db, "PRAGMA page_size")
