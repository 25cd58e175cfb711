"""Parse the cells that give a point's type: kind, element_type, end and unit."""

from dataclasses import dataclass

from gridtrim.engine.formats.table import keyword
from gridtrim.engine.formats.text import quoted
from gridtrim.engine.measurements.points import Kind, Target
from gridtrim.schemas.points import ENDS, KINDS

TYPE_COLUMNS = ("kind", "element_type", "end", "unit")
NAMED_END = -2  # such as hv, or a station: only the element can tell which end that is


@dataclass(frozen=True)
class PointType:
    """The parsed type of a point. A cell that is wrong gives -1 or a blank, and a mistake."""

    kind: int = -1
    target: int = -1
    end: int = -1
    unit: str = ""
    has_readings: bool = False
    mistakes: tuple[str, ...] = ()


def point_type(kind: str, element_type: str, end: str, unit: str) -> PointType:
    name = keyword(kind)
    if name not in KINDS:
        return PointType(mistakes=(f"kind {quoted(kind)} is unknown; use {', '.join(KINDS)}",))
    if name == "ignore":
        return PointType(Kind.IGNORE, Target.BUS, has_readings=True)
    mistakes: list[str] = []
    target = _target(name, element_type, mistakes)
    return PointType(
        kind=Kind[name.upper()],
        target=target,
        end=ENDS.index(keyword(end)) if keyword(end) in ENDS else NAMED_END if end else -1,
        unit=_unit(name, unit, mistakes),
        has_readings=KINDS[name].has_readings,
        mistakes=tuple(mistakes),
    )


def _target(kind: str, cell: str, mistakes: list[str]) -> int:
    allowed = KINDS[kind].element_types
    name = keyword(cell) or allowed[0]
    if name in allowed:
        return Target[name.upper()]
    mistakes.append(f"element_type {quoted(cell)} does not suit {kind}; use {' or '.join(allowed)}")
    return -1


def _unit(kind: str, cell: str, mistakes: list[str]) -> str:
    if (allowed := KINDS[kind].units) == ("step",):  # a position has no unit, whatever is written
        return allowed[0]
    for unit in allowed:
        if unit.casefold() == cell.casefold().replace(".", ""):  # as in p.u.
            return unit
    if allowed:
        mistakes.append(f"unit {quoted(cell)} does not suit {kind}; use {' or '.join(allowed)}")
    return ""
