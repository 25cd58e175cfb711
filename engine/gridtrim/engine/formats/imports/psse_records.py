"""Parse what pypowsybl drops from a PSS/E RAW file: numbers, names and some equipment."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import takewhile

from gridtrim.schemas.errors import InputError

_FIELD = re.compile(r"""\s*(?:(/.*)|'([^']*)'\s*,?|"([^"]*)"\s*,?|([^\s,/]+)\s*,?|,)""")
_SECTIONS = (
    "system bus load shunt generator branch switch transformer area dc vsc correction "
    "multi_terminal multi_section zone transfer owner facts switched_shunt gne machine"
)
_SINCE_34 = ("system", "switch")
# How many fields at the start of a record are buses.
_BUS_FIELDS = {"load": 1, "shunt": 1, "generator": 1, "switched_shunt": 1, "branch": 2, "switch": 2}
REVISIONS = (32, 33, 35)
_HEADER_LINES = 3


@dataclass(frozen=True)
class RawRecord:
    """The fields of one line of the file, and its place for error messages."""

    source: object
    line: int
    fields: list[str]

    def text(self, column: int) -> str:
        return self.fields[column] if column < len(self.fields) else ""

    def number(self, column: int, default: float = 0) -> float:
        try:
            return float(self.text(column) or default)
        except ValueError:
            cause = f"field {column + 1} should be a number, not {self.text(column)!r}"
            raise InputError(cause, self.source, self.line) from None

    def integer(self, column: int, default: int = 0) -> int:
        return int(self.number(column, default))


@dataclass(frozen=True)
class RawSubstation:
    """A substation's record, and the records of its nodes by number."""

    record: RawRecord
    nodes: dict[int, RawRecord]


@dataclass
class RawCase:
    """The records of a RAW file, by section."""

    base_mva: float
    sections: dict[str, list[RawRecord]] = field(default_factory=dict)
    stations: list[RawSubstation] = field(default_factory=list)

    def jumpers(self) -> set[str]:
        """The branches with no impedance, as pypowsybl names them. It gives them a reactance."""
        lines = (line for line in self.sections["branch"] if line.number(3) == 0 == line.number(4))
        return {f"L-{line.integer(0)}-{abs(line.integer(1))}-{line.text(2)}" for line in lines}

    def unmodelled(self) -> Iterator[tuple[str, str, int]]:
        """The category, name and bus of each terminal of the equipment that pypowsybl skips."""
        for line in self.sections["machine"]:
            yield "Induction machines", f"B{line.integer(0)}-M{line.text(1)}", line.integer(0)
        for line in self.sections["facts"]:
            if line.integer(2):  # a device with no series part is a static var compensator
                for bus in (line.integer(1), line.integer(2)):
                    yield "Series FACTS devices", f"{line.text(0)}-{bus}", bus
        for line in self.sections["gne"]:
            if line.text(1)[:1].isalpha():  # the first of its lines, which names the model
                for bus in map(line.integer, range(3, 3 + line.integer(2, 1))):
                    yield "GNE devices", f"{line.text(0)}-{bus}", bus
        lines, at = self.sections["multi_terminal"], 0
        while at < len(lines):
            head = lines[at]
            for line in lines[at + 1 :][: head.integer(1)]:
                bus = line.integer(0)
                yield "Multi-terminal DC lines", f"{head.text(0)}-{bus}", bus
            at += 1 + sum(abs(head.integer(column)) for column in (1, 2, 3))


def parse_raw(text: str, source: object) -> RawCase:
    rows = enumerate(text.split("\n"), 1)
    lines = [RawRecord(source, k, _fields(row)) for k, row in rows if not row.startswith("@!")]
    if not lines or lines[0].text(2).partition(".")[0] not in map(str, REVISIONS):
        cause = "this is no PSS/E RAW file of revision 32, 33 or 35; save it as one of those"
        raise InputError(cause, source, lines[0].line if lines else 1)
    raw, old = RawCase(lines[0].number(1, 100)), lines[0].integer(2) < 34
    given = (line for line in lines[_HEADER_LINES:] if line.fields)
    rest = takewhile(lambda line: line.fields != ["Q"], given)
    for name in _SECTIONS.split():
        raw.sections[name] = [] if old and name in _SINCE_34 else list(_block(rest))
    for record in _block(rest):
        raw.stations.append(RawSubstation(record, {line.integer(0): line for line in _block(rest)}))
        for _ in ("switching devices", "terminals"):
            list(_block(rest))
    _check_buses(raw)
    return raw


def _check_buses(raw: RawCase) -> None:
    """pypowsybl would drop equipment on an unknown bus, and say nothing."""
    known = {line.integer(0) for line in raw.sections["bus"]}
    uses = [(line, count) for name, count in _BUS_FIELDS.items() for line in raw.sections[name]]
    lines, at = raw.sections["transformer"], 0
    while at < len(lines):
        windings = 3 if lines[at].integer(2) else 2
        uses.append((lines[at], windings))
        at += 2 + windings
    for line, count in uses:
        for bus in (abs(line.integer(column)) for column in range(count)):
            if bus not in known:
                raise InputError(f"bus {bus} is not in the bus data", line.source, line.line)


def _block(lines: Iterator[RawRecord]) -> Iterator[RawRecord]:
    return takewhile(lambda line: line.fields != ["0"], lines)


def _fields(row: str) -> list[str]:
    return ["".join(groups).strip() for comment, *groups in _FIELD.findall(row) if not comment]
