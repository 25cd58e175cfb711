"""Parse the text of a RAW file into records."""

import re
from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

from gridtrim.engine.formats.imports.psse import layouts
from gridtrim.engine.formats.imports.psse.records import Case, Record, check_revision
from gridtrim.schemas.errors import InputError

_FIELD = re.compile(r"""\s*(?:/(.*)|'([^']*)'\s*,?|"([^"]*)"\s*,?|([^\s,/]+)\s*,?|,)""")
_REVISION = re.compile(r"(?:PSS\S*E[- ]|RAW)(\d\d)", re.IGNORECASE)
_ENDED = re.compile(r"END\s+OF\s+(.*?)\s*DATA", re.IGNORECASE)
_BEGUN = re.compile(r"BEGIN\s+(.*?)\s*DATA", re.IGNORECASE)
_TITLE_LINES = 2
_REVISION_30_BUS_FIELDS = (10, 11)


class Line(NamedTuple):
    """One line's fields, and the comment after them."""

    number: int
    fields: list[str]
    comment: str
    has_stray_quote: bool = False

    @property
    def ends_section(self) -> bool:
        return self.fields[:1] == ["0"] and not any(self.fields[1:])

    @property
    def ends_file(self) -> bool:
        return len(self.fields) == 1 and self.fields[0].upper() == "Q"

    def names(self, pattern: re.Pattern[str]) -> str | None:
        """The section that its comment names."""
        match = pattern.search(self.comment)
        return match and layouts.TITLES.get(re.sub("[^A-Z]", "", match[1].upper()))


def _line(number: int, text: str) -> Line:
    fields, comment, bare = [], "", ""
    for match in _FIELD.finditer(text):
        if match[1] is None:
            fields.append(match[2] or match[3] or match[4] or "")
        comment, bare = match[1] or "", bare + (match[4] or "")
    return Line(number, fields, comment, "'" in bare or '"' in bare)


def parse_raw(text: str, source: object) -> Case:
    rows = enumerate(text.split("\n"), 1)
    lines = (_line(number, row) for number, row in rows if not row.lstrip().startswith("@!"))
    head = next((line for line in lines if line.fields), Line(1, [], ""))
    cells = dict(zip(("ic", "sbase", "rev"), head.fields, strict=False))
    if cells.get("ic") not in ("0", "1", ""):
        cause = "this is no PSS/E RAW file, whose first line starts with 0 or 1 and the MVA base"
        raise InputError(cause, source, head.number)
    heading, body = Record(source, head.number, cells), list(islice(lines, _TITLE_LINES, None))
    check_revision(revision := _revision(heading, head, body), heading)
    return _RawParser(Case(heading), revision, body).parse()


def _revision(heading: Record, head: Line, body: list[Line]) -> int:
    """Before revision 31, only a comment gives it."""
    if revision := int(heading.number("rev")):
        return revision
    if match := _REVISION.search(head.comment):
        return int(match[1])
    first_bus = next((line.fields for line in body if line.fields), [])
    return 30 if len(first_bus) in _REVISION_30_BUS_FIELDS else 33


