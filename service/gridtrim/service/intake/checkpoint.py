"""Checkpoints of the frame buffer. They name each point, so they survive a change of model."""

import io
import zlib
from dataclasses import dataclass
from zipfile import BadZipFile

import numpy as np
import orjson
from isal import isal_zlib

from gridtrim.engine.runtime.arrays import Floats, Ints, Mask
from gridtrim.schemas.errors import InputError

VERSION = 1
_ARRAYS = ("is_status", "values", "quality", "sampled", "reported", "heard", "polled")
_DAMAGE = (ValueError, KeyError, OSError, EOFError, TypeError, BadZipFile, zlib.error)


@dataclass(frozen=True)
class BufferCheckpoint:
    """A frame buffer's held values and times. The field names are part of the stored format."""

    names: list[str]
    rtu_names: list[str]
    is_status: Mask
    values: Floats
    quality: Ints
    sampled: Floats
    reported: Floats  # the field time of each point's last report
    heard: Floats  # the field time of each RTU's last report
    polled: Floats  # as in `Frame`. A checkpoint that lacks it takes `heard`
    closed: float | None  # the time of the last frame that closed
    present: float | None  # the field time


def match_names(names: list[str], others: list[str]) -> tuple[Ints, Ints]:
    """For the names that both lists have: their rows in the first, and their rows in the second."""
    if names == others:
        return np.arange(len(names)), np.arange(len(names))
    row_of = {name: row for row, name in enumerate(others)}
    theirs = np.array([row_of.get(name, -1) for name in names], np.int64)
    return np.flatnonzero(theirs >= 0), theirs[theirs >= 0]


def pack_checkpoint(checkpoint: BufferCheckpoint, stream: str, position: int) -> bytes:
    """The stored form of a checkpoint that covers this stream up to this position."""
    header = {key: value for key, value in vars(checkpoint).items() if key not in _ARRAYS}
    header |= {"version": VERSION, "stream": stream, "position": position}
    arrays, out = {name: getattr(checkpoint, name) for name in _ARRAYS}, io.BytesIO()
    np.savez(out, header=np.frombuffer(orjson.dumps(header), np.uint8), **arrays)
    return isal_zlib.compress(out.getvalue(), 1)  # numpy's own compression would delay a scan


def unpack_checkpoint(stored: bytes) -> tuple[BufferCheckpoint, str, int]:
    """The checkpoint, with its stream and its position in that stream."""
    try:
        with np.load(io.BytesIO(zlib.decompress(stored)), allow_pickle=False) as archive:
            header = orjson.loads(archive["header"].tobytes())
            if (version := header.pop("version")) > VERSION:
                raise InputError(f"the checkpoint has version {version}: upgrade gridtrim")
            stream, position = header.pop("stream"), header.pop("position")
            arrays = {name: archive[name] for name in _ARRAYS if name in archive}
            arrays.setdefault("polled", arrays["heard"])
            return BufferCheckpoint(**header, **arrays), stream, position
    except _DAMAGE as error:
        raise InputError("the checkpoint is damaged") from error
