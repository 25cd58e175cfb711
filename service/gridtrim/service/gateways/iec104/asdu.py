"""The ASDUs of IEC 60870-5-104 that carry measurands and statuses, and the interrogation.

hat-drivers has a decoder, but it silently misreads a sequence of time-tagged objects, which
lib60870's stations send, and it takes 32,767 for the full scale of a normalised value.
"""

import struct
from collections.abc import Callable, Iterator
from datetime import datetime, tzinfo
from functools import lru_cache
from typing import Any, NamedTuple

from gridtrim.schemas.snapshots import Quality
from gridtrim.service.gateways.batching import Reading

ALL_STATIONS = 0xFFFF
END_OF_INITIALISATION, INTERROGATION = 70, 100
_HEAD = struct.Struct("<BBBxH")  # type, count, cause, originator, common address
_ACTIVATION, _WHOLE_STATION = 6, 20
_SEQUENCE, _TEST, _NEGATIVE = 0x80, 0x80, 0x40
_OVERFLOW, _BLOCKED, _SUBSTITUTED, _NOT_TOPICAL, _INVALID = 0x01, 0x10, 0x20, 0x40, 0x80
_ADDRESS_BYTES, _TAG_BYTES = 3, 7


class AsduError(ValueError):
    """An ASDU whose length does not fit its type."""


class Asdu(NamedTuple):
    """An ASDU's head, and its objects."""

    type: int
    station: int
    is_test: bool
    is_refusal: bool
    is_sequence: bool  # only the first object has its address
    size: int
    body: bytes


def _quality(bits: int) -> Quality:
    if bits & (_INVALID | _OVERFLOW):
        return "invalid"
    if bits & _SUBSTITUTED:  # an operator blocks a point in order to substitute it
        return "substituted"
    return "invalid" if bits & (_NOT_TOPICAL | _BLOCKED) else "good"


def _single(byte: int) -> Reading:
    return byte & 1, _quality(byte & 0xF0)


def _double(byte: int) -> Reading:
    return (byte >> 1 & 1, _quality(byte & 0xF0)) if byte & 3 in (1, 2) else (None, "invalid")


def _step(byte: int, bits: int) -> Reading:
    quality, is_moving = _quality(bits), byte & 0x80
    return (byte & 0x3F) - (byte & 0x40), "suspect" if is_moving and quality == "good" else quality


def _normalised(number: int, bits: int = 0) -> Reading:
    return number / 2**15, _quality(bits)


def _number(number: float, bits: int) -> Reading:
    return number, _quality(bits)


class _Type(NamedTuple):
    """A type's name, the layout of an object without its address, and its reading."""

    name: str
    layout: struct.Struct
    reading: Callable[..., Reading]


_KINDS: list[tuple[int, int | None, str, str, Callable[..., Reading]]] = [
    (1, 30, "single", "B", _single),
    (3, 31, "double", "B", _double),
    (5, 32, "step", "BB", _step),
    (9, 34, "normalised", "hB", _normalised),
    (21, None, "normalised", "h", _normalised),
    (11, 35, "scaled", "hB", _number),
    (13, 36, "float", "fB", _number),
]
TYPES = {
    number: _Type(name, struct.Struct(f"<{layout}{tag_bytes}s"), reading)
    for plain, tagged, name, layout, reading in _KINDS
    for number, tag_bytes in ((plain, 0), (tagged, _TAG_BYTES))
    if number
}


def interrogation(station: int) -> bytes:
    head = _HEAD.pack(INTERROGATION, 1, _ACTIVATION, station)
    return head + bytes(_ADDRESS_BYTES) + bytes([_WHOLE_STATION])


def parse(data: bytes) -> Asdu:
    if len(data) < _HEAD.size:
        raise AsduError("an ASDU has no head")
    kind, count, cause, station = _HEAD.unpack_from(data)
    flags = bool(cause & _TEST), bool(cause & _NEGATIVE), bool(count & _SEQUENCE)
    return Asdu(kind, station, *flags, count & ~_SEQUENCE, data[_HEAD.size :])


def objects(asdu: Asdu, zone: tzinfo) -> Iterator[tuple[int, Reading, float | None]]:
    """Each object's address, reading and time tag. The type must be one of `TYPES`."""
    _, layout, reading = TYPES[asdu.type]
    addresses = min(asdu.size, 1) if asdu.is_sequence else asdu.size
    if len(asdu.body) != addresses * _ADDRESS_BYTES + asdu.size * layout.size:
        raise AsduError(f"{len(asdu.body)} bytes are not {asdu.size} objects of type {asdu.type}")
    address = at = 0
    for number in range(asdu.size):
        address += 1
        if number < addresses:
            address = int.from_bytes(asdu.body[at : at + _ADDRESS_BYTES], "little")
            at += _ADDRESS_BYTES
        fields: tuple[Any, ...] = layout.unpack_from(asdu.body, at)
        at += layout.size
        yield address, reading(*fields[:-1]), instant(fields[-1], zone) if fields[-1] else None


@lru_cache(maxsize=256)
def instant(tag: bytes, zone: tzinfo) -> float | None:
    """A CP56Time2a tag in seconds since the epoch. Its summer bit tells the repeated hour."""
    milliseconds, minute, hour, day, month, year = struct.unpack("<H5B", tag)
    date = 2000 + (year & 0x7F), month & 0x0F, day & 0x1F
    try:
        start = datetime(*date, hour & 0x1F, minute & 0x3F, tzinfo=zone, fold=not hour & 0x80)
    except ValueError:
        return None
    return None if minute & _INVALID else start.timestamp() + int(milliseconds) / 1000
