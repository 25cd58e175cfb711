"""Parse a message and check its snapshots. HTTP, NATS and recordings all use these checks."""

import json
import math
import reprlib
from collections.abc import Callable, Sequence
from itertools import groupby
from operator import itemgetter
from typing import Any

import orjson

from gridtrim.schemas.snapshots import (
    MAX_MESSAGE_BYTES,
    MAX_MESSAGE_SNAPSHOTS,
    MAX_SNAPSHOT_POINTS,
    Reason,
    Snapshot,
)
from gridtrim.schemas.times import parse_time

Reject = Callable[[Reason, str], None]

TOO_LARGE = f"the message is over {MAX_MESSAGE_BYTES >> 20} MiB"
_EMPTY: dict[str, Any] = {}
_FIELDS = frozenset(Snapshot.model_fields)
_PLAIN_FIELDS = itemgetter("rtu", "time", "values")
_MAX_TIME_CHARACTERS = 64  # longer text is not a time, and must not fill the cache
_SHORT = reprlib.Repr()
_SHORT.maxstring, _SHORT.maxlevel = 80, 2
quote = _SHORT.repr  # a feed's text, escaped and cut short for a message


class SnapshotError(Exception):
    """Why a message or a snapshot cannot be used, with the reason that the metrics count."""

    def __init__(self, reason: Reason, message: str) -> None:
        super().__init__(message)
        self.reason = reason


def snapshots_in(message: bytes | str, reject: Reject) -> list[Any]:
    """The unchecked snapshots of a message: its one object, or the items of its array."""
    try:
        document = _parse(message)
    except SnapshotError as error:
        reject(error.reason, str(error))
        return []
    if type(document) is not list:
        return [document]
    if len(document) > MAX_MESSAGE_SNAPSHOTS:
        reject("too_large", f"the array holds over {MAX_MESSAGE_SNAPSHOTS:,} snapshots")
        return []
    return document


def _may_be_plain(text: bytes) -> bool:
    return len(text) <= MAX_MESSAGE_BYTES and b'"quality"' not in text and b"null" not in text


def group_plain(messages: list[bytes]) -> list[tuple[bool, int]]:
    """Consecutive messages in groups: whether they seem to hold only numbers, and their count."""
    if _may_be_plain(b"".join(messages)):
        return [(True, len(messages))]
    return [
        (is_plain, len(list(alike))) for is_plain, alike in groupby(map(_may_be_plain, messages))
    ]


def parse_strictly(messages: list[bytes]) -> list[Any]:
    """The parsed messages, or an empty list if any is not strict JSON."""
    try:
        return list(map(orjson.loads, messages))
    except orjson.JSONDecodeError:
        return []


def _parse(message: bytes | str) -> Any:
    if len(message) > MAX_MESSAGE_BYTES:
        raise SnapshotError("too_large", TOO_LARGE)
    try:
        return orjson.loads(message)
    except orjson.JSONDecodeError:
        return _parse_leniently(message)


def _parse_leniently(message: bytes | str) -> Any:
    """Accept NaN and Infinity, which many writers use. Only that reading becomes invalid."""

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
    raise SnapshotError("malformed", cause)


def check_snapshot(
    snapshot: Any, reject: Reject
) -> tuple[str, float, dict[str, Any], dict[str, Any]] | None:
    """The RTU, time, values and quality, or None after `reject`. It needs no points file."""
    try:
        if type(snapshot) is not dict:
            cause = f"a snapshot is a JSON object, not {quote(snapshot)}"
            raise SnapshotError("bad_snapshot", cause)
        values = _table("values", snapshot.get("values"))
        quality = _table("quality", snapshot["quality"]) if "quality" in snapshot else _EMPTY
        if "values" not in snapshot and not _FIELDS.issuperset(snapshot):
            # Accepting it as an empty snapshot would silently drop readings under another key.
            other = quote(sorted(snapshot.keys() - _FIELDS))
            raise SnapshotError("bad_snapshot", f'the snapshot has {other} but no "values"')
        if type(name := snapshot.get("rtu")) not in (str, int):
            found = "is missing" if name is None else f"is {quote(name)}"
            raise SnapshotError("bad_snapshot", f'"rtu" {found}: give its name in the points file')
        return str(name), _field_time(snapshot.get("time")), values, quality
    except SnapshotError as error:
        reject(error.reason, str(error))
        return None


def check_plain(snapshots: list[Any]) -> tuple[Sequence[Any], list[float], Sequence[Any]] | None:
    """The RTUs, times and values of many snapshots, or None if any needs `check_snapshot`.

    It applies the same checks, but only to the largest table and once to each distinct time.
    """
    try:
        names, texts, tables = zip(*map(_PLAIN_FIELDS, snapshots), strict=True)
        _table("values", max(tables, key=len))
        times = {text: _field_time(text) for text in set(texts)}
    except (SnapshotError, KeyError, TypeError, ValueError):
        return None
    has_other_keys = sum(map(len, snapshots)) > 3 * len(names)
    return None if has_other_keys else (names, [times[text] for text in texts], tables)


def _field_time(text: Any) -> float:
    if type(text) is not str or len(text) > _MAX_TIME_CHARACTERS:
        found = "is missing" if text is None else f"is {quote(text)}"
        raise SnapshotError("bad_time", f'"time" {found}: write it as "2026-01-05T08:00:00Z"')
    try:
        return parse_time(text)
    except ValueError as error:
        raise SnapshotError("bad_time", f"the time {quote(text)} {error}") from None


def _table(key: str, table: Any) -> dict[str, Any]:
    if table is None:
        return _EMPTY
    if type(table) is not dict:
        cause = f'"{key}" is an object keyed by point, not {quote(table)}'
        raise SnapshotError("bad_snapshot", cause)
    if len(table) > MAX_SNAPSHOT_POINTS:
        raise SnapshotError("too_large", f'"{key}" holds over {MAX_SNAPSHOT_POINTS:,} points')
    return table
