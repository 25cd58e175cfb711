"""Write frames' tables as one Parquet file, a row group at a time."""

from collections.abc import Callable, Sequence
from importlib import import_module
from typing import Any, BinaryIO

import numpy as np

from gridtrim.schemas.tables import HEADING, VERSION, type_of
from gridtrim.service.results.columns import (
    DTYPES,
    PANDAS_DTYPES,
    Column,
    FrameTables,
    Table,
    microseconds,
    row_count,
)
from gridtrim.service.results.json_text import dumps

GROUP_ROWS = 2**16  # about 20 MB wait in memory; larger groups are hardly smaller on disk
VERSION_KEY = "gridtrim.tables.version"


class ParquetTableWriter:
    """An open file, and the rows of its next group. `pause` is called between steps of the work."""

    def __init__(self, file: BinaryIO, columns: Sequence[str], pause: Callable[[], None]) -> None:
        self._arrow, self._pause = import_module("pyarrow"), pause
        self._schema = _schema(self._arrow, keys := [*HEADING, *columns])
        numbers = [key for key in keys if type_of(key) == "number"]
        self._writer = import_module("pyarrow.parquet").ParquetWriter(
            file,
            self._schema,
            compression="zstd",
            use_dictionary=[key for key in keys if key not in numbers],
            use_byte_stream_split=numbers,  # signs and exponents then stand together, and compress
        )
        self._waiting: list[tuple[slice, tuple[int, str, str], Table]] = []
        self._rows = 0

    def add(self, frame: FrameTables) -> None:
        for name, table in frame.tables.items():
            self._pause()
            if count := row_count(table):
                heading = microseconds(frame.time), frame.status, name
                self._waiting.append((slice(self._rows, self._rows + count), heading, table))
                self._rows += count
            if self._rows >= GROUP_ROWS:
                self._write_group()

    def close(self) -> None:
        try:
            if self._rows:
                self._write_group()
        finally:
            self._writer.close()

    def _write_group(self) -> None:
        arrays = list(map(self._array, self._schema))
        self._waiting, self._rows = [], 0
        self._writer.write_table(self._arrow.Table.from_arrays(arrays, schema=self._schema))

    def _array(self, field: Any) -> Any:
        self._pause()
        key, kind = field.name, type_of(field.name)
        column = Column(np.zeros(self._rows, DTYPES[kind]), np.full(self._rows, key in HEADING))
        for rows, heading, table in self._waiting:
            if key in HEADING:
                column.values[rows] = heading[HEADING.index(key)]
            elif key in table:
                column.values[rows], column.known[rows] = table[key]
        values = column.single() if kind == "number" else column.values
        return self._arrow.array(values, field.type, mask=~column.known)


def _schema(arrow: Any, keys: list[str]) -> Any:
    types = {
        "text": arrow.string(),
        "integer": arrow.int64(),
        "number": arrow.float32(),
        "flag": arrow.bool_(),
        "time": arrow.timestamp("us", "UTC"),
    }
    # Without this, pandas makes floats of ids, and objects of flags, where other tables lack them.
    nullable = [
        {"name": key, "field_name": key, "numpy_type": PANDAS_DTYPES[kind], "metadata": None}
        | {"pandas_type": str(types[kind])}
        for key in keys
        if (kind := type_of(key)) in PANDAS_DTYPES
    ]
    for_pandas = dumps({"index_columns": [], "column_indexes": [], "columns": nullable})
    fields = [(key, types[type_of(key)]) for key in keys]
    return arrow.schema(fields, {VERSION_KEY: str(VERSION), "pandas": for_pandas})
