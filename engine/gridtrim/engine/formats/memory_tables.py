"""Give a table that is in memory the cells of a CSV file, so that the files' readers check it.

pandas is never imported: only a caller who has it can hand over a DataFrame.
"""

import sys
from collections.abc import Iterable, Iterator, Mapping, Sequence
from datetime import datetime
from typing import Any, NamedTuple

import numpy as np

from gridtrim.schemas.errors import InputError

_STEP_CELLS = 100_000  # converted at a time, so that a large table is not held twice


class MemoryTable(NamedTuple):
    """A table's header, and its rows, which can be read once."""

    header: list[str]
    rows: Iterable[Sequence[Any]]


def is_pandas(value: object, kind: str) -> bool:
    """Whether it is of this class of pandas."""
    return (pandas := sys.modules.get("pandas")) is not None and isinstance(
        value, getattr(pandas, kind)
    )


def is_missing(value: Any) -> bool:
    """None, NaN, NaT, or the NA of pandas."""
    if isinstance(value, float | np.floating | datetime | np.datetime64):
        return bool(value != value)
    return value is None or value is getattr(sys.modules.get("pandas"), "NA", None)


def cell_text(value: Any) -> str:
    """A number keeps every digit."""
    return "" if is_missing(value) else str(value).strip()


def table_of_columns(source: Any, name: str) -> MemoryTable | None:
    """Of a DataFrame, a dict of columns or a structured array; None for anything else."""
    if is_pandas(source, "DataFrame"):
        return _of_frame(source)
    if isinstance(source, np.ndarray) and source.dtype.names:
        source = {key: source[key] for key in source.dtype.names}
    if not isinstance(source, Mapping):
        return None
    columns = list(source.values())
    if not all(map(_is_column, columns)) or len(set(map(len, columns))) > 1:
        raise InputError("a dict of columns needs lists or arrays, all of one length", name)
    return MemoryTable(list(map(cell_text, source)), zip(*columns, strict=True))


def table_of_records(source: Any) -> MemoryTable | None:
    """Of a list of dicts, in which a missing key is a blank cell; None for anything else."""
    if not isinstance(source, list | tuple) or not all(isinstance(r, Mapping) for r in source):
        return None
    keys = list(dict.fromkeys(key for row in source for key in row))
    return MemoryTable(list(map(cell_text, keys)), (list(map(row.get, keys)) for row in source))


def _is_column(value: object) -> bool:
    return isinstance(value, list | tuple | range) or getattr(value, "ndim", 0) == 1


def _of_frame(frame: Any) -> MemoryTable:
    """An index is a column, unless it only numbers the rows or repeats a column."""
    names = frame.index.names
    numbers_rows = list(names) == [None] and frame.index.dtype.kind in "iu"
    has_index = not numbers_rows and not any(name in frame.columns for name in names)
    step = max(_STEP_CELLS // max(len(frame.columns), 1), 1)

    def rows() -> Iterator[list[Any]]:
        for start in range(0, len(frame), step):
            some = frame.iloc[start : start + step]
            for key, row in zip(some.index, some.to_numpy(object).tolist(), strict=True):
                yield [*(key if len(names) > 1 else [key]), *row] if has_index else row

    header = [*(names if has_index else ()), *frame.columns]
    return MemoryTable(list(map(cell_text, header)), rows())
