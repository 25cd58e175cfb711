"""Columns as JSON objects, one for each row. Making a dict of each takes three times as long."""

from typing import Any, NamedTuple

import numpy as np
import orjson
from numpy.typing import NDArray

from gridtrim.engine.runtime.arrays import Ints, Mask

# About 50 kB: a small part of a bus message.
PIECE_ROWS = 256


class Column(NamedTuple):
    """NaN is written as null."""

    key: str
    values: NDArray[Any] | list[str]
    given: Mask | None = None  # the other rows lack the key ...
    known: Mask | None = None  # ... or have null


Table = list[Column]


def _texts(values: NDArray[Any] | list[str]) -> bytes:
    if isinstance(values, list):  # a line break within a text is escaped
        return orjson.dumps(values, option=orjson.OPT_INDENT_2)[4:-1].replace(b",\n  ", b"\n")
    text = orjson.dumps(np.ascontiguousarray(values), option=orjson.OPT_SERIALIZE_NUMPY)
    return text[1:-1] + b","


def pieces_of(table: Table) -> list[bytes]:
    """Runs of objects with commas between them. Every row has the first column."""
    from gridtrim.engine.formats import json_rows as weave  # a feed needs no compiler

    if not (count := len(table[0].values)):
        return []
    table = [column for column in table if column.given is None or column.given.any()]
    cells = np.full((len(table), count), weave.GIVEN, np.uint8)
    for own, column in zip(cells, table, strict=True):
        for mask, otherwise in (column.known, weave.NULL), (column.given, weave.ABSENT):
            if mask is not None:
                own[~mask] = otherwise
    keys, texts = [c.key.encode() for c in table], [_texts(c.values) for c in table]
    return weave.objects_of(keys, texts, cells, PIECE_ROWS)


def rows_in(table: Table, rows: Ints) -> list[dict[str, Any]]:
    def some(column: Column) -> Column:
        key, values, *masks = column
        chosen = [values[k] for k in rows] if isinstance(values, list) else values[rows]
        return Column(key, chosen, *(mask if mask is None else mask[rows] for mask in masks))

    return list(orjson.loads(b"[%b]" % b",".join(pieces_of(list(map(some, table))))))
