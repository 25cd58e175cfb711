"""From the JSON of `schemas.snapshots.Snapshot` to rows of the points file, with no model object.

A fault spoils the smallest thing that holds it: one value, one snapshot, or one message.
"""

import json
import math
import reprlib
from array import array
from collections.abc import Callable
from typing import Any, NamedTuple

import orjson

from gridtrim.engine.metering.frame import Quality
from gridtrim.engine.metering.points import Kind, Points
from gridtrim.schemas.snapshots import (
    MAX_MESSAGE_BYTES,
    MAX_MESSAGE_SNAPSHOTS,
    MAX_SNAPSHOT_POINTS,
    Reason,
)
from gridtrim.schemas.times import parse_time

Reject = Callable[[Reason, str], None]

# Added to a quality that came without a value, and so applies to the value that is held.
QUALITY_ONLY = len(Quality)
_QUALITIES = {quality.name.lower(): int(quality) for quality in Quality}
_NUMBERS = frozenset({float, int})
_EMPTY: dict[str, Any] = {}
_FIELDS = frozenset({"rtu", "time", "values", "quality"})
_MAX_TIME_CHARACTERS = 64  # longer text is no time, and must not fill the cache of times
_SHORT = reprlib.Repr()
_SHORT.maxstring, _SHORT.maxlevel = 80, 2
quote = _SHORT.repr  # a feed's text, escaped and cut short for a message


class Report(NamedTuple):
    """One snapshot. `quality` is None where every value is good."""

    rtu: int
    time: float
    rows: list[int]
    values: "array[float]"
    quality: list[int] | None


class Refusal(Exception):
    def __init__(self, reason: Reason, message: str) -> None:
        super().__init__(message)
        self.reason = reason


def parse_json(message: bytes | str) -> Any:
    if len(message) > MAX_MESSAGE_BYTES:
        raise Refusal("too_large", f"the message is over {MAX_MESSAGE_BYTES >> 20} MiB")
    try:
        return orjson.loads(message)
    except orjson.JSONDecodeError:
        return _parse_leniently(message)


def _parse_leniently(message: bytes | str) -> Any:
    """Many writers spell a missing reading NaN, which JSON lacks: that spoils only the reading."""

    def finite(text: str) -> float | None:
        return number if math.isfinite(number := float(text)) else None

    def whole(text: str) -> float | None:
        return None if finite(text) is None else int(text)

    try:
        return json.loads(message, parse_constant=finite, parse_float=finite, parse_int=whole)
    except json.JSONDecodeError as error:
        cause = f"not valid JSON at column {error.colno}: {error.msg.removesuffix(' at').lower()}"
    except UnicodeDecodeError:
        cause = "not UTF-8 text"
    except RecursionError:
        cause = "nested too deeply to be a snapshot"
    raise Refusal("malformed", cause)


def field_time(snapshot: dict[str, Any]) -> float:
    text = snapshot.get("time")
    if type(text) is not str or len(text) > _MAX_TIME_CHARACTERS:
        found = "is missing" if text is None else f"is {quote(text)}"
        raise Refusal("bad_time", f'"time" {found}: write it as "2026-01-05T08:00:00Z"')
    try:
        return parse_time(text)
    except ValueError as error:
        raise Refusal("bad_time", f"the time {quote(text)} {error}") from None


class Decoder:
    def __init__(self, points: Points) -> None:
        self._rtus = {name: rtu for rtu, name in enumerate(points.rtu_names)}
        self._rows = {name: row for row, name in enumerate(points.name)}
        self._is_status = points.kind == Kind.STATUS

    def decode(self, message: bytes | str, reject: Reject) -> list[Report]:
        try:
            document = parse_json(message)
        except Refusal as refusal:
            reject(refusal.reason, str(refusal))
            return []
        return self.reports(document, reject)

    def reports(self, document: Any, reject: Reject) -> list[Report]:
        """Those of a parsed snapshot, or of an array of them."""
        snapshots = document if type(document) is list else (document,)
        if len(snapshots) > MAX_MESSAGE_SNAPSHOTS:
            reject("too_large", f"the array holds over {MAX_MESSAGE_SNAPSHOTS:,} snapshots")
            return []
        reports = []
        for snapshot in snapshots:
            try:
                reports.append(self._report(snapshot, reject))
            except Refusal as refusal:
                reject(refusal.reason, str(refusal))
        return reports

    def _report(self, snapshot: Any, reject: Reject) -> Report:
        if type(snapshot) is not dict:
            raise Refusal("bad_snapshot", f"a snapshot is a JSON object, not {quote(snapshot)}")
        values, quality = _table(snapshot, "values"), _table(snapshot, "quality")
        if not values and "values" not in snapshot and not _FIELDS.issuperset(snapshot):
            # Taking it for a sign of life would silently drop readings under another key.
            other = quote(sorted(snapshot.keys() - _FIELDS))
            raise Refusal("bad_snapshot", f'the snapshot has {other} but no "values"')
        time, rtu = field_time(snapshot), self._rtu(snapshot.get("rtu"))
        if not quality and _NUMBERS.issuperset(map(type, values.values())):
            try:
                rows = list(map(self._rows.__getitem__, values))
                return Report(rtu, time, rows, array("d", values.values()), None)
            except KeyError:
                pass
        return self._one_by_one(Report(rtu, time, [], array("d"), None), values, quality, reject)

    def _rtu(self, name: Any) -> int:
        if type(name) not in (str, int):
            found = "is missing" if name is None else f"is {quote(name)}"
            raise Refusal("bad_snapshot", f'"rtu" {found}: give its name in the points file')
        rtu = self._rtus.get(name)
        if rtu is None and (rtu := self._rtus.get(str(name).strip())) is None:
            raise Refusal("unknown_rtu", f"the RTU {quote(name)} is not in the points file")
        return rtu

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


def _table(snapshot: dict[str, Any], key: str) -> dict[str, Any]:
    table = snapshot.get(key)
    if table is None:
        return _EMPTY
    if type(table) is not dict:
        raise Refusal("bad_snapshot", f'"{key}" is an object keyed by point, not {quote(table)}')
    if len(table) > MAX_SNAPSHOT_POINTS:
        raise Refusal("too_large", f'"{key}" holds over {MAX_SNAPSHOT_POINTS:,} points')
    return table


def _quality(name: str, word: Any, reject: Reject) -> int:
    if word is None:
        return Quality.GOOD
    code = _QUALITIES.get(word.strip().lower()) if type(word) is str else None
    if code is None:
        known = ", ".join(_QUALITIES)
        reject("bad_quality", f"{quote(name)} has the quality {quote(word)}, not one of {known}")
        return Quality.INVALID
    return code
