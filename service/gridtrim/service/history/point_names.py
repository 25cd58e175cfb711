"""Store each model's point names, so that stored arrays survive a change of the points file."""

import sqlite3
import zlib

import numpy as np
import orjson

from gridtrim.engine.measurements.points import Points
from gridtrim.engine.runtime.arrays import Ints
from gridtrim.service.history.database import number
from gridtrim.service.intake.checkpoint import match_names
from gridtrim.service.model import LoadedModel

ZLIB_LEVEL = 1  # the fastest; higher levels gain little on noisy readings


def store_names(db: sqlite3.Connection, model: LoadedModel) -> None:
    if not number(db, "SELECT 1 FROM rosters WHERE model = ?", model.hash):
        names = zlib.compress(orjson.dumps(model.points.name), ZLIB_LEVEL)
        db.execute("INSERT INTO rosters VALUES (?, ?)", (model.hash, names))


def positions_in(names: list[str], points: Points) -> Ints:
    """The position of each point among these names, or -1 if it is not there."""
    positions, (rows, theirs) = np.full(len(points.name), -1), match_names(points.name, names)
    positions[rows] = theirs
    return positions


class StoredPointNames:
    """For each stored model, the positions of the present points in its arrays."""

    def __init__(self, db: sqlite3.Connection, points: Points) -> None:
        self._db, self._points, self._positions = db, points, dict[str, Ints]()

    def positions(self, model: str) -> Ints:
        if model not in self._positions:
            [[blob]] = self._db.execute("SELECT names FROM rosters WHERE model = ?", [model])
            self._positions[model] = positions_in(orjson.loads(zlib.decompress(blob)), self._points)
        return self._positions[model]
