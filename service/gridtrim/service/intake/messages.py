"""Take the snapshots from a message, and check them. HTTP, NATS and recordings all do it here."""

import asyncio
import reprlib
from collections.abc import AsyncIterator, Awaitable, Callable, Iterator, Sequence
from itertools import chain, groupby, islice
from operator import itemgetter
from typing import Any

import orjson

from gridtrim.schemas.snapshots import Reason, Snapshot
from gridtrim.schemas.times import parse_time
from gridtrim.service.intake.parsing import STEP_BYTES, SnapshotError, parse_large, parse_small

Reject = Callable[[Reason, str], None]

STEP_POINTS = 2000  # a few milliseconds of decoding, if every one is rejected
_EMPTY: dict[str, Any] = {}
_FIELDS = frozenset(Snapshot.model_fields)
_PLAIN_FIELDS = itemgetter("rtu", "time", "values")
_MAX_TIME_CHARACTERS = 64  # longer text is not a time, and must not fill the cache
_SHORT = reprlib.Repr()
_SHORT.maxstring, _SHORT.maxlevel = 80, 2
quote = _SHORT.repr  # a feed's text, escaped and cut short for a message


def snapshots_in(message: bytes | str, reject: Reject) -> list[Any]:
    """The unchecked snapshots of a message: its one object, or the items of its array."""
    try:
        if len(message) <= STEP_BYTES:
            return parse_small(message)
        return list(chain.from_iterable(parse_large(message)))
    except SnapshotError as error:
        reject(error.reason, str(error))
        return []


async def snapshots_in_steps(
    message: bytes, reject: Reject, pause: Callable[[], Awaitable[None]]
) -> AsyncIterator[list[Any]]:
    """As `snapshots_in`, a few at a time, and without holding up the event loop.

    A large message is parsed twice, so that none of it is taken if its end is malformed. `pause`
    is awaited between the steps of the first pass.
    """
    if len(message) <= STEP_BYTES:
        yield snapshots_in(message, reject)
        return
    try:
        for _ in parse_large(message):
            await pause()
    except SnapshotError as error:
        reject(error.reason, str(error))
        return
    for snapshots in parse_large(message):
        yield snapshots
        await asyncio.sleep(0)


def has_many_points(snapshot: Any) -> bool:
    if type(snapshot) is not dict:
        return False
    values, quality = snapshot.get("values") or _EMPTY, snapshot.get("quality") or _EMPTY
    return type(values) is type(quality) is dict and len(values) + len(quality) > STEP_POINTS


def split_by_points(snapshot: dict[str, Any]) -> Iterator[dict[str, Any]]:
    """A snapshot that `has_many_points`, as several of `STEP_POINTS` each."""
    tables = {key: snapshot[key] or _EMPTY for key in ("values", "quality") if key in snapshot}
    values = tables.get("values", _EMPTY)
    names = chain(values, (name for name in tables.get("quality", _EMPTY) if name not in values))
    while some := list(islice(names, STEP_POINTS)):
        yield snapshot | {key: {n: t[n] for n in some if n in t} for key, t in tables.items()}


def _may_be_plain(text: bytes) -> bool:
    return b'"quality"' not in text and b"null" not in text


def group_plain(messages: list[bytes]) -> list[tuple[bool, int]]:
    """Consecutive messages in groups: whether they seem to hold only numbers, and their count."""
    if max(map(len, messages), default=0) <= STEP_BYTES and _may_be_plain(b"".join(messages)):
        return [(True, len(messages))]
    kinds = (len(message) <= STEP_BYTES and _may_be_plain(message) for message in messages)
    return [(is_plain, len(list(alike))) for is_plain, alike in groupby(kinds)]


def parse_strictly(messages: list[bytes]) -> list[Any]:
    """The parsed messages, or an empty list if any is not strict JSON."""
    try:
        return list(map(orjson.loads, messages))
    except orjson.JSONDecodeError:
        return []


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

    It checks each distinct time once, and leaves the tables' type to the caller.
    """
    try:
        names, texts, tables = zip(*map(_PLAIN_FIELDS, snapshots), strict=True)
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
    return table
