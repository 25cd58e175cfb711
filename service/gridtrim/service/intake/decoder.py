"""From the JSON of `schemas.snapshots.Snapshot` to rows of the points file, with no model object.

A fault spoils the smallest thing that holds it: one value, one snapshot, or one message.
"""

import math
from array import array
from typing import Any, NamedTuple

from gridtrim.engine.metering.frame import Quality
from gridtrim.engine.metering.points import Kind, Points
from gridtrim.service.intake.messages import Refusal, Reject, envelope, quote

# Added to a quality that came without a value, and so applies to the value that is held.
QUALITY_ONLY = len(Quality)
_QUALITIES = {quality.name.lower(): int(quality) for quality in Quality}
_NUMBERS = frozenset({float, int})


class Report(NamedTuple):
    """One snapshot. `quality` is None where every value is good."""

    rtu: int
    time: float
    rows: list[int]
    values: "array[float]"
    quality: list[int] | None


class Decoder:
    def __init__(self, points: Points) -> None:
        self._rtus = {name: rtu for rtu, name in enumerate(points.rtu_names)}
        self._rows = {name: row for row, name in enumerate(points.name)}
        self._is_status = points.kind == Kind.STATUS
        self._last: list[tuple[str, list[int]]] = [("", [])] * len(points.rtu_names)

    def report(self, snapshot: Any, reject: Reject, refuse: Reject | None = None) -> Report | None:
        """`refuse`, if given, hears of a snapshot that is not used at all."""
        try:
            return self._report(snapshot, reject)
        except Refusal as refusal:
            (refuse or reject)(refusal.reason, str(refusal))
            return None

    def _report(self, snapshot: Any, reject: Reject) -> Report:
        name, time, values, quality = envelope(snapshot)
        rtu = self._rtus.get(name)
        if rtu is None and (rtu := self._rtus.get(name.strip())) is None:
            raise Refusal("unknown_rtu", f"the RTU {quote(name)} is not in the points file")
        if not quality and _NUMBERS.issuperset(map(type, values.values())):
            try:
                return Report(
                    rtu, time, self._rows_of(rtu, values), array("d", [*values.values()]), None
                )
            except KeyError:
                pass
        return self._one_by_one(Report(rtu, time, [], array("d"), None), values, quality, reject)

    def _rows_of(self, rtu: int, names: dict[str, Any]) -> list[int]:
        """Most RTUs send the same points each time, and one comparison beats many look-ups."""
        joined, (last, rows) = "\0".join(names), self._last[rtu]
        if joined != last or len(rows) != len(names):
            rows = list(map(self._rows.__getitem__, names))
            self._last[rtu] = joined, rows
        return rows

    def _one_by_one(
        self, report: Report, values: dict[str, Any], quality: dict[str, Any], reject: Reject
    ) -> Report:
        codes = []
        for name in values | quality:
            row = self._rows.get(name)
            if row is None and (row := self._rows.get(name.strip())) is None:
                reject("unknown_point", f"the point {quote(name)} is not in the points file")
                continue
            code = _quality(name, quality.get(name), reject)
            if name in values:
                value = self._value(name, row, values[name], reject)
            else:
                value, code = math.nan, code if code == Quality.INVALID else code + QUALITY_ONLY
            report.rows.append(row)
            report.values.append(value)
            codes.append(code)
        return report._replace(quality=codes)

    def _value(self, name: str, row: int, value: Any, reject: Reject) -> float:
        if type(value) in _NUMBERS or (type(value) is bool and self._is_status[row]):
            return float(value)
        if value is not None:
            reject("bad_value", f"{quote(name)} reads {quote(value)}, which is not a JSON number")
        return math.nan


def _quality(name: str, word: Any, reject: Reject) -> int:
    if word is None:
        return Quality.GOOD
    code = _QUALITIES.get(word.strip().lower()) if type(word) is str else None
    if code is None:
        known = ", ".join(_QUALITIES)
        reject("bad_quality", f"{quote(name)} has the quality {quote(word)}, not one of {known}")
        return Quality.INVALID
    return code
