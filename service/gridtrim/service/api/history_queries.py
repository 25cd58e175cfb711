"""The queries for events and for meters' health, and the rows that answer them."""

import json
import sqlite3
from collections.abc import Iterable
from typing import Literal

import numpy as np
from pydantic import AwareDatetime, BaseModel, ConfigDict, Field

from gridtrim.engine.measurements.points import Kind, Points
from gridtrim.engine.runtime.arrays import Floats, Ints
from gridtrim.schemas.history import EventKind, EventsView, MeterHealth
from gridtrim.schemas.times import format_time
from gridtrim.service.api.points import PointQuery
from gridtrim.service.api.spreadsheets import csv_file
from gridtrim.service.history.database import number
from gridtrim.service.history.statistics import DAY, Sum
from gridtrim.service.results.rows import CAUSES, Row

MAX_ROWS = 1000
LONGEST_S = 3660 * DAY
_KINDS = [kind.name.lower() for kind in Kind]


class StrictQuery(BaseModel):
    """Query parameters among which an unknown one is an error."""

    model_config = ConfigDict(extra="forbid", allow_inf_nan=False)


class Paging(StrictQuery):
    """The offset and length of a page."""

    offset: int = Field(0, ge=0, lt=2**53)
    limit: int = Field(100, ge=1, le=MAX_ROWS)

    @property
    def page(self) -> slice:
        return slice(self.offset, self.offset + self.limit)

    def of(self, total: int) -> Row:
        return {"total": total, "offset": self.offset, "limit": self.limit}


class PeriodQuery(StrictQuery):
    """A period that ends now."""

    period_s: float = Field(
        DAY, gt=0, le=LONGEST_S, description="until now, by the service's clock"
    )


class EventQuery(Paging):
    """The filters on events."""

    kind: list[EventKind] = Field([], description="only these kinds; it may be repeated")
    subject: str | None = Field(None, description="only those of this point, RTU or element")
    rtu: str | None = Field(None, description="only those of this RTU and its meters")
    search: str | None = Field(None, description="only those whose names or message hold this")
    open: bool | None = Field(None, description="only those that last, or that have ended")
    since: AwareDatetime | None = Field(None, description="only those not over by this field time")
    until: AwareDatetime | None = Field(None, description="only those begun by this field time")
    before: int | None = Field(
        None, ge=0, lt=2**53, description="only lower ids: pages that new events do not shift"
    )

    def answer(self, db: sqlite3.Connection, cases: set[str]) -> EventsView:
        kinds = json.dumps(self.kind) if self.kind else None
        tests = {
            "kind IN (SELECT value FROM json_each(?))": kinds,
            "subject = ?": self.subject,
            "rtu = ?": self.rtu,
            "instr(lower(printf('%s %s %s', subject, rtu, message)), lower(?))": self.search,
            f"? AND recorded IS {'NULL' if self.open else 'NOT NULL'}": _if_given(self.open),
            "(end IS NULL OR end >= ?)": self.since and self.since.timestamp(),
            "start <= ?": self.until and self.until.timestamp(),
            "id < ?": self.before,
        }
        given = {test: value for test, value in tests.items() if value is not None}
        chosen = f"FROM events WHERE {' AND '.join(given) or 'true'}"
        total = int(number(db, f"SELECT count(*) {chosen}", *given.values()))
        db.row_factory = sqlite3.Row
        page = f"SELECT * {chosen} ORDER BY id DESC LIMIT ? OFFSET ?"
        rows = db.execute(page, (*given.values(), self.limit, self.offset))
        events = [_event(dict(row), cases) for row in rows]
        return EventsView.model_validate(self.of(total) | {"events": events})


def _if_given(value: object) -> bool | None:
    return None if value is None else True


def _event(row: Row, cases: set[str]) -> Row:
    return row | {
        "buses": json.loads(row["buses"] or "[]"),
        "start": format_time(row["start"]),
        "end": None if row["end"] is None else format_time(row["end"]),
        "case": row["saved_case"] if row["saved_case"] in cases else None,
    }


class MeterQuery(PeriodQuery):
    """The filters on meters, and their order."""

    point: str | None = Field(None, description="only the meter of this name")
    search: str | None = Field(None, description="only names that hold this text, in any case")
    rtu: str | None = Field(None, description="only this RTU's meters")
    order: Literal["outlier_share", "rms", "mean", "worst", "availability"] = Field(
        "outlier_share", description="the worst by this come first, and then by rms"
    )

    def rows(self, points: Points, health: dict[str, Floats]) -> Ints:
        named = PointQuery.model_validate(self.model_dump(include={"point", "search", "rtu"}))
        rows = np.flatnonzero(named.chosen(points) & points.analog & ~points.pseudo)
        size = abs(health[self.order][rows])
        first = size if self.order == "availability" else -size
        return rows[np.lexsort((-health["rms"][rows], first))]


def meter_health(sums: Floats) -> dict[str, Floats]:
    judged = sums[Sum.JUDGED]
    with np.errstate(invalid="ignore", divide="ignore"):
        return {
            "availability": sums[Sum.READ] / sums[Sum.FRAMES],
            "outlier_share": sums[Sum.OUTLIERS] / sums[Sum.READ],
            "mean": sums[Sum.RESIDUALS] / judged,
            "rms": np.sqrt(sums[Sum.SQUARES] / judged),
            "worst": np.where(judged > 0, sums[Sum.WORST], np.nan),
        }


def meter_rows(points: Points, sums: Floats, rows: Ints) -> list[Row]:
    columns = {
        "point": [points.name[row] for row in rows.tolist()],
        "rtu": [points.rtu_names[rtu] for rtu in points.rtu[rows].tolist()],
        "kind": [_KINDS[kind] for kind in points.kind[rows].tolist()],
        "frames": sums[Sum.JUDGED, rows].astype(int).tolist(),
        "last_cause": [CAUSES[int(c)] if c else None for c in sums[Sum.CAUSE, rows].tolist()],
    }
    for name, column in meter_health(sums[:, rows]).items():
        columns[name] = [value if value == value else None for value in column.round(6).tolist()]
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]


def as_csv(meters: Iterable[Row]) -> bytes:
    header = list(MeterHealth.model_fields)
    return csv_file(header, ([meter[name] for name in header] for meter in meters))
