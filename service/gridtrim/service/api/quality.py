"""The quality report of a period: valid solutions, outages, residuals and the worst meters."""

import math
import sqlite3
import time
from collections.abc import Iterator
from typing import Self

from pydantic import AwareDatetime, Field, model_validator

from gridtrim.schemas.history import MeterHealth, Outage, QualityReport
from gridtrim.schemas.times import format_time
from gridtrim.service.api.history_queries import MeterQuery, StrictQuery, meter_health, meter_rows
from gridtrim.service.api.spreadsheets import csv_file
from gridtrim.service.history.availability import MINUTE, AvailabilityRecord
from gridtrim.service.history.residuals import residual_counts
from gridtrim.service.history.statistics import DAY, period_start
from gridtrim.service.live.service import Service

MAX_OUTAGES, WORST_METERS = 200, 20
# An event is in field time, but its end was recorded by the service's clock.
_INVALID_SPELLS = """SELECT kind, coalesce(events.recorded, latest.recorded)
    - coalesce(end, latest.time) + start AS began, events.recorded FROM events, latest
    WHERE kind IN ('failed', 'breakdown') AND coalesce(events.recorded, ?1) > ?2 AND began < ?3
    ORDER BY kind, began"""


class QualityQuery(StrictQuery):
    """A period on the service's clock."""

    since: AwareDatetime | None = Field(None, description="default: a day before `until`")
    until: AwareDatetime | None = Field(None, description="default: now")

    @model_validator(mode="after")
    def _in_order(self) -> Self:
        if self.since and self.since.timestamp() >= self.period(time.time())[1]:
            raise ValueError("since must be before until, and in the past")
        return self

    def period(self, now: float) -> tuple[float, float]:
        """In whole minutes, and no later than now."""
        until = max(self.until.timestamp() if self.until else now, MINUTE)
        until = min(math.ceil(until / MINUTE) * MINUTE, now)
        since = self.since.timestamp() if self.since else until - DAY
        return max(since, 0) // MINUTE * MINUTE, until


def quality_report(service: Service, query: QualityQuery) -> QualityReport:
    now, history, model = time.time(), service.history, service.model
    since, until = query.period(now)
    with history.reading() as db:
        record = AvailabilityRecord(db, since, now, history.stale_s)
        period, residuals = record.period(since, until), residual_counts(db, since, until)
        outages = list(_outages(db, record, since, until, now))
    counts = period.model_dump(include={"ok", "degraded", "breakdown", "failed"})
    scan_s, frames = service.intake.framing.scan_s, sum(counts.values())
    known_s = until - max(since, record.known_since)
    scans = max(frames + int(period.gap_s / scan_s), int(known_s / scan_s))

    first = record.known_since // MINUTE * MINUTE
    span, start = period_start(now, now - since)
    end = math.ceil(until / span) * span
    with history.guarded():
        sums = history.writer.sums(model, span, start, end)
    health = meter_health(sums)
    rows = MeterQuery.model_validate({}).rows(model.points, health)
    worst = meter_rows(model.points, sums, rows[health["rms"][rows] >= 0][:WORST_METERS])
    return QualityReport.model_validate(
        {
            "grid": model.grid,
            "since": since,
            "until": until // 1,
            "recorded_since": first if first > since else None,
            "scans": scans,
            **counts,
            "valid_share": (period.ok + period.degraded) / scans if scans else None,
            "outages": sorted(outages, key=lambda outage: -outage.seconds)[:MAX_OUTAGES],
            "outages_total": len(outages),
            "residuals": residuals,
            "meters_since": start,
            "meters_until": min(end, now // 1),
            "meters": list(map(MeterHealth.model_validate, worst)),
        }
    )


def _outages(
    db: sqlite3.Connection, record: AvailabilityRecord, since: float, until: float, now: float
) -> Iterator[Outage]:
    """Breakdowns that overlap in time are one outage."""
    spells = [("no_result", start, end) for start, end in record.gaps if start < until]
    for kind, start, end in db.execute(_INVALID_SPELLS, (now, since, until)):
        if spells and spells[-1][0] == kind and start <= (spells[-1][2] or now):
            _, start, other = spells.pop()
            end = end and other and max(end, other)
        spells.append((kind, start, end))
    for kind, start, end in spells:
        seconds = round(max(min(end or now, until) - max(start, since), 0), 1)
        times = {"start": start // 1, "end": end and end // 1, "seconds": seconds}
        yield Outage.model_validate({"kind": kind} | times)


def quality_csv(report: QualityReport) -> bytes:
    """One figure in each row, with its unit and its period."""

    def stamps(*times: AwareDatetime | None) -> list[str]:
        return [format_time(each.timestamp()) if each else "" for each in times]

    def per_cent(share: float | None) -> float | None:
        return None if share is None else round(100 * share, 4)

    period = stamps(report.recorded_since or report.since, report.until)
    rows: list[tuple[object, ...]] = [
        ("scans", "valid solution", per_cent(report.valid_share), "%", *period),
        ("scans", "due", report.scans, "scans", *period),
    ]
    for status in "ok", "degraded", "breakdown", "failed":
        rows.append(("scans", status, getattr(report, status), "scans", *period))
    rows.append(("outages", "count", report.outages_total, "outages", *period))
    for outage in report.outages:
        rows.append(
            ("outages", outage.kind, outage.seconds, "s", *stamps(outage.start, outage.end))
        )
    for count in report.residuals:
        share = per_cent(count.over / count.readings if count.readings else None)
        item = f"over {count.threshold:g} {count.unit}"
        rows.append(("residuals", item, share, "% of readings", *period))
    period = stamps(report.meters_since, report.meters_until)
    for meter in report.meters:
        share = per_cent(meter.outlier_share)
        rows.append(("worst meters", meter.point, share, "% of readings left out", *period))
        rows.append(("worst meters", meter.point, meter.rms, "sigmas, rms residual", *period))
    return csv_file(("section", "item", "value", "unit", "since", "until"), rows)
