"""Turn the JSON of a RAWX file into records."""

from typing import Any

from gridtrim.engine.formats.imports.psse.records import NEWEST, Case, Record, check_revision
from gridtrim.schemas.errors import InputError


def parse_rawx(document: Any, source: object) -> Case:
    tables = document.get("network") if isinstance(document, dict) else None
    if not isinstance(tables, dict):
        raise InputError('this is no RAWX file: it has no "network"', source)
    case = Case(Record(source, None))
    for name, table in tables.items():
        if isinstance(table, dict):
            case.tables[name.lower()] = _records(name, table, source)
    case.heading = next(iter(case.tables.pop("caseid", [])), case.heading)
    check_revision(int(case.heading.number("rev", NEWEST)), case.heading)
    return case


def _records(name: str, table: dict[str, Any], source: object) -> list[Record]:
    fields, rows = table.get("fields") or [], table.get("data") or []
    if not (isinstance(fields, list) and isinstance(rows, list)):
        raise InputError(f'the table {name} needs the lists "fields" and "data"', source)
    if rows and not isinstance(rows[0], list):  # a table of one record
        rows = [rows]
    records = []
    for number, row in enumerate(rows, 1):
        place = f"{source}, {name} record {number}"
        if not isinstance(row, list) or len(row) > len(fields):
            raise InputError(f"it should be a list of up to {len(fields)} values", place)
        pairs = zip(fields, row, strict=False)
        cells = {str(key).lower(): str(cell) for key, cell in pairs if cell is not None}
        records.append(Record(place, None, cells))
    return records
