"""Join columns of JSON values into rows of JSON objects, with no Python object for a value."""

from itertools import pairwise

import numpy as np
from numpy.typing import NDArray

from gridtrim.engine.runtime.arrays import Ints
from gridtrim.engine.runtime.jit import in_place, inlined

Bytes = NDArray[np.uint8]
ABSENT, GIVEN, NULL = 0, 1, 2
# Ends each key, and may end each value of a column. In JSON it appears only as an escape.
END = b"\n"
_END, _OPEN, _CLOSE, _COMMA = END + b"{},"


@inlined
def _copy(text: Bytes, start: int, end: int, out: Bytes, at: int) -> int:
    """Copy from `start` up to the character `end`, and return the length copied."""
    source, target, size = np.uint64(start), np.uint64(at), np.uint64(0)
    while text[source + size] != end:
        out[target + size] = text[source + size]
        size += np.uint64(1)
    return int(np.int64(size))


@in_place
def _write_rows(text: Bytes, offsets: Ints, cells: Bytes, out: Bytes, ends: Ints) -> None:
    """Write each row to `out` as an object and a comma, and its end offset to `ends`.

    `text` starts with the word null. `offsets`, (columns, 3), holds where each column's key starts,
    where its next value starts, and the character that ends its values. `cells`, (columns, rows),
    are ABSENT, GIVEN or NULL. The first column is never ABSENT.
    """
    at = 0
    for row in range(len(ends)):
        for column in range(len(offsets)):
            key, start, end = offsets[column, 0], offsets[column, 1], offsets[column, 2]
            value = at + 1 + _copy(text, key, _END, out, at + 1)
            size = _copy(text, start, end, out, value)
            offsets[column, 1] += size + 1
            if cells[column, row] == NULL:
                size = _copy(text, 0, _END, out, value)
            if cells[column, row] != ABSENT:
                out[at], at = _COMMA if column else _OPEN, value + size
        out[at], out[at + 1], at = _CLOSE, _COMMA, at + 2
        ends[row] = at


def objects_of(keys: list[bytes], columns: list[bytes], cells: Bytes, run: int) -> list[bytes]:
    """The rows as JSON objects, joined in runs of `run`. A column's last byte ends each value."""
    keys, rows = [b'"%b":%b' % (key, END) for key in keys], cells.shape[1]
    parts = [b"null" + END, *keys, *columns]
    starts = np.cumsum([len(part) for part in parts])
    offsets = np.c_[starts[:-1].reshape(2, -1).T, [column[-1] for column in columns]]
    out = np.empty(starts[-1] + rows * (starts[len(keys)] + len(parts[0]) * len(keys)), np.uint8)
    ends = np.zeros(rows + 1, np.int64)
    text = np.frombuffer(b"".join(parts), np.uint8)
    _write_rows(text, np.ascontiguousarray(offsets), cells, out, ends[1:])
    cuts = [*ends[:-1:run].tolist(), int(ends[-1])]
    return [out[start : end - 1].tobytes() for start, end in pairwise(cuts)]
