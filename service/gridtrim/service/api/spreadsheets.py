"""CSV files for a spreadsheet, in which users' text stays text."""

import csv
import io
from collections.abc import Iterable, Sequence

from gridtrim.service.results.csv_table import escape_formula


def csv_file(header: Sequence[str], rows: Iterable[Iterable[object]]) -> bytes:
    """With a byte order mark, by which Excel recognises UTF-8."""
    text = io.StringIO()
    writer = csv.writer(text, quoting=csv.QUOTE_NONNUMERIC)
    writer.writerow(header)
    writer.writerows(map(_safe, row) for row in rows)
    return text.getvalue().encode("utf-8-sig")


def _safe(cell: object) -> object:
    return escape_formula(cell) if isinstance(cell, str) else cell
