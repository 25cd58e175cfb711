"""Turn pandapower's `measurement` table into points and their readings."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

from gridtrim.engine.formats.elements import ElementIndex, names_of
from gridtrim.engine.formats.imports.pandapower.network import PandapowerImport
from gridtrim.engine.formats.imports.pandapower.tables import PandapowerRow
from gridtrim.engine.measurements.points import Target

# Our kind and unit on a bus, and on a branch, for each of pandapower's types.
_ON_BUS = {"v": ("vm", "pu"), "va": ("va", "deg"), "p": ("p_inj", "MW"), "q": ("q_inj", "Mvar")}
_ON_BRANCH = {
    "p": ("p_flow", "MW"),
    "q": ("q_flow", "Mvar"),
    "i": ("im", "kA"),
    "ia": ("ia", "deg"),
}
SIDES = {"line": ("from", "to"), "trafo": ("hv", "lv"), "trafo3w": ("hv", "mv", "lv")}
_EQUIPMENT = ("load", "gen", "sgen", "ext_grid")


class MeasuredPoint(NamedTuple):
    """A row of a points file, its reading, and the measurement that it comes from."""

    point: str
    rtu: str
    kind: str
    element: str
    end: str
    unit: str
    sigma: float
    element_type: str
    value: float
    bus: int
    measurement: int | None = None  # its index in pandapower's table
    sign: int = 1  # of the value, against pandapower's
    has_named_side: bool = True  # false if its side is given as a bus


def measured_points(imported: PandapowerImport, left_out: list[str]) -> Iterator[MeasuredPoint]:
    """The names of the measurements that have no kind of ours are added to `left_out`."""
    tables, places = imported.tables, ("bus", "shunt", "ward", "xward", *SIDES, *_EQUIPMENT)
    elements = {table: {row.index: row for row in tables[table]} for table in places}
    indexes = {target: ElementIndex(imported.network, target) for target in Target}
    # pandapower leaves an extended ward's source out of its bus's injection, and we do not.
    with_sources = {row.cells.get("bus") for row in tables["xward"]}

    def place_of(element: PandapowerRow, side: int) -> tuple[str, str]:
        """Its type, and its name, or its id where the name would mean another element."""
        legs = imported.elements[element.table, element.index]
        target, row, _ = legs[min(side, len(legs) - 1)]
        name = names_of(imported.network, target)[row]
        return target.name.lower(), name if indexes[target].find(name) == row else str(row + 1)

    for row in tables["measurement"]:
        table = str(row.cells.get("element_type")).replace("transformer", "trafo")
        kind, index = str(row.cells.get("measurement_type")), int(row.number("element"))
        if table in elements and index not in elements[table]:
            raise row.error(f"{table} {index} does not exist")
        point = _point(row, kind, elements[table][index], place_of) if table in elements else None
        if point and not (point.kind.endswith("_inj") and index in with_sources):
            yield point
        else:
            left_out.append(row.name)


def _point(
    row: PandapowerRow,
    kind: str,
    element: PandapowerRow,
    place_of: Callable[[PandapowerRow, int], tuple[str, str]],
) -> MeasuredPoint | None:
    """pandapower counts the power of a bus or a shunt as consumed."""
    table, end, side, sign = element.table, "", 0, 1
    bus: Any = element.index if table == "bus" else element.cells.get("bus")
    if table == "bus" and kind in _ON_BUS:
        (ours, unit), sign = _ON_BUS[kind], -1 if kind in "pq" else 1
    elif table in SIDES and kind in _ON_BRANCH:
        (ours, unit), side = _ON_BRANCH[kind], _side(row, element)
        bus, end = element.cells[f"{SIDES[table][side]}_bus"], "to" if side else "from"
    elif table in _EQUIPMENT and kind in ("p", "q"):
        ours, unit = f"{kind}_{'load' if table == 'load' else 'gen'}", _ON_BUS[kind][1]
    elif table == "shunt" and kind == "q":
        ours, unit, sign = "q_shunt", "Mvar", -1
    else:
        return None
    target, name = ("bus", str(bus)) if table == "bus" else place_of(element, side)
    cells = row.name, f"bus {bus}", ours, name, end, unit, row.positive("std_dev"), target
    has_named_side = not end or isinstance(row.cells["side"], str)
    value = sign * row.number("value")
    return MeasuredPoint(*cells, value, int(bus), row.index, sign, has_named_side)


def _side(row: PandapowerRow, branch: PandapowerRow) -> int:
    """It is given by its name, or by its bus."""
    given = row.cells.get("side")
    for k, side in enumerate(SIDES[branch.table]):
        if given in (side, branch.cells.get(f"{side}_bus")):
            return k
    raise row.error(f"side {given!r} is no end of {branch.table} {branch.index}")
