"""The tables of a pandapower JSON file, as plain data.

pandapower's own loader imports the modules that a file names, so it is not used.
"""

from collections import Counter
from copy import copy
from typing import Any

from gridtrim.engine.formats.imports.pandapower.versions import is_old, upgraded
from gridtrim.engine.formats.json_files import parse_json
from gridtrim.schemas.errors import InputError


class PandapowerRow:
    """One row of a table. Reading a cell that is missing or wrong raises InputError."""

    def __init__(self, source: object, table: str, index: int, cells: dict[str, Any]) -> None:
        self.table, self.index, self.cells, self._source = table, index, cells, source
        self.name = "" if cells.get("name") is None else str(cells["name"]).strip()
        self.in_service = bool(cells.get("in_service", True))

    def with_cells(self, cells: dict[str, Any]) -> "PandapowerRow":
        changed = copy(self)
        changed.cells = self.cells | cells
        return changed

    def number(self, column: str, default: float | None = None) -> float:
        value = default if self.cells.get(column) is None else self.cells[column]
        if value is None:
            raise self.error(f"{column} should be a number, but is empty or NaN")
        if not isinstance(value, int | float):
            raise self.error(f"{column} should be a number, not {value!r}")
        return float(value)

    def positive(self, column: str, default: float | None = None) -> float:
        if not (value := self.number(column, default)) > 0:
            raise self.error(f"{column} should be greater than 0, not {value:g}")
        return value

    def pair(self, real: str, imaginary: str) -> complex:
        return complex(self.number(real, 0), self.number(imaginary, 0))

    def error(self, cause: str) -> InputError:
        return InputError(f"{self.table} {self.index}: {cause}", self._source)


class PandapowerTables:
    """The file's tables, each parsed into rows when it is first asked for."""

    def __init__(self, document: dict[str, Any], source: object) -> None:
        self._source = source
        members = self.members_of(document) if "_object" in document else document
        if "bus" not in members:
            raise InputError("it has no bus table; save it again with pandapower.to_json", source)
        self._members = members
        settings = {key: _plain(value) for key, value in members.items()}
        settings |= members.get("parameters", {}).get("parameter", {})  # before version 1.6
        self._is_old = is_old(settings)
        self.settings = PandapowerRow(source, "net", 0, upgraded("net", settings))
        options = settings.get("user_pf_options")
        self.options: dict[str, Any] = options if isinstance(options, dict) else {}
        self._read: dict[str, list[PandapowerRow]] = {}

    def __getitem__(self, table: str) -> list[PandapowerRow]:
        if table not in self._read:
            self._read[table] = self._records(table) if table in self._members else []
            _name_uniquely(self._read[table])
        return self._read[table]

    def members_of(self, wrapped: dict[str, Any]) -> dict[str, Any]:
        """The attributes of an object, which the file may hold as JSON within JSON."""
        members = wrapped.get("_object")
        members = parse_json(members, self._source) if isinstance(members, str) else members
        return {k: _plain(v) for k, v in members.items()} if isinstance(members, dict) else {}

    def counts(self) -> dict[str, int]:
        """The rows of each element table that has been asked for."""
        return {table: len(rows) for table, rows in self._read.items() if table[:4] != "res_"}

    def unread(self) -> list[str]:
        """The element tables that have not been asked for yet."""
        return [
            table
            for table, member in self._members.items()
            if isinstance(member, dict)
            if str(member.get("_class")).endswith("DataFrame") or "in_service" in member
            if table not in self._read and not table.startswith(("res_", "_"))
        ]

    def _rows(self, table: str) -> list[tuple[Any, dict[str, Any]]]:
        frame = self._members[table]
        if "_object" in frame:
            frame = parse_json(frame["_object"], f"{self._source}, table {table}")
        if "columns" in frame:
            rows = (dict(zip(frame["columns"], row, strict=True)) for row in frame["data"])
            return list(zip(map(_hashable, frame["index"]), rows, strict=True))
        index = [key for key in next(iter(frame.values()), {}) if key.isdigit()]  # it is by columns
        return [
            (int(key), {name: cells[key] for name, cells in frame.items()})
            for key in sorted(index, key=int)
        ]

    def _records(self, table: str) -> list[PandapowerRow]:
        try:
            records = []
            for index, row in self._rows(table):
                cells = {column: _plain(value) for column, value in row.items()}
                cells = upgraded(table, cells) if self._is_old else cells
                records.append(PandapowerRow(self._source, table, index, cells))
        except (AttributeError, KeyError, TypeError, ValueError):
            cause = f"the table {table} is damaged; save the network again with pandapower.to_json"
            raise InputError(cause, self._source) from None
        if records and ("in_service" in records[0].cells or table in ("switch", "measurement")):
            index, uses = Counter(record.index for record in records).most_common(1)[0]
            if uses > 1:  # elements are known by their index
                cause = f"{uses} rows of the table {table} have the index {index}"
                raise InputError(f"{cause}; give each its own, as reset_index does", self._source)
        return records


def _hashable(index: Any) -> Any:
    return tuple(index) if isinstance(index, list) else _plain(index)


def _plain(value: Any) -> Any:
    """A number, truth value or list that the file has wrapped as a NumPy object."""
    if not isinstance(value, dict) or value.get("_module") != "numpy":
        return value
    inner, kind = value.get("_object"), str(value.get("_class"))
    if not isinstance(inner, str):
        return inner
    return inner.lower() == "true" if kind.startswith("bool") else float(inner)


def _name_uniquely(records: list[PandapowerRow]) -> None:
    uses = Counter(record.name for record in records)
    for record in records:
        if not record.name or uses[record.name] > 1:
            record.name = f"{record.name} {record.table}-{record.index}".strip()
