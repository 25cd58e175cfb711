"""Columns, written as JSON, against one dict for each row."""

import numpy as np
import orjson
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gridtrim.service.results.tables import PIECE_ROWS, JsonColumn, json_pieces, rows_in

NAMES = st.text() | st.sampled_from(['a,\n  "b', "\n", "\\", '","', "\0", "null", ""])
ROWS = st.tuples(NAMES, st.floats(), st.integers(-(2**63), 2**63 - 1), *[st.booleans()] * 3)


def table_of(rows):
    number, whole, flag, has, known = map(np.array, list(zip(*rows, strict=True))[1:])
    name = [row[0] for row in rows]
    return [
        JsonColumn("name", name),
        JsonColumn("x", number, given=has),
        JsonColumn("n", whole, known=known),
        JsonColumn("both", flag, has, known),
    ]


def plainly(rows):
    return [
        {"name": name}
        | ({"x": number} if has else {})
        | {"n": whole if known else None}
        | ({"both": flag if known else None} if has else {})
        for name, number, whole, flag, has, known in rows
    ]


@settings(derandomize=True, deadline=None)
@given(st.lists(ROWS, min_size=1, max_size=12))
def test_the_bytes_are_those_of_a_dict_for_each_row(rows):
    assert b"[%b]" % b",".join(json_pieces(table_of(rows))) == orjson.dumps(plainly(rows))


@pytest.mark.parametrize("count", [PIECE_ROWS, 2 * PIECE_ROWS + 1])
def test_each_piece_holds_whole_rows(count):
    rows = [(f"bus {k}", k / 7, 1, True, k % 2 == 0, k % 3 == 0) for k in range(count)]
    pieces = [orjson.loads(b"[%b]" % piece) for piece in json_pieces(table_of(rows))]
    assert pieces == [plainly(rows[k : k + PIECE_ROWS]) for k in range(0, count, PIECE_ROWS)]
    assert rows_in(table_of(rows), np.array([5, 2])) == plainly([rows[5], rows[2]])
    assert rows_in(table_of(rows), np.array([], int)) == []
