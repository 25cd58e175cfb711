"""Each meter's residuals and availability, summed in arrays and stored by the hour and the day."""

import sqlite3
import zlib
from enum import IntEnum

import numpy as np

from gridtrim.engine.problem.estimate import Verdict
from gridtrim.engine.runtime.arrays import Floats, Ints
from gridtrim.service.history.entry import HistoryEntry
from gridtrim.service.history.point_names import (
    ZLIB_LEVEL,
    StoredPointNames,
    store_names,
)
from gridtrim.service.model import LoadedModel

HOUR, DAY = 3600, 86_400
HOURLY_S = 2 * DAY  # longer periods are read by the day, so that no query reads many rows
MAX_SIGMAS = 1e9  # larger residuals are clipped, so that their squares fit 32 bits

_PUT = "REPLACE INTO statistics VALUES (?, ?, ?, ?, ?)"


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


def no_sums(model: LoadedModel) -> Floats:
    return np.zeros((len(Sum), len(model.points.name)))


def merge(sums: Floats, later: Floats) -> None:
    sums[: Sum.WORST] += later[: Sum.WORST]
    np.maximum(sums[Sum.WORST], later[Sum.WORST], out=sums[Sum.WORST])
    np.copyto(sums[Sum.CAUSE], later[Sum.CAUSE], where=later[Sum.CAUSE] > 0)


def _decompress(blob: bytes) -> Floats:
    return np.frombuffer(zlib.decompress(blob), "<f4").reshape(len(Sum), -1).astype(float)


class MeterStatistics:
    """The sums over the frames of one model and one hour that are not stored yet."""

    def __init__(self, first: HistoryEntry) -> None:
        self.model, self.sums = first.model, no_sums(first.model)
        self.began = self.recorded = first.recorded

    def accepts(self, entry: HistoryEntry) -> bool:
        return entry.model is self.model and entry.recorded // HOUR == self.began // HOUR

    def add(self, entry: HistoryEntry) -> None:
        state, sums, self.recorded = entry.points, self.sums, entry.recorded
        overridden = sums[:, entry.frame.forced]  # such a frame says nothing of the meter
        size = np.minimum(np.fmax(state.score, 0), MAX_SIGMAS)  # fmax turns NaN into 0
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
        sums[:, entry.frame.forced] = overridden

    def store(self, db: sqlite3.Connection) -> None:
        store_names(db, self.model)
        for span in (HOUR, DAY):
            key, sums = (span, int(self.began // span * span), self.model.hash), self.sums
            query = "SELECT sums FROM statistics WHERE span = ? AND start = ? AND model = ?"
            for (blob,) in db.execute(query, key).fetchall():
                merge(sums := _decompress(blob), self.sums)
            blob = zlib.compress(sums.astype("<f4").tobytes(), ZLIB_LEVEL)
            db.execute(_PUT, (*key, self.recorded, blob))
        old = HOUR, self.began - HOURLY_S - HOUR
        db.execute("DELETE FROM statistics WHERE span = ? AND start < ?", old)


def period_start(now: float, period_s: float) -> tuple[int, int]:
    """The span of the rows that serve this period, and the start of the first."""
    span = HOUR if period_s <= HOURLY_S else DAY
    return span, int((now - period_s) // span * span)


def stored_sums(
    db: sqlite3.Connection, model: LoadedModel, span: int, start: int, end: float
) -> Floats:
    sums, stored_names = no_sums(model), StoredPointNames(db, model.points)
    query = """SELECT model, sums FROM statistics WHERE span = ? AND start >= ? AND start < ?
        ORDER BY recorded"""
    for theirs, blob in db.execute(query, (span, start, end)):
        later = _decompress(blob)
        if theirs != model.hash:
            later = rearranged(later, stored_names.positions(theirs))
        merge(sums, later)
    return sums


def rearranged(sums: Floats, positions: Ints) -> Floats:
    """Another model's sums, in the order of our points. A point that it lacks gets zeros."""
    return np.where(positions >= 0, sums[:, positions], 0.0)
