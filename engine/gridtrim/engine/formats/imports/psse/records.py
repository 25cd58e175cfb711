"""The records of a PSS/E case, with RAWX's names for the tables and fields in every revision."""

import math
from collections import defaultdict
from dataclasses import dataclass, field

from gridtrim.engine.formats.text import quoted
from gridtrim.schemas.errors import InputError

OLDEST, NEWEST = 30, 36
MAX_VALUE = 1e15  # no field is larger, and products of such numbers stay finite


@dataclass
class Record:
    """One record's fields as text, and where each stands. A blank field takes its default."""

    source: object
    line: int | None
    cells: dict[str, str] = field(default_factory=dict)
    lines: dict[str, int] = field(default_factory=dict)  # of the fields on its further lines

    def text(self, name: str) -> str:
        return " ".join(self.cells.get(name, "").split())

    def label(self, name: str) -> str:
        """A circuit's or unit's id. A leading blank is part of the released names."""
        return self.cells.get(name, "").rstrip() or "1"

    def limit(self, name: str, default: float) -> float:
        """Tools write "none" as the largest number that they have."""
        return self.number(name, default, math.inf)

    def number(self, name: str, default: float | None = 0.0, most: float = MAX_VALUE) -> float:
        """With no default, the field is required."""
        if not (cell := self.text(name)):
            if default is None:
                raise self.error(f"{name.upper()} is missing, and has no default", name)
            return default
        try:
            value = float(cell.upper().replace("D", "E"))  # as Fortran writes an exponent
        except ValueError:
            value = math.nan
        if not abs(value) < most:
            raise self.error(f"{name.upper()} should be a number, not {quoted(cell)}", name)
        return value

    def positive(self, name: str, default: float) -> float:
        """Tools write zero for the default, too."""
        if (value := self.number(name)) < 0 or 0 < value < 1 / MAX_VALUE:
            raise self.error(f"{name.upper()} should be positive, not {value:g}", name)
        return value or default

    def integer(self, name: str, default: int | None = 0) -> int:
        if not float(value := self.number(name, default)).is_integer():
            raise self.error(f"{name.upper()} should be a whole number, not {value:g}", name)
        return int(value)

    def code(self, name: str, allowed: range, default: int = 1) -> int:
        if (value := self.integer(name, default)) not in allowed:
            span = f"from {allowed[0]} to {allowed[-1]}"
            raise self.error(f"{name.upper()} should be {span}, not {value}", name)
        return value

    def is_on(self, name: str = "stat") -> bool:
        return self.code(name, range(2)) == 1

    def pair(self, real: str, imaginary: str) -> complex:
        return complex(self.number(real), self.number(imaginary))

    def error(self, cause: str, name: str = "") -> InputError:
        return InputError(cause, self.source, self.lines.get(name, self.line))


@dataclass
class Case:
    """A file's heading, and its records by table."""

    heading: Record
    tables: dict[str, list[Record]] = field(default_factory=lambda: defaultdict(list))


def check_revision(revision: int, heading: Record) -> None:
    if not OLDEST <= revision <= NEWEST:
        cause = f"this is PSS/E revision {revision}; save the case as one of {OLDEST} to {NEWEST}"
        raise heading.error(cause)
