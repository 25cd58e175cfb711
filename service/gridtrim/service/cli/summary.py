"""Sum up a replay's results as text."""

from collections import Counter
from collections.abc import Iterator
from operator import itemgetter

from gridtrim.engine.reporting.notices import MISLABELLED
from gridtrim.service.results.frame_result import FrameResult
from gridtrim.service.results.rows import Row

LISTED = 15  # rows of each table: with their headings, both fit on a screen


def number(value: float) -> str:
    return "-" if value != value else f"{value:.5g}"


class ReplaySummary:
    """The counts of statuses, outliers and warnings over a replay, and the latest of each."""

    def __init__(self) -> None:
        self._statuses: Counter[str] = Counter()
        self._outliers: Counter[str] = Counter()
        self._warnings: Counter[str] = Counter()
        self._last_outlier: dict[str, Row] = {}
        self._last_warning: dict[str, str] = {}
        self._violations: Counter[str] = Counter()
        self._began, self._total_ms = "", 0.0

    def add(self, result: FrameResult) -> None:
        heading, findings = result.heading, result.findings()
        self._last, self._began = result, self._began or heading["time"]
        self._statuses[heading["status"]] += 1
        self._total_ms += result.estimate.timing_ms.total
        outliers = {outlier["point"]: outlier for outlier in findings["outliers"]}
        warnings = {w["code"]: f"{heading['time']}: {w['message']}" for w in findings["warnings"]}
        if MISLABELLED in warnings:  # the rest follows from it
            outliers, warnings = {}, {MISLABELLED: warnings[MISLABELLED]}
        for each in filter(itemgetter("certain"), findings["violations"]):
            place = f"{each['element_type']} {each['name']}, limit {each['limit']:g} {each['unit']}"
            self._violations[f"{each['kind']} of {place},"] += 1
        self._outliers.update(outliers.keys())
        self._warnings.update(warnings.keys())
        self._last_outlier |= outliers
        self._last_warning |= warnings

    def lines(self) -> Iterator[str]:
        last, frames = self._last, self._statuses.total()
        buses, points = len(last.estimate.buses.vm_pu), len(last.model.points.name)
        yield f"{last.model.grid}: {buses:,} buses, {points:,} points"
        span = f"from {self._began} to {last.heading['time']}"
        yield f"frames: {frames:,}, {span}, {self._total_ms / frames:.1f} ms each"
        yield "status: " + ", ".join(f"{n:,} {name}" for name, n in self._statuses.most_common())
        warnings = self._warnings.copy()
        if count := warnings.pop(MISLABELLED, 0):
            latest = self._last_warning[MISLABELLED]
            yield from ("", f"{MISLABELLED} in {count:,} of the frames, {latest}")
            yield "The outliers and other warnings of those frames are not listed."
        if count < frames:
            yield from self._outlier_table()
        if warnings:
            yield from ("", "warnings, each with its latest message")
        for code, count in warnings.most_common(LISTED):
            yield f"  {code} in {count:,} of the frames, {self._last_warning[code]}"
        if self._violations:
            yield from ("", f"violations of limits: {len(self._violations):,}")
        for violation, count in self._violations.most_common(LISTED):
            yield f"  {violation} in {count:,} of the frames"
        yield from ("", "--out FILE writes every result, with its voltages and flows.")

    def _outlier_table(self) -> Iterator[str]:
        yield f"meters left out as outliers: {len(self._outliers):,}"
        listed = self._outliers.most_common(LISTED)
        if not listed:
            return
        width = max(len("point"), *(len(point) for point, _ in listed))
        yield from (
            "",
            f"  {'point':{width}}  frames    measured   estimated  cause (when last seen)",
        )
        for point, count in listed:
            row = self._last_outlier[point]
            values = f"{number(row['measured']):>10}  {number(row['estimated']):>10}"
            yield f"  {point:{width}}  {count:6}  {values}  {row['cause']}"
        if len(self._outliers) > LISTED:
            yield f"  and {len(self._outliers) - LISTED:,} more"
