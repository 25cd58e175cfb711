"""Find the header and the delimiter of a table that was saved as text, and read its columns."""

import csv
import io
import re
from collections.abc import Collection, Hashable, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import compress, islice, pairwise
from pathlib import Path
from typing import TypeVar

import numpy as np

from gridtrim.engine.formats.mistakes import Mistakes
from gridtrim.engine.formats.text import quoted, read_text
from gridtrim.engine.formats.workbooks import sheets_as_text
from gridtrim.engine.runtime.arrays import Ints
from gridtrim.schemas.errors import InputError

DELIMITERS = (",", ";", "\t", "|")
# Room for the title and notes that a report puts above its header.
MAX_TITLE_LINES = 50
_BLOCK_BYTES = 2**20
_SEPARATORS = re.compile(r"[\s_-]+")
T = TypeVar("T", bound=Hashable)


@dataclass(frozen=True)
class CsvTable:
    """A table's header and columns. Cells are stripped of spaces, and blank rows are left out."""

    header: list[str]
    columns: list[list[str]]
    lines: Ints  # where each row starts
    delimiter: str

    def column(self, name: str) -> list[str]:
        """A column that the file lacks is blank."""
        keys = [keyword(cell) for cell in self.header]
        return self.columns[keys.index(name)] if name in keys else [""] * len(self.lines)

    def with_column(self, name: str, cells: list[str]) -> "CsvTable":
        """It is added at the end if the file lacks it."""
        keys = [keyword(cell) for cell in self.header]
        if name not in keys:
            return replace(self, header=[*self.header, name], columns=[*self.columns, cells])
        at = keys.index(name)
        return replace(self, columns=[*self.columns[:at], cells, *self.columns[at + 1 :]])

    def text(self) -> str:
        out = io.StringIO()
        writer = csv.writer(out, delimiter=self.delimiter, lineterminator="\n")
        writer.writerows([self.header, *zip(*self.columns, strict=True)])
        return out.getvalue()


@dataclass(frozen=True)
class ColumnSpec:
    """The columns that a table must have and may have, and its limits."""

    required: Collection[str]
    optional: Collection[str]
    max_rows: int
    max_bytes: int


def keyword(cell: str) -> str:
    """One spelling for "Element Type", "element-type" and "element_type"."""
    return _SEPARATORS.sub("_", cell.strip().casefold())


def factorised(cells: Iterable[T]) -> tuple[list[T], Ints]:
    """The distinct cells in order of appearance, and each cell's position among them."""
    seen: dict[T, int] = {}
    codes = np.array([seen.setdefault(cell, len(seen)) for cell in cells], np.int64)
    return list(seen), codes


def read_table(path: Path, encoding: str | None, spec: ColumnSpec, mistakes: Mistakes) -> CsvTable:
    """Rows that do not fit the header go to `mistakes`, and are left out."""
    if path.suffix.lower() in (".xlsx", ".xlsm"):
        sheets = sheets_as_text(path, spec.max_bytes)
        return _parse_table(
            max(sheets, key=lambda text: _header_of(text, spec)[0]), path, spec, mistakes
        )
    with suppress(OSError):  # `read_text` says what is wrong
        if path.is_file() and spec.max_rows < path.stat().st_size <= spec.max_bytes:
            _count_lines(path, spec)
    return _parse_table(read_text(path, spec.max_bytes, encoding), path, spec, mistakes)


def _count_lines(path: Path, spec: ColumnSpec) -> None:
    """Refuse a file with too many lines before it is decoded."""
    ends = np.zeros(2, np.int64)  # a file's lines end in either of these, or in both
    with path.open("rb") as file:
        while block := file.read(_BLOCK_BYTES):
            ends += [np.count_nonzero(np.frombuffer(block, np.uint8) == end) for end in b"\n\r"]
            if (ends[0] or ends[1]) > spec.max_rows + 1:
                raise _too_long(spec, path, spec.max_rows + 2)


def _too_long(spec: ColumnSpec, source: object, line: int) -> InputError:
    return InputError(f"the file is over the limit of {spec.max_rows:,} rows", source, line)


def _parse_table(text: str, source: object, spec: ColumnSpec, mistakes: Mistakes) -> CsvTable:
    header_line, delimiter, header = _find_header(text, source, spec)
    width, below = len(header), islice(io.StringIO(text), header_line, None)
    # One flat list: a list for each row would keep the garbage collector busy.
    cells: list[str] = []
    lines: list[int] = []
    for line, row in rows_below(below, header, source, header_line, delimiter, mistakes):
        if len(lines) >= spec.max_rows:
            raise _too_long(spec, source, line)
        cells += row
        lines.append(line)
    columns = [list(map(str.strip, cells[column::width])) for column in range(width)]
    names = [cell.strip() for cell in header]
    return CsvTable(names, columns, np.array(lines, np.int64), delimiter)


