"""Find the header and the delimiter of a table that was saved as text, and read its columns."""

import csv
import io
import re
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass
from itertools import compress, islice, pairwise

import numpy as np

from gridtrim.engine.formats.mistakes import Mistakes
from gridtrim.engine.formats.text import shown
from gridtrim.engine.runtime.arrays import Ints
from gridtrim.schemas.errors import InputError

DELIMITERS = (",", ";", "\t", "|")
# Room for the title and notes that a report puts above its header.
MAX_TITLE_LINES = 50
_SEPARATORS = re.compile(r"[\s_-]+")


@dataclass(frozen=True)
class Table:
    """Cells have no spaces around them, and blank rows are left out."""

    header: list[str]
    columns: list[list[str]]
    lines: Ints  # where each row starts
    delimiter: str

    def column(self, name: str) -> list[str]:
        """A column that the file lacks is blank."""
        keys = [keyword(cell) for cell in self.header]
        return self.columns[keys.index(name)] if name in keys else [""] * len(self.lines)


@dataclass(frozen=True)
class Layout:
    required: Collection[str]
    optional: Collection[str]
    max_rows: int


def keyword(cell: str) -> str:
    """One spelling for "Element Type", "element-type" and "element_type"."""
    return _SEPARATORS.sub("_", cell.strip().casefold())


def read_table(text: str, source: object, layout: Layout, mistakes: Mistakes) -> Table:
    """Rows that do not fit the header go to `mistakes`, and are left out."""
    header_line, delimiter, header = _find_header(text, source, layout)
    width, below = len(header), islice(io.StringIO(text), header_line, None)
    # One flat list: a list for each row would keep the garbage collector busy.
    cells: list[str] = []
    lines: list[int] = []
    for line, row in rows_below(below, header, source, header_line, delimiter, mistakes):
        if len(lines) >= layout.max_rows:
            cause = f"the file is over the limit of {layout.max_rows:,} rows"
            raise InputError(cause, source, line)
        cells += row
        lines.append(line)
    columns = [list(map(str.strip, cells[column::width])) for column in range(width)]
    return Table([cell.strip() for cell in header], columns, np.array(lines, np.int64), delimiter)


def rows_below(
    lines: Iterable[str],
    header: list[str],
    source: object,
    header_line: int,
    delimiter: str,
    mistakes: Mistakes,
) -> Iterator[tuple[int, list[str]]]:
    """Each row of the lines below a header, as wide as it, after the line where it starts."""
    width, overflow = len(header), _Overflow(delimiter)
    for line, row in _rows(lines, source, delimiter, header_line):
        if len(row) != width:
            if len(row) > width and not overflow.admits(line, row, width):
                continue
            row = (row + [""] * width)[:width]
        if row != header:  # joined files repeat it
            yield line, row
    overflow.report(width, mistakes)


class _Overflow:
    """Rows longer than the header.

    Blank cells at the end are harmless, unless a bare decimal comma pushed them there. So a row
    with two whole numbers side by side needs another row as long that has none.
    """

    def __init__(self, delimiter: str) -> None:
        self._delimiter = delimiter
        self._filled: list[int] = []
        self._doubted: dict[int, int] = {}  # the row's length, by line
        self._harmless: set[int] = set()

    def admits(self, line: int, row: list[str], width: int) -> bool:
        if "".join(row[width:]).strip():
            self._filled.append(line)
            return False
        pairs = pairwise(row) if self._delimiter == "," else ()
        if any(whole.lstrip("-").isdigit() and part.isdigit() for whole, part in pairs):
            self._doubted[line] = len(row)
        else:
            self._harmless.add(len(row))
        return True

    def report(self, width: int, mistakes: Mistakes) -> None:
        doubted = [line for line, length in self._doubted.items() if length not in self._harmless]
        lines = np.array(sorted(self._filled + doubted), np.int64)
        cause = (
            f"the row has more cells than the header's {width}; "
            f"remove them, or put quotes around a value that holds {self._delimiter!r}"
        )
        mistakes.add_where(np.ones(len(lines), bool), lines, lambda _: cause)


def _rows(
    below: Iterable[str], source: object, delimiter: str, after: int
) -> Iterator[tuple[int, list[str]]]:
    """The rows below a line that hold anything, each with the line where it starts."""
    reader = csv.reader(below, delimiter=delimiter, skipinitialspace=True)
    line = after + 1
    try:
        for row in reader:
            following = after + reader.line_num + 1
            if following > line + 1 and _swallows_rows(row, delimiter):
                raise InputError("a quote on this line never closes; remove it", source, line)
            if row and (row[0].strip() or "".join(row).strip()) and not _is_remark(row):
                yield line, row
            line = following
    except csv.Error as error:
        raise InputError(f"{error}; look for a quote that never closes", source, line) from error


def _is_remark(row: list[str]) -> bool:
    return row[0][:1] == "#" and not any(row[1:])


def _swallows_rows(row: list[str], delimiter: str) -> bool:
    """A note may span lines, but a stray quote makes one cell of the rows that follow it."""
    spanning = compress(row, ("\n" in cell for cell in row))
    return any(cell.split("\n")[1].count(delimiter) >= max(len(row) - 1, 3) for cell in spanning)


def possible_headers(lines: Iterable[str]) -> Iterator[tuple[int, str, list[str]]]:
    """Each of the first lines, split at each delimiter, after its number."""
    for number, line in enumerate(islice(lines, MAX_TITLE_LINES), 1):
        for delimiter in DELIMITERS:
            try:
                cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
            except csv.Error:  # a cell too long for any header
                continue
            yield number, delimiter, cells


def _find_header(text: str, source: object, layout: Layout) -> tuple[int, str, list[str]]:
    """The line and the delimiter that give most of the required names."""
    known, best = 0, (1, ",", [""])
    lines = text.split("\n", MAX_TITLE_LINES)[:MAX_TITLE_LINES]
    for candidate in possible_headers(line[: csv.field_size_limit()] for line in lines):
        count = len(set(layout.required) & set(map(keyword, candidate[2])))
        if count > known:
            known, best = count, candidate
    if not known:
        found = f"starts with {shown(text.lstrip())}" if text.strip() else "is empty"
        cause = f"no header: the file {found}; start it with the line {','.join(layout.required)}"
        raise InputError(cause, source, 1)
    _check_header(best[2], source, best[0], layout)
    return best


def _check_header(header: list[str], source: object, line: int, layout: Layout) -> None:
    keys = [keyword(cell) for cell in header]
    if missing := [name for name in layout.required if name not in keys]:
        cause = f"the header lacks {', '.join(missing)}; it needs {', '.join(layout.required)}"
        raise InputError(cause, source, line)
    if twice := [name for name in (*layout.required, *layout.optional) if keys.count(name) > 1]:
        raise InputError(f"the header repeats {', '.join(twice)}; keep one of each", source, line)
