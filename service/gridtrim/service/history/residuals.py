"""Count the residuals that are over each of some thresholds in MW, Mvar and kV, by the minute."""

import sqlite3

import numpy as np

from gridtrim.engine.measurements.points import Kind
from gridtrim.engine.runtime.arrays import Floats, Ints
from gridtrim.schemas.history import ResidualCount
from gridtrim.service.history.availability import MINUTE
from gridtrim.service.history.entry import HistoryEntry
from gridtrim.service.model import LoadedModel

# Stored counts are in this order, so a change needs a new version of the history.
_POWERS = (1, 2, 5, 10, 20, 50, 100)
THRESHOLDS = {"MW": _POWERS, "Mvar": _POWERS, "kV": (0.1, 0.2, 0.5, 1, 2, 4, 10)}
_KINDS = {
    "MW": (Kind.P_INJ, Kind.P_GEN, Kind.P_LOAD, Kind.P_FLOW, Kind.P_GROUP),
    "Mvar": (Kind.Q_INJ, Kind.Q_GEN, Kind.Q_LOAD, Kind.Q_FLOW, Kind.Q_GROUP),
    "kV": (Kind.VM,),
}
_SHAPE = len(THRESHOLDS), len(_POWERS) + 1  # the readings between each two thresholds


class ResidualCounter:
    """For the latest model, each unit's meters and the factors from their own units."""

    def __init__(self) -> None:
        self._model: LoadedModel | None = None
        self._meters: list[tuple[Ints, Floats]] = []

    def add(self, db: sqlite3.Connection, entry: HistoryEntry) -> None:
        if entry.model is not self._model:
            self._model, self._meters = entry.model, [_meters(entry.model, u) for u in THRESHOLDS]
        start = int(entry.recorded // MINUTE * MINUTE)
        counts = _stored(db, start, start + MINUTE)
        with np.errstate(invalid="ignore", over="ignore"):
            sizes = abs(entry.points.measured - entry.points.estimated)
            sizes[entry.frame.forced] = np.nan
            for own, edges, (rows, factor) in zip(
                counts, THRESHOLDS.values(), self._meters, strict=True
            ):
                size = sizes[rows] * factor
                own += np.bincount(
                    np.searchsorted(edges, size[~np.isnan(size)]), minlength=len(own)
                )
        row = start, entry.recorded, counts.astype("<i8").tobytes()
        db.execute("REPLACE INTO residuals VALUES (?, ?, ?)", row)


def _meters(model: LoadedModel, unit: str) -> tuple[Ints, Floats]:
    """A voltage at a bus with no base voltage gets NaN, and is not counted."""
    points, network = model.points, model.network
    rows = np.flatnonzero(np.isin(points.kind, _KINDS[unit]) & ~points.pseudo)
    base_kv = network.buses.base_kv[network.nodes.bus[model.point_nodes[rows]]]
    return rows, abs(points.per_unit[rows]) * (base_kv if unit == "kV" else network.base_mva)


def _stored(db: sqlite3.Connection, since: float, until: float) -> Ints:
    rows = db.execute("SELECT counts FROM residuals WHERE start >= ? AND start < ?", (since, until))
    counts = np.frombuffer(b"".join(blob for (blob,) in rows), "<i8").reshape(-1, *_SHAPE)
    return np.asarray(counts.sum(axis=0), np.int64)


def residual_counts(db: sqlite3.Connection, since: float, until: float) -> list[ResidualCount]:
    return [
        ResidualCount.model_validate(
            {"unit": unit, "threshold": edge, "readings": sum(counts), "over": sum(counts[k:])}
        )
        for (unit, edges), counts in zip(
            THRESHOLDS.items(), _stored(db, since, until).tolist(), strict=True
        )
        for k, edge in enumerate(edges, 1)
    ]
