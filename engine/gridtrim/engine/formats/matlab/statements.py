"""Split MATLAB source into statements, without comments and continuations."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field

# A quote straight after a value transposes it, and starts no string.
STRING = r"""(?<![\w)\]}.'])'(?:[^'\n]|'')*+'|"(?:[^"\n]|"")*+\""""
_COMMENT = re.compile(rf"{STRING}|(?P<start>[%#]|\.\.\.)")
_PUNCTUATION = re.compile(rf"{STRING}|[][(){{}};,]")
_BRACKET = re.compile(r"[][(){}]")


class CodeError(Exception):
    """Code that is wrong or unsupported. With no line, it is at the statement's first line."""

    def __init__(self, cause: str, line: int | None = None) -> None:
        super().__init__(cause)
        self.cause, self.line = cause, line


@dataclass
class Statement:
    """The text and number of each line of a statement. It has several if brackets span lines."""

    lines: list[int] = field(default_factory=list)
    rows: list[str] = field(default_factory=list)

    def add(self, line: int, row: str) -> None:
        if row := row.strip():
            self.lines.append(line)
            self.rows.append(row)


def _uncommented(text: str) -> Iterator[tuple[int, str]]:
    """The lines outside block comments, which nest."""
    opened: list[int] = []
    for number, line in enumerate(text.split("\n"), 1):
        mark = line.strip()
        if mark in ("%{", "#{"):
            opened.append(number)
        elif opened and mark in ("%}", "#}"):
            opened.pop()
        elif not opened and not mark.startswith(("%", "#")):
            yield number, line
    if opened:
        raise CodeError("this block comment never ends; close it with %}", opened[0])


def _code(line: str) -> tuple[str, bool]:
    """The line without its comment, and whether the next line continues it."""
    if "%" in line or "#" in line or "..." in line:
        for match in _COMMENT.finditer(line):
            if match["start"]:
                return line[: match.start()], match["start"] == "..."
    return line, False


def _logical_lines(text: str) -> Iterator[tuple[int, str]]:
    pending: list[str] = []
    first = 0
    for number, line in _uncommented(text):
        first = first if pending else number
        code, continued = _code(line)
        pending.append(code)
        if not continued:
            yield first, " ".join(pending)
            pending = []
    if pending:
        yield first, " ".join(pending)


def statements(text: str) -> Iterator[Statement]:
    current, depth = Statement(), 0
    for number, line in _logical_lines(text):
        start = 0
        # Nearly every line is a matrix row with no bracket, which cannot end a statement.
        for match in _PUNCTUATION.finditer(line) if not depth or _BRACKET.search(line) else ():
            mark = match[0]
            depth += (mark in ("(", "[", "{")) - (mark in (")", "]", "}"))
            if depth < 0:
                raise CodeError(f"this {mark!r} closes nothing; check the brackets", number)
            if not depth and mark in (";", ","):
                current.add(number, line[start : match.start()])
                if current.rows:
                    yield current
                current, start = Statement(), match.end()
        current.add(number, line[start:])
        if not depth and current.rows:
            yield current
            current = Statement()
    if depth:
        cause = "a bracket of this statement never closes; is the file cut short?"
        raise CodeError(cause, current.lines[0])
