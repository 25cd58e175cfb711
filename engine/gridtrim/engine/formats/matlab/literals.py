"""Read matrices and lists of text that a statement writes out."""

import re
from collections import Counter
from collections.abc import Mapping

import numpy as np

from gridtrim.engine.formats.matlab.expressions import ExpressionParser
from gridtrim.engine.formats.matlab.statements import STRING, CodeError, Statement
from gridtrim.engine.formats.text import quoted
from gridtrim.engine.runtime.arrays import Floats, Ints

_STRING = re.compile(STRING)


def read_matrix(body: Statement, variables: Mapping[str, Floats]) -> tuple[Floats, Ints]:
    """The numbers between a pair of square brackets, and the line of each row."""
    lines, rows = [], []
    for line, text in zip(body.lines, body.rows, strict=True):
        for row in text.split(";"):
            if row.strip(", \t"):
                lines.append(line)
                rows.append(row)
    if not rows:
        return np.zeros((0, 0)), np.zeros(0, np.int64)
    try:
        values = np.loadtxt(rows, ndmin=2, comments=None)
    except ValueError:
        values = _row_by_row(lines, rows, variables)
    return values, np.array(lines, np.int64)


def _row_by_row(lines: list[int], rows: list[str], variables: Mapping[str, Floats]) -> Floats:
    numbers = [_row(line, row, variables) for line, row in zip(lines, rows, strict=True)]
    usual = Counter(map(len, numbers)).most_common(1)[0][0]
    for line, row in zip(lines, numbers, strict=True):
        if len(row) != usual:
            cause = f"this row has {len(row)} values where the others have {usual}"
            raise CodeError(f"{cause}; look for a missing value or a decimal comma", line)
    return np.array(numbers, np.float64)


def _row(line: int, text: str, variables: Mapping[str, Floats]) -> list[float]:
    try:
        return [float(cell) for cell in text.replace(",", " ").split()]
    except ValueError:
        try:
            return ExpressionParser(text, variables).row()
        except CodeError as error:
            raise CodeError(f"{error.cause}; write the row as plain numbers", line) from error


def read_strings(body: Statement) -> list[str]:
    """The strings between a pair of braces, or a single one."""
    strings = []
    for line, text in zip(body.lines, body.rows, strict=True):
        if rest := _STRING.sub("", text).strip(" \t;,"):
            raise CodeError(f"{quoted(rest)} is not text; put it between straight quotes", line)
        strings += [found[1:-1].replace(found[0] * 2, found[0]) for found in _STRING.findall(text)]
    return strings
