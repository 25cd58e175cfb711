"""Each meter's residuals and availability, summed in arrays and stored by the hour and the day."""

import sqlite3
import zlib
from enum import IntEnum

import numpy as np

from gridtrim.engine.problem.estimate import Verdict
from gridtrim.engine.runtime.arrays import Floats
from gridtrim.service.history.entry import Entry
from gridtrim.service.history.rosters import PACKING, Rosters, enrol, places_in
from gridtrim.service.model import Model

HOUR, DAY = 3600, 86_400
HOURLY_S = 2 * DAY  # longer periods are read by the day, so that no query reads many rows
MOST_SIGMAS = 1e9  # a wilder residual counts as this, and its square still fits 32 bits


class Sum(IntEnum):
    """The rows of a table of sums, whose columns are points."""

    FRAMES = 0
    READ = 1
    JUDGED = 2
    OUTLIERS = 3
    RESIDUALS = 4
    SQUARES = 5
    WORST = 6
    CAUSE = 7


def no_sums(model: Model) -> Floats:
    return np.zeros((len(Sum), len(model.points.name)))


def merge(sums: Floats, later: Floats) -> None:
    sums[: Sum.WORST] += later[: Sum.WORST]
    np.maximum(sums[Sum.WORST], later[Sum.WORST], out=sums[Sum.WORST])
    np.copyto(sums[Sum.CAUSE], later[Sum.CAUSE], where=later[Sum.CAUSE] > 0)


def _unpacked(blob: bytes) -> Floats:
    return np.frombuffer(zlib.decompress(blob), "<f4").reshape(len(Sum), -1).astype(float)


class Tally:
    """The frames of one model and one hour that are not stored yet."""

    def __init__(self, first: Entry) -> None:
        self.model, self.sums = first.model, no_sums(first.model)
        self.began = self.recorded = first.recorded

    def takes(self, entry: Entry) -> bool:
        return entry.model is self.model and entry.recorded // HOUR == self.began // HOUR

    def add(self, entry: Entry) -> None:
        state, sums, self.recorded = entry.points, self.sums, entry.recorded
        size = np.minimum(np.fmax(state.score, 0), MOST_SIGMAS)  # fmax turns NaN into 0
        outliers = np.flatnonzero(state.verdict == Verdict.OUTLIER)
        sums[Sum.FRAMES] += 1
        sums[Sum.READ] += ~np.isnan(entry.frame.values)
        sums[Sum.JUDGED] += ~np.isnan(state.score)
        sums[Sum.OUTLIERS, outliers] += 1
        sums[Sum.CAUSE, outliers] = state.cause[outliers]
        np.maximum(sums[Sum.WORST], size, out=sums[Sum.WORST])
        with np.errstate(invalid="ignore", over="ignore"):
            sums[Sum.RESIDUALS] += np.copysign(size, state.measured - state.estimated)
        sums[Sum.SQUARES] += size * size

    def store(self, db: sqlite3.Connection) -> None:
        enrol(db, self.model)
        for span in (HOUR, DAY):
            key, sums = (span, int(self.began // span * span), self.model.hash), self.sums
            query = "SELECT sums FROM statistics WHERE span = ? AND start = ? AND model = ?"
            for (blob,) in db.execute(query, key).fetchall():
                merge(sums := _unpacked(blob), self.sums)
            row = *key, self.recorded, zlib.compress(sums.astype("<f4").tobytes(), PACKING)
            db.execute("REPLACE INTO statistics VALUES (?, ?, ?, ?, ?)", row)
        old = HOUR, self.began - HOURLY_S - HOUR
        db.execute("DELETE FROM statistics WHERE span = ? AND start < ?", old)


def period_start(now: float, period_s: float) -> tuple[int, int]:
    """The span of the rows that serve this period, and the start of the first."""
    span = HOUR if period_s <= HOURLY_S else DAY
    return span, int((now - period_s) // span * span)


def stored_sums(db: sqlite3.Connection, model: Model, span: int, start: int) -> Floats:
    sums, rosters = no_sums(model), Rosters(db, model.points)
    query = "SELECT model, sums FROM statistics WHERE span = ? AND start >= ? ORDER BY recorded"
    for theirs, blob in db.execute(query, (span, start)):
        later = _unpacked(blob)
        if theirs != model.hash:
            places = rosters.places(theirs)
            later = later[:, places] * (places >= 0)
        merge(sums, later)
    return sums


def sums_for(model: Model, theirs: Model, sums: Floats) -> Floats:
    """Another model's sums, by name."""
    if theirs is model:
        return sums
    places = places_in(theirs.points.name, model.points)
    moved: Floats = sums[:, places] * (places >= 0)
    return moved
