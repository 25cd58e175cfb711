"""The frames of IEEE C37.118.2-2011 and of C37.118-2005: data, CFG-2 and commands."""

import cmath
import math
import struct
from binascii import crc_hqx
from collections.abc import Iterator
from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property
from typing import Any, NamedTuple

_HEAD = struct.Struct(">BBHHII")  # sync, type and version, size, IDCODE, SOC, FRACSEC
_SYNC, _CHECK_BYTES, _NAME_BYTES = 0xAA, 2, 16
_LOW_24_BITS, _ABSENT = 0xFFFFFF, -0x8000
_POLAR, _FLOAT_PHASORS, _FLOAT_ANALOGS, _FLOAT_FREQUENCY = 1, 2, 4, 8
_MISSING = complex(math.nan, math.nan)


class FrameError(ValueError):
    """Bytes that are no frame, or that do not fit the configuration."""


class FrameType(IntEnum):
    """The types that are used here."""

    DATA = 0
    CONFIGURATION_2 = 3
    COMMAND = 4


class Command(IntEnum):
    """All that is ever sent."""

    SEND_DATA = 2
    SEND_CONFIGURATION_2 = 5


class Frame(NamedTuple):
    """A frame whose checksum holds."""

    type: int
    idcode: int
    second: int
    fraction: int
    body: bytes


@dataclass(frozen=True)
class Pmu:
    """One PMU's part of a configuration."""

    station: str
    idcode: int
    format: int
    phasors: tuple[str, ...]
    analogs: tuple[str, ...]
    digitals: tuple[str, ...]  # sixteen for each word
    phasor_units: tuple[int, ...]
    nominal_hz: int

    def is_current(self, phasor: int) -> bool:
        return self.phasor_units[phasor] >> 24 == 1

    @cached_property
    def layout(self) -> struct.Struct:
        """Of its part of a data frame."""
        phasor = "ff" if self.format & _FLOAT_PHASORS else "Hh" if self.format & _POLAR else "hh"
        frequency = "ff" if self.format & _FLOAT_FREQUENCY else "hh"
        analogs = f"{len(self.analogs)}{'f' if self.format & _FLOAT_ANALOGS else 'h'}"
        words = f"{len(self.digitals) // 16}H"
        return struct.Struct(f">H{phasor * len(self.phasors)}{frequency}{analogs}{words}")


@dataclass(frozen=True)
class Configuration:
    """What a stream's data frames hold."""

    time_base: int
    pmus: tuple[Pmu, ...]
    rate: int  # frames a second; if negative, seconds a frame

    @cached_property
    def _status_layout(self) -> struct.Struct:
        return struct.Struct(">" + "".join(f"H{pmu.layout.size - 2}x" for pmu in self.pmus))

    def time(self, frame: Frame) -> float:
        return frame.second + frame.fraction / self.time_base

    def statuses(self, frame: Frame) -> tuple[int, ...]:
        """Each PMU's status word."""
        if len(frame.body) != (size := self._status_layout.size):
            raise FrameError(
                f"a data frame has {len(frame.body)} bytes where {size} are configured"
            )
        return self._status_layout.unpack(frame.body)


class PmuData(NamedTuple):
    """One PMU's part of a data frame. Phasors are in volts and amperes; NaN is a missing value."""

    status: int
    phasors: list[complex]
    frequency_hz: float
    analogs: list[float]
    digitals: list[int]  # single bits


def take_frames(buffer: bytearray) -> Iterator[Frame]:
    """Remove the whole frames from the front of the buffer."""
    while len(buffer) >= _HEAD.size:
        sync, kind, size, idcode, second, fraction = _HEAD.unpack_from(buffer)
        if sync != _SYNC or size < _HEAD.size + _CHECK_BYTES:
            raise FrameError("these bytes are no C37.118 frame")
        if len(buffer) < size:
            return
        whole = bytes(buffer[:size])
        del buffer[:size]
        if crc_hqx(whole, 0xFFFF):  # over a frame with its checksum, it is 0
            raise FrameError("a frame has a wrong checksum")
        body = whole[_HEAD.size : -_CHECK_BYTES]
        yield Frame(kind >> 4 & 7, idcode, second, fraction & _LOW_24_BITS, body)


