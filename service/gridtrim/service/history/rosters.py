"""The names that a stored array runs over, so that it outlives the points file's order."""

import sqlite3
import zlib

import numpy as np
import orjson

from gridtrim.engine.arrays import Ints
from gridtrim.engine.metering.points import Points
from gridtrim.service.history.database import number
from gridtrim.service.model import Model

PACKING = 1  # the fastest: noise hardly shrinks further


def enrol(db: sqlite3.Connection, model: Model) -> None:
    if not number(db, "SELECT 1 FROM rosters WHERE model = ?", model.hash):
        names = zlib.compress(orjson.dumps(model.points.name), PACKING)
        db.execute("INSERT INTO rosters VALUES (?, ?)", (model.hash, names))


class Rosters:
    def __init__(self, db: sqlite3.Connection, points: Points) -> None:
        self._db, self._points, self._places = db, points, dict[str, Ints]()

    def places(self, model: str) -> Ints:
        """Of each of our points in that model's arrays; -1 if it had none of that name."""
        if model not in self._places:
            [[blob]] = self._db.execute("SELECT names FROM rosters WHERE model = ?", [model])
            rows = {name: row for row, name in enumerate(orjson.loads(zlib.decompress(blob)))}
            self._places[model] = np.array([rows.get(name, -1) for name in self._points.name])
        return self._places[model]
