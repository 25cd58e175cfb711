"""From the JSON of `schemas.snapshots.Snapshot` to rows of the points file, with no model object.

A fault spoils the smallest thing that holds it: one value, one snapshot, or one message.
"""

import math
import struct
from array import array
from collections.abc import Collection
from itertools import chain
from operator import itemgetter
from typing import Any, NamedTuple

from gridtrim.engine.measurements.frame import Quality
from gridtrim.engine.measurements.points import Kind, Points
from gridtrim.schemas.snapshots import MAX_SNAPSHOT_POINTS
from gridtrim.schemas.times import parse_time
from gridtrim.service.intake.messages import MAX_TIME_CHARACTERS, Refusal, Reject, envelope, quote

# Added to a quality that came without a value, and so applies to the value that is held.
QUALITY_ONLY = len(Quality)
_QUALITIES = {quality.name.lower(): int(quality) for quality in Quality}
ROW_BYTES = 8
_PLAIN_FIELDS = itemgetter("rtu", "time", "values")
_NUMBERS = frozenset({float, int})


class Report(NamedTuple):
    """One snapshot. `quality` is None where every value is good."""

    rtu: int
    time: float
    rows: bytes  # of an array of int64 ...
    values: bytes  # ... and one of doubles
    quality: list[int] | None


class Reports(NamedTuple):
    """Snapshots in which every value is good, end to end."""

    rtus: list[int]
    times: list[float]
    counts: list[int]
    rows: bytes
    values: bytes


def _packed(numbers: Collection[float]) -> bytes:
    """An array takes them several times as slowly."""
    return struct.pack(f"{len(numbers)}d", *numbers)


class Decoder:
    def __init__(self, points: Points) -> None:
        self._rtus = {name: rtu for rtu, name in enumerate(points.rtu_names)}
        self._rows = {name: row for row, name in enumerate(points.name)}
        self._is_status = points.kind == Kind.STATUS
        self._last_names, self._last_rows = (
            [""] * len(points.rtu_names),
            [b""] * len(points.rtu_names),
        )

    def report(self, snapshot: Any, reject: Reject, refuse: Reject | None = None) -> Report | None:
        """`refuse`, if given, hears of a snapshot that is not used at all."""
        try:
            name, time, values, quality = envelope(snapshot)
            rtu = self._rtus.get(name)
            if rtu is None and (rtu := self._rtus.get(name.strip())) is None:
                raise Refusal("unknown_rtu", f"the RTU {quote(name)} is not in the points file")
        except Refusal as refusal:
            (refuse or reject)(refusal.reason, str(refusal))
            return None
        if not quality and _NUMBERS.issuperset(map(type, values.values())):
            try:
                return Report(rtu, time, self._rows_of(rtu, values), _packed(values.values()), None)
            except KeyError:
                pass
        return Report(rtu, time, *self._one_by_one(values, quality, reject))

    def reports(self, snapshots: list[Any]) -> Reports | None:
        """At half the cost of `report`; None unless that would find nothing to say of any."""
        try:
            names, texts, tables = zip(*map(_PLAIN_FIELDS, snapshots), strict=True)
            values = list(chain.from_iterable(map(dict.values, tables)))
            rtus = [self._rtus[name] for name in names]
            if max(map(len, texts)) > MAX_TIME_CHARACTERS or len(values) > MAX_SNAPSHOT_POINTS:
                return None
            if sum(map(len, snapshots)) > 3 * len(rtus) or set(map(type, values)) - _NUMBERS:
                return None
            rows = b"".join(map(self._rows_of, rtus, tables))
            return Reports(
                rtus, [*map(parse_time, texts)], [*map(len, tables)], rows, _packed(values)
            )
        except (KeyError, TypeError, ValueError):
            return None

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
