"""CSV files for a spreadsheet, in which users' text stays text."""

import csv
import io
import re
from collections.abc import Iterable, Sequence

_FORMULA = re.compile(r'(^|[;\t\r\n])(?=[\s"]*[=+@-])')  # a spreadsheet runs such a cell


def csv_file(header: Sequence[str], rows: Iterable[Iterable[object]]) -> bytes:
    """With a byte order mark, by which Excel recognises UTF-8."""
    text = io.StringIO()
    writer = csv.writer(text, quoting=csv.QUOTE_NONNUMERIC)
    writer.writerow(header)
    writer.writerows(map(_escape_formula, row) for row in rows)
    return text.getvalue().encode("utf-8-sig")


def _escape_formula(cell: object) -> object:
    """Escape a formula, also after a semicolon or a tab, where some spreadsheets split cells."""
    return _FORMULA.sub(r"\1'", cell) if isinstance(cell, str) else cell
