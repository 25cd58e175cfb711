"""Store and read a sample of the raw readings, for calibration."""

import math
import sqlite3
import zlib
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path

import numpy as np

from gridtrim.engine.measurements.frame import Frame, Quality
from gridtrim.engine.measurements.points import Points
from gridtrim.engine.runtime.arrays import Ints
from gridtrim.schemas.errors import InputError
from gridtrim.service.history.database import FILE, open_to_read
from gridtrim.service.history.point_names import ZLIB_LEVEL, StoredPointNames, store_names
from gridtrim.service.model import LoadedModel

_NEXT = """SELECT id, time, model, frame FROM readings
    WHERE id > ? AND time >= ? AND time <= ? ORDER BY id LIMIT 1"""


def archive(db: sqlite3.Connection, model: LoadedModel, frame: Frame, now: float) -> None:
    """Four rows of 32-bit floats, whose seven digits are more than any meter has.

    A second zlib stream may follow, with the time since each point's RTU was polled.
    """
    frame, forced = frame.raw or frame, np.zeros(len(frame.values))
    forced[frame.forced] = 1
    with np.errstate(over="ignore"):
        table = np.array([frame.values, frame.quality, frame.time - frame.sampled, forced], "<f4")
    blob = zlib.compress(table.tobytes(), ZLIB_LEVEL)
    if frame.polled is not None:
        ages = (frame.time - frame.polled[model.points.rtu]).astype("<f4")
        blob += zlib.compress(ages.tobytes(), ZLIB_LEVEL)
    store_names(db, model)
    row = frame.time, model.hash, now, blob
    db.execute("INSERT INTO readings VALUES (NULL, ?, ?, ?, ?)", row)


def archived_frames(
    folder: str | Path, points: Points, since: float = -math.inf, until: float = math.inf
) -> Iterator[Frame]:
    """The frames in a service's data folder, as recorded, between two field times.

    Points are matched by name; one that a frame did not have is NaN. The service may be running.
    """
    try:
        with closing(open_to_read(Path(folder))) as db:
            stored_names, last = StoredPointNames(db, points), 0
            while True:
                db.execute("BEGIN")  # one for each frame, or a slow caller would block the log
                if not (rows := db.execute(_NEXT, (last, since, until)).fetchall()):
                    return
                [(last, time, model, blob)] = rows
                positions = stored_names.positions(model)
                db.rollback()
                yield _frame(time, blob, points, positions)
    except (sqlite3.Error, zlib.error) as error:
        cause = f"cannot be read as a history: {error}; name the service's --data folder"
        raise InputError(cause, Path(folder, FILE)) from error


def _frame(time: float, blob: bytes, points: Points, positions: Ints) -> Frame:
    stream = zlib.decompressobj()
    readings = stream.decompress(blob)
    if not stream.eof:
        raise zlib.error("a frame is cut short")
    table = np.frombuffer(readings, "<f4").reshape(4, -1)
    absent = np.array([[np.nan], [Quality.INVALID], [np.inf], [0]])
    values, quality, age, forced = np.hstack([table, absent]).take(positions, axis=1)
    polled = None
    if stream.unused_data:
        ages = np.frombuffer(zlib.decompress(stream.unused_data), "<f4").astype(np.float64)
        polled = np.full(len(points.rtu_names), -np.inf)
        np.maximum.at(polled, points.rtu, time - np.append(ages, np.inf)[positions])
    return Frame(
        time, values, quality.astype(int), time - age, np.flatnonzero(forced), polled=polled
    )
