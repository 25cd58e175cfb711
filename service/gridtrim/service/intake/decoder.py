"""Turn the JSON of `schemas.snapshots.Snapshot` into rows of the points file.

An error rejects as little as possible: one value, one snapshot, or one message.
"""

import math
import struct
from array import array
from collections.abc import Collection
from itertools import chain
from typing import Any, NamedTuple

from gridtrim.engine.measurements.frame import Quality
from gridtrim.engine.measurements.points import Kind, Points
from gridtrim.service.intake.messages import Reject, check_plain, check_snapshot, quote

# Added to a quality that came without a value, and so applies to the value that is held.
QUALITY_ONLY = len(Quality)
_QUALITIES = {quality.name.lower(): int(quality) for quality in Quality}
ROW_BYTES = 8
_NUMBERS = frozenset({float, int})


class RtuReport(NamedTuple):
    """One decoded snapshot. `quality` is None if every value is good."""

    rtu: int
    time: float
    rows: bytes  # packed int64
    values: bytes  # packed doubles
    quality: list[int] | None


class RtuReports(NamedTuple):
    """Several decoded snapshots, concatenated. Every value in them is good."""

    rtus: list[int]
    times: list[float]
    counts: list[int]
    rows: bytes
    values: bytes


def joined(parts: list[RtuReport]) -> RtuReport:
    """The report of a snapshot that was decoded in parts."""
    rows, values = b"".join(p.rows for p in parts), b"".join(p.values for p in parts)
    quality = None
    if any(part.quality for part in parts):
        codes = (p.quality or [int(Quality.GOOD)] * (len(p.rows) // ROW_BYTES) for p in parts)
        quality = list(chain.from_iterable(codes))
    return parts[0]._replace(rows=rows, values=values, quality=quality)


def _packed(numbers: Collection[float]) -> bytes:
    """Several times faster than `array("d", numbers)`."""
    return struct.pack(f"{len(numbers)}d", *numbers)


class SnapshotDecoder:
    """The rows of the RTUs and points by name, and the points that each RTU sent last."""

    def __init__(self, points: Points) -> None:
        self._rtus = {name: rtu for rtu, name in enumerate(points.rtu_names)}
        self._rows = {name: row for row, name in enumerate(points.name)}
        self._is_status = points.kind == Kind.STATUS
        self._last_names, self._last_rows = [""] * len(self._rtus), [b""] * len(self._rtus)

    def report(
        self, snapshot: Any, reject: Reject, refuse: Reject | None = None
    ) -> RtuReport | None:
        """`reject` gets each error. If `refuse` is given, it gets those that lose the snapshot."""
        refuse = refuse or reject
        if not (checked := check_snapshot(snapshot, refuse)):
            return None
        name, time, values, quality = checked
        rtu = self._rtus.get(name)
        if rtu is None and (rtu := self._rtus.get(name.strip())) is None:
            refuse("unknown_rtu", f"the RTU {quote(name)} is not in the points file")
            return None
        if not quality and _NUMBERS.issuperset(map(type, values.values())):
            try:
                rows = self._rows_of(rtu, values)
                return RtuReport(rtu, time, rows, _packed(values.values()), None)
            except KeyError:
                pass
        return RtuReport(rtu, time, *self._one_by_one(values, quality, reject))

    def reports(self, snapshots: list[Any]) -> RtuReports | None:
        """Decode many at half the cost of `report`. None if any has an error or a quality."""
        if not (checked := check_plain(snapshots)):
            return None
        names, times, tables = checked
        try:
            values = list(chain.from_iterable(map(dict.values, tables)))
            rtus = [self._rtus[name] for name in names]
            rows = b"".join(map(self._rows_of, rtus, tables))
        except (KeyError, TypeError):
            return None
        if not _NUMBERS.issuperset(map(type, values)):
            return None
        return RtuReports(rtus, times, [*map(len, tables)], rows, _packed(values))

    def _rows_of(self, rtu: int, names: dict[str, Any]) -> bytes:
        """Most RTUs send the same points each time, and one comparison beats many look-ups."""
        joined, rows = "\0".join(names), self._last_rows[rtu]
        if joined != self._last_names[rtu] or len(rows) != ROW_BYTES * len(names):
            rows = array("q", [self._rows[name] for name in names]).tobytes()
            self._last_names[rtu], self._last_rows[rtu] = joined, rows
        return rows

    def _one_by_one(
        self, values: dict[str, Any], quality: dict[str, Any], reject: Reject
    ) -> tuple[bytes, bytes, list[int]]:
        rows, readings, codes = array("q"), [], []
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
            rows.append(row)
            readings.append(value)
            codes.append(code)
        return rows.tobytes(), _packed(readings), codes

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
