"""The names that a stored array runs over, so that it outlives the points file's order."""

import sqlite3
import zlib

import numpy as np
import orjson

from gridtrim.engine.measurements.points import Points
from gridtrim.engine.runtime.arrays import Ints
from gridtrim.service.history.database import number
from gridtrim.service.intake.kept import matched
from gridtrim.service.model import Model

PACKING = 1  # the fastest: noise hardly shrinks further


def enrol(db: sqlite3.Connection, model: Model) -> None:
    if not number(db, "SELECT 1 FROM rosters WHERE model = ?", model.hash):
        names = zlib.compress(orjson.dumps(model.points.name), PACKING)
        db.execute("INSERT INTO rosters VALUES (?, ?)", (model.hash, names))


def places_in(names: list[str], points: Points) -> Ints:
    """Of each point among these names; -1 if it is not there."""
    places, (rows, theirs) = np.full(len(points.name), -1), matched(points.name, names)
    places[rows] = theirs
    return places


class Rosters:
    def __init__(self, db: sqlite3.Connection, points: Points) -> None:
        self._db, self._points, self._places = db, points, dict[str, Ints]()

    def places(self, model: str) -> Ints:
        if model not in self._places:
            [[blob]] = self._db.execute("SELECT names FROM rosters WHERE model = ?", [model])
            self._places[model] = places_in(orjson.loads(zlib.decompress(blob)), self._points)
        return self._places[model]
