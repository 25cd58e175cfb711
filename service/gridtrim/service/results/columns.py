"""A result's tables as typed columns, from which DataFrames, files and stored states are made."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gridtrim.engine.runtime.arrays import Mask
from gridtrim.schemas.tables import ColumnType, TableName, columns_of, type_of
from gridtrim.schemas.times import parse_time
from gridtrim.service.results import rows
from gridtrim.service.results.frame_result import FrameResult
from gridtrim.service.results.rows import Row
from gridtrim.service.results.tables import JsonColumn

# A time is in microseconds since the epoch.
DTYPES: dict[ColumnType, str] = {
    "text": "O",
    "integer": "<i8",
    "number": "<f8",
    "flag": "?",
    "time": "<i8",
}
# The types of pandas that can hold a missing value.
PANDAS_DTYPES: dict[ColumnType, str] = {"integer": "Int64", "flag": "boolean"}


class Column(NamedTuple):
    """A column's values, and which of them are known."""

    values: NDArray[Any]
    known: Mask

    def single(self) -> NDArray[np.float32]:
        """A number's 32 bits, as files hold it. Seven digits are more than any meter has."""
        with np.errstate(over="ignore"):
            return self.values.astype("<f4")


Table = dict[str, Column]


class FrameTables(NamedTuple):
    """Some of the tables of one frame."""

    time: float
    status: str
    tables: dict[TableName, Table]


def row_count(table: Table) -> int:
    return len(next(iter(table.values())).values)


def microseconds(seconds: float) -> int:
    return round(seconds * 1e6)


def frame_tables(result: FrameResult, names: Iterable[TableName]) -> FrameTables:
    tables = {name: table_of(result, name) for name in names}
    return FrameTables(result.estimate.time, result.estimate.status, tables)


def table_of(result: FrameResult, name: TableName) -> Table:
    estimate, network = result.estimate, result.model.network
    keys = columns_of([name], result.inputs.settings.deviations)
    match name:
        case "buses":
            given = rows.bus_table(estimate.buses)
        case "branches":
            given = rows.branch_table(estimate.branches, network)
        case "generators" | "loads":
            both = result.cached(table_of, lambda: rows.equipment_tables(estimate, network))
            given = both[name == "loads"]
        case _:
            found = _rows(result, name)
            return {key: _of_cells(key, [row[key] for row in found]) for key in keys}
    by_key, blank = {column.key: column for column in given}, np.full(len(given[0].values), np.nan)
    return {key: _of_array(by_key.get(key, JsonColumn(key, blank))) for key in keys}


def _rows(result: FrameResult, name: TableName) -> list[Row]:
    if name == "points":
        everyone = np.arange(len(result.frame.values))
        return rows.point_rows(result.model, result.frame, result.estimate, everyone)
    found: list[Row] = result.findings()[name]
    if name == "warnings":
        return [row | {"buses": " ".join(map(str, row["buses"]))} for row in found]
    if name == "topology_errors":
        return [row | {"reported_closed": row["reported"] == "closed"} for row in found]
    return found


def _of_array(column: JsonColumn) -> Column:
    values = np.asarray(column.values, DTYPES[kind := type_of(column.key)])
    known = np.isfinite(values) if kind == "number" else np.ones(len(values), bool)
    for mask in column.given, column.known:
        if mask is not None:
            known &= mask
    return Column(values, known)


def _of_cells(key: str, cells: list[Any]) -> Column:
    read: Callable[[Any], Any] = _instant if type_of(key) == "time" else lambda cell: cell
    values = np.array([0 if c is None else read(c) for c in cells], DTYPES[type_of(key)])
    return _of_array(JsonColumn(key, values, np.array([c is not None for c in cells], bool)))


def _instant(text: str) -> int:
    return microseconds(parse_time(text))
