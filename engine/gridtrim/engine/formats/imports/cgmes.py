"""Make a network of CGMES files. Buses have no numbers there, so they are counted from 1."""

from collections import defaultdict
from pathlib import Path

from gridtrim.engine.formats.imports.cgmes_files import flat_archive
from gridtrim.engine.formats.imports.draft import Draft
from gridtrim.engine.formats.imports.powsybl_equipment import Equipment
from gridtrim.engine.formats.imports.powsybl_grid import (
    Grid,
    Junction,
    Row,
    Spot,
    components,
    junctions,
    known,
)
from gridtrim.engine.network.model import Network

BASE_MVA = 100.0  # CGMES has none, and this is the custom in transmission
_SETTINGS = {"iidm.import.cgmes.post-processors": "cgmesGLImport"}  # reads the coordinates


def read_cgmes(path: Path) -> Network:
    archive = flat_archive(path)
    grid = Grid(path, lambda library: library.load_from_binary_buffer(archive, _SETTINGS), False)
    return _Import(grid).draft.network(path)


class _Import:
    def __init__(self, grid: Grid) -> None:
        self._grid, self.draft = grid, Draft(BASE_MVA)
        self._nodes: dict[Spot, int] = {}
        self._substations = {row["id"]: row["label"] for row in grid.rows("substations")}
        self._busbars = {row["id"]: row for row in grid.busbars}
        self._solved: dict[str, list[Row]] = defaultdict(list)
        self._switches: dict[str, list[Row]] = defaultdict(list)
        for row in grid.rows("bus_breaker_view_buses"):
            self._solved[row["voltage_level_id"]].append(row)
        for row in grid.switches:
            self._switches[row["voltage_level_id"]].append(row)
        for level in sorted(grid.levels):
            (self._with_nodes if grid.has_nodes(level) else self._without_nodes)(level)
        Equipment(grid, self.draft, self._nodes).add()
        self._extensions()

    def _bus(self, name: str, level: str, solved: list[Row]) -> int:
        number, row = len(self.draft.buses) + 1, self._grid.levels[level]
        self.draft.bus(
            number,
            name,
            row["nominal_v"],
            substation=self._substations.get(row["substation_id"], ""),
            voltage_level=row["name"] or row["label"],
            vm_pu=known(*(bus["v_mag"] for bus in solved)) / row["nominal_v"] or 1.0,
            va_deg=known(*(bus["v_angle"] for bus in solved)),
        )
        return number

    def _without_nodes(self, level: str) -> None:
        for row in sorted(self._solved[level], key=lambda row: row["id"]):
            bus = self._bus(row["label"], level, [row])
            self._nodes[level, row["id"]] = self.draft.node(row["label"], bus)

    def _with_nodes(self, level: str) -> None:
        """A bus is all that switches can join, so its id does not depend on their statuses."""
        found, label = (
            junctions(self._grid, level, self._busbars),
            self._grid.levels[level]["label"],
        )
        place = {spot: k for k, junction in enumerate(found) for spot in junction.spots}
        links = [[place[self._grid.spot(row, s)] for s in "12"] for row in self._switches[level]]
        for members in components(range(len(found)), links):
            bus = self._bus(_name(found[members[0]], label), level, self._solved[level])
            for junction in (found[k] for k in members):
                node = self.draft.node(_name(junction, label), bus)
                self._nodes.update(dict.fromkeys(junction.spots, node))

    def _extensions(self) -> None:
        extension = self._grid.network.get_extensions
        for key, place in extension("substationPosition").to_dict("index").items():
            self.draft.locations[self._substations[key]] = place
        priorities = extension("referencePriorities")["priority"].to_dict()
        ranked = [row for row in self._grid.rows("generators") if priorities.get(row["id"], 0) > 0]
        if ranked:
            first = min(ranked, key=lambda row: priorities[row["id"]])
            self.draft.bus_of(self._nodes[self._grid.spot(first)])["reference"] = True


def _name(junction: Junction, level: str) -> str:
    return junction.busbar["label"] if junction.busbar else f"{level}-N{junction.spots[0][1]}"
