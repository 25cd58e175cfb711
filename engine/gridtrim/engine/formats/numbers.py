"""Read a table's numbers, with a decimal point or a decimal comma."""

import math
import re
from collections.abc import Iterable, Mapping

import numpy as np

from gridtrim.engine.formats.mistakes import Mistakes
from gridtrim.engine.formats.table import CsvTable
from gridtrim.engine.formats.text import quoted
from gridtrim.engine.runtime.arrays import Floats, Ints


def _number(decimal: str, groups: str) -> re.Pattern[str]:
    whole = rf"[0-9]+|[1-9][0-9]{{0,2}}(?:[{groups} '\u00a0\u202f\u2019][0-9]{{3}})+"
    return re.compile(
        rf"[+-]?(?:(?:{whole})(?:[{decimal}][0-9]*)?|[{decimal}][0-9]+)(?:[eE][+-]?[0-9]+)?"
    )


_WITH_MARK = {".": _number(".", ","), ",": _number(",", ".")}
# One mark before three digits: it may be the decimal mark, or may group thousands.
_AMBIGUOUS = re.compile(r"[+-]?[1-9][0-9]{0,2}([.,])[0-9]{3}")
_SIMPLE = re.compile(r"-?[0-9]{1,20}([.,]|$)[0-9]{0,20}")
_GROUPING = re.compile(r"[^0-9eE+.-]")
_NOT_PLAIN = re.compile(r"[^0-9eE+.\n-]")


def read_numbers(table: CsvTable, names: Iterable[str], mistakes: Mistakes) -> list[Floats]:
    """These columns' numbers, with NaN for a blank or a mistake. All share one decimal mark."""
    columns = {name: table.column(name) for name in names}
    distinct = list(set().union(*columns.values()) - {""})
    values = _parse_plain(distinct, table.delimiter) or _parse_any(distinct, table.delimiter)
    values[""] = math.nan
    return [_column(name, cells, values, table.lines, mistakes) for name, cells in columns.items()]


def _column(
    name: str, cells: list[str], values: Mapping[str, float], lines: Ints, mistakes: Mistakes
) -> Floats:
    def cause(row: int) -> str:
        cell = cells[row]
        if _AMBIGUOUS.fullmatch(cell):
            return _ambiguous(name, cell)
        return f"{name} {quoted(cell)} is not a finite number; write one such as 0.5, with no unit"

    numbers = np.fromiter(map(values.__getitem__, cells), np.float64, len(cells))
    wrong = ~np.isfinite(numbers) & np.fromiter(map(bool, cells), bool, len(cells))
    mistakes.add_where(wrong, lines, cause)
    numbers[wrong] = math.nan
    return numbers


def _ambiguous(name: str, cell: str) -> str:
    whole = cell.replace(cell[-4], "")
    remedy = f"write {whole} if it groups thousands, or {cell}0 if it has decimals"
    return f"{name} {quoted(cell)} is ambiguous; {remedy}"


class NumberParser:
    """Parses cells one at a time, and holds the decimal marks and ambiguous cells seen so far."""

    def __init__(self, delimiter: str) -> None:
        self._delimiter = delimiter
        self._marks: set[str] = set()  # of the cells that are not ambiguous
        self._ambiguous_cells: dict[str, tuple[int, str]] = {}  # the first line and cell, by mark

    def read(self, cell: str, line: int) -> float | None:
        if match := _AMBIGUOUS.fullmatch(cell.replace("\u2212", "-")):
            self._ambiguous_cells.setdefault(match[1], (line, cell))
            return float(match[0].replace(",", "."))
        if match := _SIMPLE.fullmatch(cell):
            self._marks.update(match[1])
            return float(cell.replace(",", "."))
        by_mark = _values_by_mark(cell)
        if len(by_mark) == 1:
            self._marks.update(by_mark)
        return next((value for value in by_mark.values() if math.isfinite(value)), None)

    def finish(self, mistakes: Mistakes) -> None:
        """Refuse the ambiguous cells whose mark is not the file's decimal mark."""
        decimal = _decimal_mark(({mark: 0.0} for mark in self._marks), self._delimiter)
        for mark, (line, cell) in self._ambiguous_cells.items():
            if mark != decimal:
                # These cells are already stored, so --keep-going cannot skip them.
                mistakes.add(line, f"{_ambiguous('the value', cell)}, here and further down")
                mistakes.raise_any()


def _parse_plain(cells: list[str], delimiter: str) -> dict[str, float]:
    """The fast path, for a file that has only decimal points. Empty for any other file."""
    if _NOT_PLAIN.search("\n".join(cells)):
        return {}
    if delimiter == ";" and all(_AMBIGUOUS.fullmatch(cell) for cell in cells if "." in cell):
        return {}
    try:
        return dict(zip(cells, map(float, cells), strict=True))
    except ValueError:
        return {}


def _parse_any(cells: list[str], delimiter: str) -> dict[str, float]:
    candidates = {cell: _values_by_mark(cell) for cell in cells}
    mark = _decimal_mark(candidates.values(), delimiter)
    values = {}
    for cell, by_mark in candidates.items():
        if match := _AMBIGUOUS.fullmatch(cell.replace("\u2212", "-")):
            values[cell] = by_mark[mark] if match[1] == mark else math.nan
        else:
            values[cell] = next(iter(by_mark.values()), math.nan)
    return values


def _values_by_mark(cell: str) -> dict[str, float]:
    """The cell's value under each decimal mark that makes it a number."""
    cell = cell.replace("\u2212", "-")
    with_point = {".": cell, ",": cell.replace(".", "").replace(",", ".")}
    marks = (mark for mark, pattern in _WITH_MARK.items() if pattern.fullmatch(cell))
    return {mark: float(_GROUPING.sub("", with_point[mark])) for mark in marks}


def _decimal_mark(candidates: Iterable[dict[str, float]], delimiter: str) -> str:
    """The decimal mark of the cells that are not ambiguous. Empty if they use both marks."""
    marks = {mark for by_mark in candidates if len(by_mark) == 1 for mark in by_mark}
    if not marks:
        # Spreadsheets separate with semicolons where the comma is the decimal mark.
        return "," if delimiter == ";" else "."
    return marks.pop() if len(marks) == 1 else ""
