"""Make a network of a PSS/E RAW file. A bus keeps its number as its id."""

import re
from collections import Counter
from pathlib import Path

from gridtrim.engine.formats.imports.draft import Draft
from gridtrim.engine.formats.imports.powsybl_equipment import Equipment
from gridtrim.engine.formats.imports.powsybl_grid import Grid, Spot, junctions
from gridtrim.engine.formats.imports.raw_records import Line, Raw, Station, scan
from gridtrim.engine.formats.text import read_text
from gridtrim.engine.network.model import Network
from gridtrim.schemas.errors import InputError
from gridtrim.schemas.network import MAX_BYTES

_REFERENCE, _ISOLATED = 3, 4
_DISCONNECTOR = 3
_NUMBER = re.compile(r"\d+")  # pypowsybl names a bus B7, and a voltage level VL4-7-9


def read_raw(path: Path, encoding: str | None = None) -> Network:
    text = read_text(path, MAX_BYTES, encoding)
    raw = scan(text, path)
    grid = Grid(path, lambda library: library.load_from_string("case.raw", text), by_id=True)
    return _Import(raw, grid).draft.network(path)


class _Import:
    def __init__(self, raw: Raw, grid: Grid) -> None:
        self._grid, self.draft = grid, Draft(raw.base_mva)
        self._nodes: dict[Spot, int] = {}
        self._first_node: dict[int, int] = {}
        for line in raw.sections["bus"]:
            self._bus(line)
        self._plain_nodes()
        self._station_nodes(raw.stations)
        Equipment(grid, self.draft, self._nodes).add(raw.jumpers())
        imported = {row["label"] for row in grid.switches}
        for line in raw.sections["switch"]:
            self._system_switch(line, imported)
        for sort, name, bus in raw.unmodelled():
            self.draft.injection(sort, name, self._node_at(bus, name), 0j, True)

    def _bus(self, line: Line) -> None:
        self.draft.bus(
            line.whole(0),
            " ".join(line.text(1).split()) or str(line.whole(0)),
            line.number(2) or None,
            reference=line.whole(3) == _REFERENCE,
            in_service=line.whole(3) != _ISOLATED,
            area=line.whole(4, 1),
            vm_pu=line.number(7) or 1.0,
            va_deg=line.number(8),
        )

    def _node(self, name: str, bus: int, spots: list[Spot]) -> None:
        node = self.draft.node(name, bus)
        self._nodes.update(dict.fromkeys(spots, node))
        self._first_node.setdefault(bus, node)

    def _node_at(self, bus: int, owner: str) -> int:
        if bus not in self._first_node:
            raise InputError(f"{owner} is on bus {bus}, which the RAW file does not have")
        return self._first_node[bus]

    def _plain_nodes(self) -> None:
        for row in self._grid.rows("bus_breaker_view_buses"):
            if not self._grid.has_nodes(level := row["voltage_level_id"]):
                self._node(row["id"], _number_in(row["id"]), [(level, row["id"])])

    def _station_nodes(self, stations: list[Station]) -> None:
        station_of = {n.whole(2): station for station in stations for n in station.nodes.values()}
        uses = Counter(station.record.text(1) for station in stations)
        busbars = {row["id"]: row for row in self._grid.busbars}
        for level in filter(self._grid.has_nodes, self._grid.levels):
            station = station_of[usual := _number_in(level)]
            substation = self._substation(station.record, uses)
            for junction in junctions(self._grid, level, busbars):
                number = int(junction.spots[0][1])
                line = station.nodes.get(number)
                bus = line.whole(2) if line else usual
                self._node(f"B{bus}-N{number}", bus, junction.spots)
                kv = self._grid.levels[level]["nominal_v"]
                self.draft.buses[bus].update(substation=substation, voltage_level=f"{kv:g} kV")

    def _substation(self, record: Line, uses: Counter[str]) -> str:
        name = record.text(1)
        name = name if name and uses[name] == 1 else f"{name} {record.whole(0)}".strip()
        if record.number(2) or record.number(3):  # a file with no coordinates has zeros
            latitude, longitude = record.number(2), record.number(3)
            self.draft.locations[name] = {"latitude": latitude, "longitude": longitude}
        return name

    def _system_switch(self, line: Line, imported: set[str]) -> None:
        start, end = abs(line.whole(0)), abs(line.whole(1))
        name = f"Sw-{start}-{end}-{line.text(2)}"
        if name not in imported:
            ends = self._node_at(start, name), self._node_at(end, name)
            self.draft.switch(name, ends, line.whole(16, 1) > 0, line.whole(19) != _DISCONNECTOR)


def _number_in(name: str) -> int:
    return int(_NUMBER.findall(name)[0])
