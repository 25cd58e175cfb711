"""The `address` column of the points file: CONNECTION/, then the protocol's own address."""

import re
from collections import defaultdict
from pathlib import Path
from typing import NamedTuple

from gridtrim.engine.formats.mistakes import Mistakes
from gridtrim.engine.formats.point_types import TYPE_COLUMNS, point_type
from gridtrim.engine.formats.points import read_points_table
from gridtrim.engine.formats.text import quoted
from gridtrim.engine.measurements.points import TAPS, Kind

_STEPPED = (Kind.STATUS, *TAPS, Kind.SHUNT_STEP)
_SYNTAX = {
    "iec104": (r"0*(\d{1,5})/0*(\d{1,8})", "COMMON_ADDRESS/OBJECT_ADDRESS, as in 1/4001"),
    "dnp3": (
        r"(ai|ao|bi|bo|dbi|counter)/0*(\d{1,10})",
        "TYPE/INDEX, as in ai/3, with the type ai, ao, bi, bo, dbi or counter",
    ),
    "c37118": (
        r"0*(\d{1,5})/(.+)/(magnitude|line_magnitude|angle|value)",
        "IDCODE/CHANNEL/PART, as in 7/V1/angle, "
        "with the part magnitude, line_magnitude, angle or value",
    ),
}
_IEC104_LIMITS = 0xFFFE, 0xFFFFFF


class MappedPoint(NamedTuple):
    """A row of the points file that has an address."""

    name: str
    rtu: str
    is_status: bool  # or a tap or a step: each change counts, and not only the last


class AddressMap(NamedTuple):
    """The points of each connection by address, and the connections that no file describes."""

    points: dict[str, dict[str, MappedPoint]]
    unknown_connections: list[str]


def folded(text: str) -> str:
    """One spelling for any case and spacing."""
    return " ".join(text.split()).casefold()


def canonical(protocol: str, address: str) -> str:
    """The address as the adapter reports it. Raises ValueError with the right form."""
    if protocol not in _SYNTAX:
        if not address:
            raise ValueError("ADDRESS")
        return address
    pattern, form = _SYNTAX[protocol]
    match = re.fullmatch(pattern, re.sub(" ?/ ?", "/", folded(address)), re.ASCII)
    if not match:
        raise ValueError(form)
    numbers = map(int, match.groups())
    if protocol == "iec104" and any(map(int.__gt__, numbers, _IEC104_LIMITS)):
        raise ValueError(f"{form}, up to {'/'.join(map(str, _IEC104_LIMITS))}")
    return "/".join(match.groups())


def read_addresses(path: Path, protocols: dict[str, str], encoding: str | None) -> AddressMap:
    """`protocols` is by connection. Raises one InputError that lists the file's mistakes."""
    mistakes = Mistakes(path)
    table = read_points_table(path, mistakes, encoding)
    names = {folded(name): name for name in protocols}
    points: dict[str, dict[str, MappedPoint]] = defaultdict(dict)
    first_lines: dict[object, int] = {}
    unknown: dict[str, None] = {}
    columns = map(table.column, ("address", "point", "rtu", *TYPE_COLUMNS))
    for line, cell, name, rtu, *type_cells in zip(table.lines.tolist(), *columns, strict=True):
        if not cell:
            continue
        prefix, _, rest = map(str.strip, cell.partition("/"))
        if (connection := names.get(folded(prefix))) is None:
            unknown[prefix] = None
            continue
        try:
            address = canonical(protocols[connection], rest)
        except ValueError as form:
            mistakes.add(line, f"address {quoted(cell)} is not {connection}/{form}", "form")
            continue
        row_type = point_type(*type_cells)
        causes = [*row_type.mistakes]
        if not name or not rtu:
            causes.append("a row with an address needs its point and its rtu")
        for what, key in (f"address {quoted(cell)}", (connection, address)), (quoted(name), name):
            if (first := first_lines.setdefault(key, line)) != line:
                causes.append(f"{what} is already on line {first}")
        if causes:
            mistakes.add(line, ". ".join(causes), "row")
        points[connection][address] = MappedPoint(name, rtu, row_type.kind in _STEPPED)
    mistakes.raise_any()
    return AddressMap(dict(points), list(unknown))
