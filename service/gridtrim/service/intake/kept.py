"""What a frame buffer holds, by name, so that it outlasts a restart and a change of model."""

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
_ARRAYS = ("is_status", "values", "quality", "sampled", "reported", "heard")
_DAMAGE = (ValueError, KeyError, OSError, EOFError, TypeError, BadZipFile, zlib.error)


@dataclass(frozen=True)
class Kept:
    names: list[str]
    rtu_names: list[str]
    is_status: Mask
    values: Floats
    quality: Ints
    sampled: Floats
    reported: Floats  # the field time of each point's last report
    heard: Floats  # and of each RTU's
    closed: float | None  # the time of the last frame that closed
    present: float | None  # the field time


def matched(names: list[str], others: list[str]) -> tuple[Ints, Ints]:
    """The rows that the two lists have in common, in each."""
    if names == others:
        return np.arange(len(names)), np.arange(len(names))
    row_of = {name: row for row, name in enumerate(others)}
    theirs = np.array([row_of.get(name, -1) for name in names], np.int64)
    return np.flatnonzero(theirs >= 0), theirs[theirs >= 0]


def packed(kept: Kept, stream: str, position: int) -> bytes:
    """A checkpoint: it holds this stream's snapshots up to this position."""
    header = {key: value for key, value in vars(kept).items() if key not in _ARRAYS}
    header |= {"version": VERSION, "stream": stream, "position": position}
    arrays, out = {name: getattr(kept, name) for name in _ARRAYS}, io.BytesIO()
    np.savez(out, header=np.frombuffer(orjson.dumps(header), np.uint8), **arrays)
    return isal_zlib.compress(out.getvalue(), 1)  # it may meet a scan, and numpy's own is slow


def unpacked(checkpoint: bytes) -> tuple[Kept, str, int]:
    try:
        with np.load(io.BytesIO(zlib.decompress(checkpoint)), allow_pickle=False) as archive:
            header = orjson.loads(archive["header"].tobytes())
            if (version := header.pop("version")) > VERSION:
                raise InputError(f"the checkpoint has version {version}: upgrade gridtrim")
            stream, position = header.pop("stream"), header.pop("position")
            return Kept(**header, **{name: archive[name] for name in _ARRAYS}), stream, position
    except _DAMAGE as error:
        raise InputError("the checkpoint is damaged") from error