def rows_below(
    lines: Iterable[str],
    header: list[str],
    source: object,
    header_line: int,
    delimiter: str,
    mistakes: Mistakes,
) -> Iterator[tuple[int, list[str]]]:
    """The line number and cells of each row below the header, padded to the header's width."""
    width, long_rows = len(header), _LongRows(delimiter)
    for line, row in _rows(lines, source, delimiter, header_line):
        if len(row) != width:
            if len(row) > width and not long_rows.accepts(line, row, width):
                continue
            row = (row + [""] * width)[:width]
        if row != header:  # joined files repeat it
            yield line, row
    long_rows.report(width, mistakes)


class _LongRows:
    """The rows that have more cells than the header.

    Blank cells at the end are harmless, unless an unquoted decimal comma pushed them there. So a
    row with two whole numbers side by side is accepted only if another row of its length has none.
    """

    def __init__(self, delimiter: str) -> None:
        self._delimiter = delimiter
        self._filled: list[int] = []
        self._suspect: dict[int, int] = {}  # the row's length, by line
        self._harmless: set[int] = set()

    def accepts(self, line: int, row: list[str], width: int) -> bool:
        if "".join(row[width:]).strip():
            self._filled.append(line)
            return False
        pairs = pairwise(row) if self._delimiter == "," else ()
        if any(whole.lstrip("-").isdigit() and part.isdigit() for whole, part in pairs):
            self._suspect[line] = len(row)
        else:
            self._harmless.add(len(row))
        return True

    def report(self, width: int, mistakes: Mistakes) -> None:
        suspect = [line for line, length in self._suspect.items() if length not in self._harmless]
        lines = np.array(sorted(self._filled + suspect), np.int64)
        cause = (
            f"the row has more cells than the header's {width}; "
            f"remove them, or put quotes around a value that holds {self._delimiter!r}"
        )
        mistakes.add_where(np.ones(len(lines), bool), lines, lambda _: cause)


def _rows(
    below: Iterable[str], source: object, delimiter: str, after: int
) -> Iterator[tuple[int, list[str]]]:
    """The line number and cells of each row that is neither blank nor a comment."""
    reader = csv.reader(below, delimiter=delimiter, skipinitialspace=True)
    line = after + 1
    try:
        for row in reader:
            following = after + reader.line_num + 1
            if following > line + 1 and _has_open_quote(row, delimiter):
                raise InputError("a quote on this line never closes; remove it", source, line)
            if row and (row[0].strip() or "".join(row).strip()) and not _is_comment(row):
                yield line, row
            line = following
    except csv.Error as error:
        raise InputError(f"{error}; look for a quote that never closes", source, line) from error


def _is_comment(row: list[str]) -> bool:
    return row[0][:1] == "#" and not any(row[1:])


def _has_open_quote(row: list[str], delimiter: str) -> bool:
    """A quoted note may span lines, but a stray quote turns the following rows into one cell."""
    spanning = compress(row, ("\n" in cell for cell in row))
    return any(cell.split("\n")[1].count(delimiter) >= max(len(row) - 1, 3) for cell in spanning)


def header_candidates(lines: Iterable[str]) -> Iterator[tuple[int, str, list[str]]]:
    """The line number, delimiter and cells of each early line, split by each delimiter."""
    for number, line in enumerate(islice(lines, MAX_TITLE_LINES), 1):
        for delimiter in DELIMITERS:
            try:
                cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
            except csv.Error:  # a cell too long for any header
                continue
            yield number, delimiter, cells


def _header_of(text: str, spec: ColumnSpec) -> tuple[int, tuple[int, str, list[str]]]:
    """The most of the required names on one line, and that line, its delimiter and its cells."""
    known, best = 0, (1, ",", [""])
    lines = text.split("\n", MAX_TITLE_LINES)[:MAX_TITLE_LINES]
    for candidate in header_candidates(line[: csv.field_size_limit()] for line in lines):
        count = len(set(spec.required) & set(map(keyword, candidate[2])))
        if count > known:
            known, best = count, candidate
    return known, best


def _find_header(text: str, source: object, spec: ColumnSpec) -> tuple[int, str, list[str]]:
    known, best = _header_of(text, spec)
    if not known:
        found = f"starts with {quoted(text.lstrip())}" if text.strip() else "is empty"
        cause = f"no header: the file {found}; start it with the line {','.join(spec.required)}"
        raise InputError(cause, source, 1)
    check_header(best[2], source, best[0], spec)
    return best


def check_header(header: list[str], source: object, line: int, spec: ColumnSpec) -> None:
    keys = [keyword(cell) for cell in header]
    if missing := [name for name in spec.required if name not in keys]:
        cause = f"the header lacks {', '.join(missing)}; it needs {', '.join(spec.required)}"
        raise InputError(cause, source, line)
    if twice := [name for name in (*spec.required, *spec.optional) if keys.count(name) > 1]:
        raise InputError(f"the header repeats {', '.join(twice)}; keep one of each", source, line)
