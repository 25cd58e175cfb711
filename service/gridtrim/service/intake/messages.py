"""Parse a message, and check the shape of the snapshots in it."""

import json
import math
import reprlib
from collections.abc import Callable
from itertools import groupby
from typing import Any

import orjson

from gridtrim.schemas.snapshots import (
    MAX_MESSAGE_BYTES,
    MAX_MESSAGE_SNAPSHOTS,
    MAX_SNAPSHOT_POINTS,
    Reason,
)
from gridtrim.schemas.times import parse_time

Reject = Callable[[Reason, str], None]

TOO_LARGE = f"the message is over {MAX_MESSAGE_BYTES >> 20} MiB"
_EMPTY: dict[str, Any] = {}
_FIELDS = frozenset({"rtu", "time", "values", "quality"})
MAX_TIME_CHARACTERS = 64  # longer text is no time, and must not fill the cache of times
_SHORT = reprlib.Repr()
_SHORT.maxstring, _SHORT.maxlevel = 80, 2
quote = _SHORT.repr  # a feed's text, escaped and cut short for a message


class Refusal(Exception):
    def __init__(self, reason: Reason, message: str) -> None:
        super().__init__(message)
        self.reason = reason


def snapshots_in(message: bytes | str, reject: Reject) -> list[Any]:
    """What stands in the place of a snapshot in a message: itself, or the items of its array."""
    try:
        document = _parse(message)
    except Refusal as refusal:
        reject(refusal.reason, str(refusal))
        return []
    if type(document) is not list:
        return [document]
    if len(document) > MAX_MESSAGE_SNAPSHOTS:
        reject("too_large", f"the array holds over {MAX_MESSAGE_SNAPSHOTS:,} snapshots")
        return []
    return document


def _may_be_plain(text: bytes) -> bool:
    return len(text) <= MAX_MESSAGE_BYTES and b'"quality"' not in text and b"null" not in text


def stretches(messages: list[bytes]) -> list[tuple[bool, int]]:
    """Whether they look to have nothing but numbers, and how many in a row are alike in that."""
    if _may_be_plain(b"".join(messages)):
        return [(True, len(messages))]
    return [
        (is_plain, len(list(alike))) for is_plain, alike in groupby(map(_may_be_plain, messages))
    ]


def documents_of(messages: list[bytes]) -> list[Any]:
    """None at all, if any is not strict JSON."""
    try:
        return list(map(orjson.loads, messages))
    except orjson.JSONDecodeError:
        return []


def _parse(message: bytes | str) -> Any:
    if len(message) > MAX_MESSAGE_BYTES:
        raise Refusal("too_large", TOO_LARGE)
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


def envelope(snapshot: Any) -> tuple[str, float, dict[str, Any], dict[str, Any]]:
    """A snapshot's RTU, time, values and quality, checked as far as needs no points file."""
    if type(snapshot) is not dict:
        raise Refusal("bad_snapshot", f"a snapshot is a JSON object, not {quote(snapshot)}")
    name, text, values = snapshot.get("rtu"), snapshot.get("time", 0), snapshot.get("values", 0)
    is_plain = (
        len(snapshot) == 3 and type(name) is str and type(text) is str and type(values) is dict
    )
    if is_plain and len(text) <= MAX_TIME_CHARACTERS and len(values) <= MAX_SNAPSHOT_POINTS:
        try:
            return str(name), parse_time(text), values, _EMPTY
        except ValueError:
            pass
    values, quality = _table(snapshot, "values"), _table(snapshot, "quality")
    if "values" not in snapshot and not _FIELDS.issuperset(snapshot):
        # Taking it for a sign of life would silently drop readings under another key.
        other = quote(sorted(snapshot.keys() - _FIELDS))
        raise Refusal("bad_snapshot", f'the snapshot has {other} but no "values"')
    if type(name) not in (str, int):
        found = "is missing" if name is None else f"is {quote(name)}"
        raise Refusal("bad_snapshot", f'"rtu" {found}: give its name in the points file')
    return str(name), _field_time(snapshot), values, quality


def _field_time(snapshot: dict[str, Any]) -> float:
    text = snapshot.get("time")
    if type(text) is not str or len(text) > MAX_TIME_CHARACTERS:
        found = "is missing" if text is None else f"is {quote(text)}"
        raise Refusal("bad_time", f'"time" {found}: write it as "2026-01-05T08:00:00Z"')
    try:
        return parse_time(text)
    except ValueError as error:
        raise Refusal("bad_time", f"the time {quote(text)} {error}") from None


def _table(snapshot: dict[str, Any], key: str) -> dict[str, Any]:
    table = snapshot.get(key)
    if table is None:
        return _EMPTY
    if type(table) is not dict:
        raise Refusal("bad_snapshot", f'"{key}" is an object keyed by point, not {quote(table)}')
    if len(table) > MAX_SNAPSHOT_POINTS:
        raise Refusal("too_large", f'"{key}" holds over {MAX_SNAPSHOT_POINTS:,} points')
    return table
