"""Results as tables: their names, their columns and each column's type."""

from collections.abc import Iterable
from typing import Literal

# It grows only if a column is renamed or removed, or changes its meaning.
VERSION = 1

StateTable = Literal["buses", "branches", "generators", "loads", "outliers", "violations"]
TableName = Literal[StateTable, "topology_errors", "model_errors", "warnings", "points"]
ColumnType = Literal["text", "integer", "number", "flag", "time"]

DEFAULT_TABLES: tuple[StateTable, ...] = (
    "buses",
    "branches",
    "generators",
    "loads",
    "outliers",
    "violations",
)
HEADING = ("time", "status", "table")  # the first columns of a file

_ELEMENT = "element_type element name"
_COLUMNS: dict[TableName, str] = {
    "buses": "id name vm_pu va_deg vm_kv p_mw q_mvar quality island area parent",
    "branches": "id name from_closed to_closed p_from_mw q_from_mvar p_to_mw q_to_mvar loading",
    "generators": "name bus p_mw q_mvar quality",
    "loads": "name bus p_mw q_mvar quality",
    "outliers": "point measured estimated score cause found_by since",
    "violations": f"kind {_ELEMENT} value limit emergency_limit unit certain since",
    "topology_errors": f"{_ELEMENT} reported_closed applied certain forced",
    "model_errors": f"{_ELEMENT} parameter modelled estimated sigma unit identifiable applied",
    "warnings": "code message buses since",
    "points": "point rtu bus kind unit measured estimated residual score quality verdict cause",
}
_DEVIATIONS: dict[TableName, str] = {
    "buses": "vm_sd_pu va_sd_deg p_sd_mw q_sd_mvar",
    "branches": "p_from_sd_mw q_from_sd_mvar p_to_sd_mw q_to_sd_mvar",
}
_NOT_NUMBERS: dict[ColumnType, str] = {
    "text": "status table name quality point cause found_by kind element_type unit parameter "
    "code message buses rtu verdict",
    "integer": "id island area parent bus element",
    "flag": "from_closed to_closed certain reported_closed applied forced identifiable",
    "time": "time since",
}
_TYPES = {column: kind for kind, columns in _NOT_NUMBERS.items() for column in columns.split()}


def columns_of(tables: Iterable[TableName], deviations: bool = False) -> list[str]:
    """The columns that any of these tables has. One name has one type in all of them."""
    lists = (f"{_COLUMNS[name]} {_DEVIATIONS.get(name, '') * deviations}" for name in tables)
    return list(dict.fromkeys(" ".join(lists).split()))


def type_of(column: str) -> ColumnType:
    return _TYPES.get(column, "number")
