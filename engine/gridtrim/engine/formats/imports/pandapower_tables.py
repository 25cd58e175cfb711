"""The tables of a pandapower JSON file, as plain data.

pandapower's own loader imports the modules that a file names, so it is not used.
"""

from collections import Counter
from typing import Any

from gridtrim.engine.formats.json_files import parse_json
from gridtrim.schemas.errors import InputError


class PandapowerRow:
    """One row of a table. Reading a cell that is missing or wrong raises InputError."""

    def __init__(self, source: object, table: str, index: int, cells: dict[str, Any]) -> None:
        self.table, self.index, self.cells, self._source = table, index, cells, source
        self.name = "" if cells.get("name") is None else str(cells["name"]).strip()
        self.in_service = bool(cells.get("in_service", True))

    def number(self, column: str, default: float | None = None) -> float:
        value = default if self.cells.get(column) is None else self.cells[column]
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
        members, self._source = document.get("_object"), source
        members = parse_json(members, source) if isinstance(members, str) else members
        if not isinstance(members, dict) or "bus" not in members:
            raise InputError("it has no bus table; save it again with pandapower.to_json", source)
        self._members = members
        self.settings = PandapowerRow(source, "net", 0, members)
        self._read: dict[str, list[PandapowerRow]] = {}

    def __getitem__(self, table: str) -> list[PandapowerRow]:
        if table not in self._read:
            self._read[table] = self._records(table) if table in self._members else []
            _name_uniquely(self._read[table])
        return self._read[table]

    def unread(self) -> list[str]:
        """The element tables that have not been asked for yet."""
        return [
            table
            for table, member in self._members.items()
            if isinstance(member, dict) and member.get("_class") == "DataFrame"
            if table not in self._read and not table.startswith(("res_", "_"))
        ]

    def _records(self, table: str) -> list[PandapowerRow]:
        try:
            frame = parse_json(self._members[table]["_object"], f"{self._source}, table {table}")
            if "columns" not in frame:  # a table with several levels of index
                return []
            rows = (dict(zip(frame["columns"], row, strict=True)) for row in frame["data"])
            indexed = zip(frame["index"], rows, strict=True)
            return [PandapowerRow(self._source, table, index, row) for index, row in indexed]
        except (KeyError, TypeError, ValueError):
            cause = f"the table {table} is damaged; save the network again with pandapower.to_json"
            raise InputError(cause, self._source) from None


def _name_uniquely(records: list[PandapowerRow]) -> None:
    uses = Counter(record.name for record in records)
    for record in records:
        if not record.name or uses[record.name] > 1:
            record.name = f"{record.name} {record.table}-{record.index}".strip()