def command_frame(idcode: int, command: Command, time: float) -> bytes:
    size = _HEAD.size + 2 + _CHECK_BYTES
    head = _HEAD.pack(_SYNC, FrameType.COMMAND << 4 | 1, size, idcode, int(time), 0)
    frame = head + command.to_bytes(2)
    return frame + crc_hqx(frame, 0xFFFF).to_bytes(2)


class _Fields:
    """A frame's body, and how much of it has been read."""

    def __init__(self, body: bytes) -> None:
        self._body, self._at = body, 0

    def read(self, layout: str) -> tuple[Any, ...]:
        start, self._at = self._at, self._at + struct.calcsize(f">{layout}")
        if self._at > len(self._body):
            raise FrameError("a configuration frame ends too early")
        return struct.unpack_from(f">{layout}", self._body, start)

    def names(self, count: int) -> tuple[str, ...]:
        text = self.read(f"{count * _NAME_BYTES}s")[0].decode("latin-1")
        starts = range(0, len(text), _NAME_BYTES)
        return tuple(text[at : at + _NAME_BYTES].partition("\0")[0].strip() for at in starts)

    def finish(self) -> None:
        if self._at < len(self._body):
            raise FrameError("a configuration frame is longer than what it describes")


def configuration(frame: Frame) -> Configuration:
    fields = _Fields(frame.body)
    time_base, count = fields.read("IH")
    pmus = tuple(_pmu(fields) for _ in range(count))
    (rate,) = fields.read("h")
    fields.finish()
    if not time_base & _LOW_24_BITS:
        raise FrameError("a configuration frame has the time base 0")
    return Configuration(time_base & _LOW_24_BITS, pmus, rate)


def _pmu(fields: _Fields) -> Pmu:
    (station,) = fields.names(1)
    idcode, number_format, phasors, analogs, words = fields.read("5H")
    names = fields.names(phasors), fields.names(analogs), fields.names(16 * words)
    units = fields.read(f"{phasors}I{4 * (analogs + words)}x")
    is_50_hz = fields.read("H2x")[0] & 1
    return Pmu(station, idcode, number_format, *names, units, 50 if is_50_hz else 60)


def data(frame: Frame, config: Configuration) -> list[PmuData]:
    config.statuses(frame)  # checks the size
    found, at = [], 0
    for pmu in config.pmus:
        status, *numbers = pmu.layout.unpack_from(frame.body, at)
        at += pmu.layout.size
        count = 2 * len(pmu.phasors)
        parts = numbers[0:count:2], numbers[1:count:2], pmu.phasor_units
        phasors = [_phasor(pmu.format, *each) for each in zip(*parts, strict=True)]
        frequency, _, *rest = numbers[count:]
        analogs, words = rest[: len(pmu.analogs)], rest[len(pmu.analogs) :]
        if not pmu.format & _FLOAT_FREQUENCY:
            frequency = pmu.nominal_hz + _present(frequency) / 1000
        if not pmu.format & _FLOAT_ANALOGS:
            analogs = list(map(_present, analogs))
        bits = [word >> bit & 1 for word in words for bit in range(16)]
        found.append(PmuData(status, phasors, frequency, analogs, bits))
    return found


def _present(number: int) -> float:
    return math.nan if number == _ABSENT else number


def _phasor(number_format: int, first: Any, second: Any, unit: int) -> complex:
    if not number_format & _FLOAT_PHASORS:
        step = (unit & _LOW_24_BITS) * 1e-5
        first = _present(first) * step
        second = _present(second) * (1e-4 if number_format & _POLAR else step)
    if not math.isfinite(first) or not math.isfinite(second):
        return _MISSING
    return cmath.rect(first, second) if number_format & _POLAR else complex(first, second)