class _RawParser:
    """Reads the lines below the titles into a case, section by section."""

    def __init__(self, case: Case, revision: int, lines: list[Line]) -> None:
        self._case, self._revision, self._source = case, revision, case.heading.source
        self._fields, self._lines = layouts.fields(revision), iter(lines)
        self._first = next((line for line in lines if line.fields), None)
        self._last = next((line.number for line in reversed(lines) if line.fields), 1)
        self._is_over = False

    def parse(self) -> Case:
        order = layouts.sections(self._revision)
        if self._first and self._first.fields[0].isdigit() and not self._first.ends_section:
            order = order[order.index("bus") :]  # some tools write no system-wide data
        at, announced = 0, None
        while at < len(order) and not self._is_over:
            block, end = self._block(announced or order[at])
            name = (end and end.names(_ENDED)) or announced or order[at]
            if end and announced not in (name, None) and any(line.fields for line in block):
                cause = f"the {announced} data run on to the end of the {name} data"
                raise InputError(f"{cause}; a line with 0 is missing", self._source, end.number)
            self._section(name, block)
            at = order.index(name) + 1 if name in order else at
            announced = end and end.names(_BEGUN)
            if end and "BEGIN SUBSTATION" in end.comment.upper():
                break
        self._substations()
        return self._case

    def _block(self, name: str) -> tuple[list[Line], Line | None]:
        """A section's lines, and the one that ends it."""
        block: list[Line] = []
        for line in self._lines:
            if line.ends_section:
                return block, line
            if line.ends_file:
                self._is_over = True
                return block, None
            block.append(line)
        # Tools leave out the Q, and the sections that they do not know.
        may_end = name == "end" or (self._revision < 34 and name in ("gne", "indmach", "sub"))
        if not may_end or any(line.fields for line in block):
            cause = f"the file ends in the {name} data; it was cut short, or lacks its last line, Q"
            raise InputError(cause, self._source, self._last)
        self._is_over = True
        return [], None

    def _record(self, table: str, lines: list[Line], **known: str) -> Record:
        record = Record(self._source, lines[0].number, dict(known))
        for names, line in zip(self._fields.get(table, []), lines, strict=False):
            if line.has_stray_quote:
                raise InputError("a quote on this line has no partner", self._source, line.number)
            record.cells.update(zip(names, line.fields, strict=False))
            if line is not lines[0]:
                record.lines.update(dict.fromkeys(names, line.number))
        self._case.tables[table].append(record)
        return record

    def _following(self, first: Line, rest: Iterator[Line], count: int) -> list[Line]:
        """The further lines of a record. A blank one takes every default."""
        if len(lines := list(islice(rest, max(count, 0)))) < count:
            cause = f"this record needs {count + 1} lines, and its section ends before them"
            raise InputError(cause, self._source, first.number)
        return lines

    def _section(self, table: str, block: list[Line]) -> None:
        rest = iter(block)
        for line in (line for line in rest if line.fields):
            if table == "impcor":
                self._correction_table(line, rest)
            elif table == "gne":
                self._gne_device(line)
            elif table == "ntermdc":
                self._multi_terminal_line(line, rest)
            else:
                count = len(self._fields.get(table, [[]])) - 1
                if table == "transformer":
                    count -= not self._numbers(line, ("ibus", "jbus", "kbus")).integer("kbus")
                self._record(table, [line, *self._following(line, rest, count)])

    def _numbers(self, line: Line, names: tuple[str, ...]) -> Record:
        return Record(self._source, line.number, dict(zip(names, line.fields, strict=False)))

    def _correction_table(self, line: Line, rest: Iterator[Line]) -> None:
        """From revision 34 the factors are complex, and run on to a point that is all zeros."""
        names = ("tap", "refact", "imfact")[: 3 if self._revision >= 34 else 2]
        number, cells = line.fields[0], line.fields[1:]
        while cells:
            point = Record(self._source, line.number, dict(zip(names, cells, strict=False)))
            if not point.pair("refact", "imfact"):
                return
            point.cells["itable"] = number
            self._case.tables["impcor"].append(point)
            cells = cells[len(names) :]
            if not cells and self._revision >= 34 and len(line.fields) >= 6 * len(names):
                line = next(rest, Line(0, [], ""))
                cells = line.fields

    def _gne_device(self, line: Line) -> None:
        if len(line.fields) > 3 and line.fields[1][:1].isalpha():  # the line that names the model
            count = self._numbers(line, ("name", "model", "nterm")).integer("nterm", 1)
            buses = {f"bus{k}": bus for k, bus in enumerate(line.fields[3:][:count], 1)}
            self._record("gne", [line], name=line.fields[0], **buses)

    def _multi_terminal_line(self, line: Line, rest: Iterator[Line]) -> None:
        head = self._record("ntermdc", [line])
        for converter in self._following(line, rest, head.integer("nconv")):
            self._record("ntermdcconv", [converter], name=head.text("name"))
        self._following(line, rest, head.integer("ndcbs") + head.integer("ndcln"))

    def _substations(self) -> None:
        table = "sub"
        while not self._is_over:
            lines = [line for line in self._block(table)[0] if line.fields]
            table = "sub" if lines else "end"
            if not lines:
                continue
            if self._revision < 34:
                cause = f"revision {self._revision} has no more sections; a 0 above is one too many"
                raise InputError(cause, self._source, lines[0].number)
            station = self._record("sub", lines[:1]).text("isub")
            for line in lines[1:]:
                self._record("subnode", [line], isub=station)
            switches, end = self._block("subswd")
            if end and re.search(r"END OF SUBSTATION (TERMINAL )?DATA", end.comment.upper()):
                cause = "a substation has three sections, and a line with 0 is missing above"
                raise InputError(cause, self._source, end.number)
            for line in (line for line in switches if line.fields):
                self._record("subswd", [line], isub=station)
            for line in (line for line in self._block("subterm")[0] if line.fields):
                # It names as many other buses as its equipment has, and then its id.
                names = ("ibus", "inode", "type", "jbus", "kbus")
                cells = dict(zip(names, line.fields[:-1], strict=False))
                self._record("subterm", [line], isub=station, eqid=line.fields[-1], **cells)
