"""Write frames' tables as one CSV file, in which users' text stays text in a spreadsheet."""

import codecs
import re
from collections.abc import Callable, Sequence
from functools import lru_cache
from itertools import repeat
from typing import BinaryIO

import numpy as np

from gridtrim.schemas.tables import HEADING, type_of
from gridtrim.schemas.times import format_time
from gridtrim.service.results.columns import Column, FrameTables, row_count
from gridtrim.service.results.json_text import dumps

STEP_ROWS = 500  # about a millisecond
_FORMULA = re.compile(r'(^|[;\t\r\n])(?=[\s"]*[=+@-])')  # a spreadsheet runs such a cell
_NEEDS_QUOTES = re.compile(r'[,;"\t\r\n]')


def escape_formula(text: str) -> str:
    """Escape a formula, also after a semicolon or a tab, where some spreadsheets split cells."""
    return _FORMULA.sub(r"\1'", text)


class CsvTableWriter:
    """An open file and its columns. `pause` is called between steps of the work."""

    def __init__(self, file: BinaryIO, columns: Sequence[str], pause: Callable[[], None]) -> None:
        self._file, self._columns, self._pause = file, columns, pause
        # By the byte order mark, Excel recognises UTF-8.
        file.write(codecs.BOM_UTF8 + f"{','.join([*HEADING, *columns])}\n".encode())

    def add(self, frame: FrameTables) -> None:
        for name, table in frame.tables.items():
            heading = f"{format_time(frame.time)},{frame.status},{name}"
            for start in range(0, row_count(table), STEP_ROWS):
                self._pause()
                some = slice(start, start + STEP_ROWS)
                cells = (
                    _cells(key, table[key], some) if key in table else repeat("")
                    for key in self._columns
                )
                lines = map(",".join, zip(repeat(heading), *cells, strict=False))
                self._file.write("\n".join([*lines, ""]).encode())

    def close(self) -> None:
        """Nothing is held back."""


def _cells(key: str, whole: Column, some: slice) -> list[str]:
    column = Column(whole.values[some], whole.known[some])
    match kind := type_of(key):
        case "text":
            cells = list(map(_text_cell, np.where(column.known, column.values, "").tolist()))
        case "time":
            cells = [format_time(each / 1e6) for each in column.values.tolist()]
        case _:
            values = column.single() if kind == "number" else np.ascontiguousarray(column.values)
            cells = dumps(values)[1:-1].decode().replace("null", "").split(",")
    for row in np.flatnonzero(~column.known).tolist():
        cells[row] = ""
    return cells


@lru_cache(maxsize=2**16)  # every frame has the same names
def _text_cell(text: str) -> str:
    text = escape_formula(text)
    return '"{}"'.format(text.replace('"', '""')) if _NEEDS_QUOTES.search(text) else text
