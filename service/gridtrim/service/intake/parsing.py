"""Parse a message's JSON. A large one is measured first, and then parsed in short steps.

A parser holds the GIL until it is done, so a thread would not keep it from delaying frames.
"""

import json
import math
import re
from collections.abc import Generator, Iterator
from itertools import pairwise
from typing import Any, NamedTuple, TypeVar

import numpy as np
import orjson

from gridtrim.schemas.snapshots import (
    MAX_MESSAGE_BYTES,
    MAX_MESSAGE_SNAPSHOTS,
    MAX_SNAPSHOT_POINTS,
    Reason,
)

T = TypeVar("T")
Steps = Generator[list[Any], None, T]  # each step gives the snapshots that it has completed

STEP_BYTES = 128 * 2**10  # about a millisecond of parsing
MAX_SNAPSHOT_VALUES = 2 * MAX_SNAPSHOT_POINTS + 100  # each point with its quality, and the rest
LARGE_LEVELS = 3  # a snapshot has two
TOO_LARGE = f"the message is over {MAX_MESSAGE_BYTES >> 20} MiB"
_TOO_DEEP = "nested too deeply to be a snapshot"
_BLANK = b" \t\r\n"
_BLANKS = re.compile(rb"[ \t\r\n]*")
_KEY = re.compile(rb'("(?:[^"\\]|\\.){0,1000}")[ \t\r\n]*:')


class SnapshotError(Exception):
    """Why a message or a snapshot cannot be used, with the reason that the metrics count."""

    def __init__(self, reason: Reason, message: str) -> None:
        super().__init__(message)
        self.reason = reason


def parse_small(message: bytes | str) -> list[Any]:
    """The unchecked snapshots of a message: its one object, or the items of its array."""
    document = _parse(message)
    return document if type(document) is list else [document]


def parse_large(message: bytes | str) -> Iterator[list[Any]]:
    """As `parse_small`, a few at a time. A step may give none, and a late one may raise."""
    if len(message) > MAX_MESSAGE_BYTES:
        raise SnapshotError("too_large", TOO_LARGE)
    return _LargeMessage(_as_utf8(message)).snapshots()


def _as_utf8(message: bytes | str) -> bytes:
    if isinstance(message, bytes):
        if (encoding := json.detect_encoding(message)) == "utf-8":
            return message
        message = message.decode(encoding, "replace")
    return message.encode("utf-8", "surrogatepass")


class _Members(NamedTuple):
    """Where the members of an array or object are. A span over `STEP_BYTES` holds only one."""

    spans: list[tuple[int, int]]
    members: int
    values: int  # at any depth


class _LargeMessage:
    """The text of a message. Its methods take the start and the end of a part of it."""

    def __init__(self, text: bytes) -> None:
        self._text = text

    def snapshots(self) -> Steps[None]:
        start, stop = self._trimmed(0, len(self._text))
        if self._text[start : start + 1] != b"[":
            yield [(yield from self._value(start, stop, 1))]
            return
        found = yield from self._members(start, stop)
        if found.members > MAX_MESSAGE_SNAPSHOTS:
            cause = f"the array holds over {MAX_MESSAGE_SNAPSHOTS:,} snapshots"
            raise SnapshotError("too_large", cause)
        for span in found.spans:
            yield (yield from self._part(*span, b"[]", 1))

    def _members(self, start: int, stop: int) -> Steps[_Members]:
        from gridtrim.engine.formats.json_commas import scan_commas  # few feeds need numba

        if self._text[start : start + 1] + self._text[stop - 1 : stop] not in (b"[]", b"{}"):
            raise _malformed(stop, "a bracket is not closed")
        text, cuts, members, values = np.frombuffer(self._text, np.uint8), [start], 1, 1
        at, depth, is_quoted, end = start + 1, 0, False, stop - 1
        while at < end:
            at, depth, is_quoted, first, last, commas, more = scan_commas(
                text, at, min(at + STEP_BYTES, end), depth, is_quoted
            )
            cuts += [first, last][:commas]
            members, values = members + commas, values + more
            yield []
        spans = [self._trimmed(before + 1, after) for before, after in pairwise([*cuts, end])]
        filled = [span for span in spans if span[0] < span[1]]
        if members > 1 and filled != spans:
            raise _malformed(min({*spans} - {*filled})[0], "expecting value")
        return _Members(filled, members, values)

    def _value(self, start: int, stop: int, level: int) -> Steps[Any]:
        opener = self._text[start : start + 1]
        if stop - start <= STEP_BYTES or opener not in b"[{":
            return _parse(self._text[start:stop], start)
        if level > LARGE_LEVELS:
            raise SnapshotError("malformed", _TOO_DEEP)
        found = yield from self._members(start, stop)
        if found.members > MAX_SNAPSHOT_POINTS or found.values > MAX_SNAPSHOT_VALUES:
            raise SnapshotError(
                "too_large", f"a snapshot holds over {MAX_SNAPSHOT_POINTS:,} points"
            )
        whole: Any = [] if opener == b"[" else {}
        add, brackets = (whole.extend, b"[]") if opener == b"[" else (whole.update, b"{}")
        for span in found.spans:
            add((yield from self._part(*span, brackets, level + 1)))
            yield []
        return whole

    def _part(self, start: int, stop: int, brackets: bytes, level: int) -> Steps[Any]:
        """The members of one span, as an array or an object of their own."""
        if stop - start <= STEP_BYTES:
            return _parse(brackets[:1] + self._text[start:stop] + brackets[1:], start - 1)
        if brackets == b"[]":
            return [(yield from self._value(start, stop, level))]
        if not (key := _KEY.match(self._text, start, stop)):
            raise _malformed(start, "expecting property name")
        value = yield from self._value(*self._trimmed(key.end(), stop), level)
        return {_parse(key[1], start): value}

    def _trimmed(self, start: int, stop: int) -> tuple[int, int]:
        """Without the blanks at either end. The text is not copied, as `strip` would."""
        blanks = _BLANKS.match(self._text, start, stop)
        assert blanks
        start = blanks.end()
        while stop > start and self._text[stop - 1] in _BLANK:
            begin = max(start, stop - STEP_BYTES)
            stop = begin + len(self._text[begin:stop].rstrip(_BLANK))
        return start, stop


def _malformed(at: int, cause: str) -> SnapshotError:
    return SnapshotError("malformed", f"not valid JSON near byte {at + 1}: {cause}")


def _parse(text: bytes | str, offset: int | None = None) -> Any:
    try:
        return orjson.loads(text)
    except orjson.JSONDecodeError:
        return _parse_leniently(text, offset)


def _parse_leniently(text: bytes | str, offset: int | None) -> Any:
    """Accept NaN and Infinity, which many writers use. Only that reading becomes invalid."""

    def finite(text: str) -> float | None:
        return number if math.isfinite(number := float(text)) else None

    def whole(text: str) -> float | None:
        return None if finite(text) is None else int(text)

    try:
        return json.loads(text, parse_constant=finite, parse_float=finite, parse_int=whole)
    except json.JSONDecodeError as error:
        cause = error.msg.removesuffix(" at").lower()
        if offset is not None:
            raise _malformed(offset + error.pos, cause) from None
        cause = f"not valid JSON at column {error.colno}: {cause}"
    except UnicodeDecodeError:
        cause = "not UTF-8 text"
    except RecursionError:
        cause = _TOO_DEEP
    raise SnapshotError("malformed", cause)
