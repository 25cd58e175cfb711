"""Write columns as one JSON object for each row. A dict for each takes three times as long."""

from typing import Any, NamedTuple

import numpy as np
import orjson
from numpy.typing import NDArray

from gridtrim.engine.runtime.arrays import Ints, Mask

# About 50 kB, which is a small part of a NATS message.
PIECE_ROWS = 256


class JsonColumn(NamedTuple):
    """A key, and its value in each row. NaN is written as null."""

    key: str
    values: NDArray[Any] | list[str]
    given: Mask | None = None  # where this is false, the row lacks the key
    known: Mask | None = None  # where this is false, the value is null


JsonTable = list[JsonColumn]


def _texts(values: NDArray[Any] | list[str]) -> bytes:
    if isinstance(values, list):  # a line break within a text is escaped
        return orjson.dumps(values, option=orjson.OPT_INDENT_2)[4:-1].replace(b",\n  ", b"\n")
    text = orjson.dumps(np.ascontiguousarray(values), option=orjson.OPT_SERIALIZE_NUMPY)
    return text[1:-1] + b","


def json_pieces(table: JsonTable) -> list[bytes]:
    """Pieces of JSON objects with commas between them. Every row must have the first column."""
    # Late, so that numba is loaded only when it is needed.
    from gridtrim.engine.formats import json_rows

    if not (count := len(table[0].values)):
        return []
    table = [column for column in table if column.given is None or column.given.any()]
    cells = np.full((len(table), count), json_rows.GIVEN, np.uint8)
    for own, column in zip(cells, table, strict=True):
        for mask, otherwise in (column.known, json_rows.NULL), (column.given, json_rows.ABSENT):
            if mask is not None:
                own[~mask] = otherwise
    keys, texts = [c.key.encode() for c in table], [_texts(c.values) for c in table]
    return json_rows.objects_of(keys, texts, cells, PIECE_ROWS)


def rows_in(table: JsonTable, rows: Ints) -> list[dict[str, Any]]:
    """The chosen rows, as dicts."""

    def some(column: JsonColumn) -> JsonColumn:
        key, values, *masks = column
        chosen = [values[k] for k in rows] if isinstance(values, list) else values[rows]
        return JsonColumn(key, chosen, *(mask if mask is None else mask[rows] for mask in masks))

    return list(orjson.loads(b"[%b]" % b",".join(json_pieces(list(map(some, table))))))
