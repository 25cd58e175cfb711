"""Turn pandapower's `measurement` table into points and their readings."""

from collections.abc import Iterator
from typing import NamedTuple

from gridtrim.engine.formats.imports.pandapower.tables import PandapowerRow, PandapowerTables

# Our kind and unit on a bus, and on a branch, for each of pandapower's types.
_ON_BUS = {"v": ("vm", "pu"), "va": ("va", "deg"), "p": ("p_inj", "MW"), "q": ("q_inj", "Mvar")}
_ON_BRANCH = {
    "p": ("p_flow", "MW"),
    "q": ("q_flow", "Mvar"),
    "i": ("im", "kA"),
    "ia": ("ia", "deg"),
}
_SIDES = {"line": ("from", "to"), "trafo": ("hv", "lv"), "trafo3w": ("hv", "mv", "lv")}
_EQUIPMENT = {"load": "load", "gen": "generator", "sgen": "generator", "ext_grid": "generator"}


class MeasuredPoint(NamedTuple):
    """A row of a points file, and its reading."""

    point: str
    rtu: str
    kind: str
    element: str
    end: str
    unit: str
    sigma: float
    element_type: str
    value: float


def measured_points(tables: PandapowerTables, left_out: list[str]) -> Iterator[MeasuredPoint]:
    """The names of the measurements that have no kind of ours are added to `left_out`."""
    places = ("bus", "shunt", "ward", "xward", *_SIDES, *_EQUIPMENT)
    elements = {table: {row.index: row for row in tables[table]} for table in places}
    with_shunts = {row.cells.get("bus") for table in ("ward", "xward") for row in tables[table]}
    for row in tables["measurement"]:
        table = str(row.cells.get("element_type")).replace("transformer", "trafo")
        kind, index = str(row.cells.get("measurement_type")), int(row.number("element"))
        if table in elements and index not in elements[table]:
            raise row.error(f"{table} {index} does not exist")
        point = _point(row, kind, elements[table][index]) if table in elements else None
        if point and not (point.kind.endswith("_inj") and index in with_shunts):
            yield point
        else:
            left_out.append(row.name)


def _point(row: PandapowerRow, kind: str, element: PandapowerRow) -> MeasuredPoint | None:
    """pandapower counts the power of a bus or a shunt as consumed."""
    table, name, end, sign = element.table, element.name, "", 1
    bus = element.index if table == "bus" else element.cells.get("bus")
    if table == "bus" and kind in _ON_BUS:
        (ours, unit), name, target = _ON_BUS[kind], str(element.index), "bus"
        sign = -1 if kind in "pq" else 1
    elif table in _SIDES and kind in _ON_BRANCH:
        (ours, unit), target, side = _ON_BRANCH[kind], "branch", _side(row, element)
        bus, end = element.cells[f"{_SIDES[table][side]}_bus"], "to" if side else "from"
        name += f"-{side + 1}" * (table == "trafo3w")
    elif table in _EQUIPMENT and kind in ("p", "q"):
        target, unit = _EQUIPMENT[table], _ON_BUS[kind][1]
        ours = f"{kind}_{'load' if table == 'load' else 'gen'}"
    elif table == "shunt" and kind == "q":
        ours, unit, target, sign = "q_shunt", "Mvar", "shunt", -1
    else:
        return None
    sigma, value = row.positive("std_dev"), sign * row.number("value")
    return MeasuredPoint(row.name, f"bus {bus}", ours, name, end, unit, sigma, target, value)


def _side(row: PandapowerRow, branch: PandapowerRow) -> int:
    """It is given by its name, or by its bus."""
    given = row.cells.get("side")
    for k, side in enumerate(_SIDES[branch.table]):
        if given in (side, branch.cells.get(f"{side}_bus")):
            return k
    raise row.error(f"side {given!r} is no end of {branch.table} {branch.index}")
