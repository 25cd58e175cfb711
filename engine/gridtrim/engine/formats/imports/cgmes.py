"""Import CGMES files. CGMES has no bus numbers, so the buses are numbered from 1."""

from collections import defaultdict
from pathlib import Path

from gridtrim.engine.formats.imports.builder import NetworkBuilder
from gridtrim.engine.formats.imports.cgmes_files import flat_archive
from gridtrim.engine.formats.imports.powsybl_equipment import EquipmentImporter
from gridtrim.engine.formats.imports.powsybl_network import (
    NodeKey,
    PowsyblNetwork,
    Row,
    components,
    or_zero,
)
from gridtrim.engine.network.model import Network

BASE_MVA = 100.0  # CGMES has none, and this is the custom in transmission
_SETTINGS = {"iidm.import.cgmes.post-processors": "cgmesGLImport"}  # reads the coordinates


def read_cgmes(path: Path) -> Network:
    archive = flat_archive(path)
    powsybl = PowsyblNetwork(
        path, lambda api: api.load_from_binary_buffer(archive, _SETTINGS), False
    )
    return _CgmesImporter(powsybl).builder.network(path)


class _CgmesImporter:
    """Fills a builder from a CGMES model, and holds the node made for each of pypowsybl's."""

    def __init__(self, powsybl: PowsyblNetwork) -> None:
        self._powsybl, self.builder = powsybl, NetworkBuilder(BASE_MVA)
        self._nodes: dict[NodeKey, int] = {}
        self._substations = {row["id"]: row["label"] for row in powsybl.rows("substations")}
        self._solved: dict[str, list[Row]] = defaultdict(list)
        self._switches: dict[str, list[Row]] = defaultdict(list)
        for row in powsybl.rows("bus_breaker_view_buses"):
            self._solved[row["voltage_level_id"]].append(row)
        for row in powsybl.switches:
            self._switches[row["voltage_level_id"]].append(row)
        for level in sorted(powsybl.levels):
            if powsybl.has_nodes(level):
                self._add_node_breaker_level(level)
            else:
                self._add_bus_breaker_level(level)
        EquipmentImporter(powsybl, self.builder, self._nodes).add()
        self._add_locations_and_reference()

    def _add_bus(self, name: str, level: str, solved: list[Row]) -> int:
        number, row = len(self.builder.buses) + 1, self._powsybl.levels[level]
        self.builder.bus(
            number,
            name,
            row["nominal_v"],
            substation=self._substations.get(row["substation_id"], ""),
            voltage_level=row["name"] or row["label"],
            vm_pu=or_zero(*(bus["v_mag"] for bus in solved)) / row["nominal_v"] or 1.0,
            va_deg=or_zero(*(bus["v_angle"] for bus in solved)),
        )
        return number

    def _add_bus_breaker_level(self, level: str) -> None:
        for row in sorted(self._solved[level], key=lambda row: row["id"]):
            bus = self._add_bus(row["label"], level, [row])
            self._nodes[level, row["id"]] = self.builder.node(row["label"], bus)

    def _add_node_breaker_level(self, level: str) -> None:
        """A bus is every node that switches can join, so its id does not depend on statuses."""
        powsybl, label = self._powsybl, self._powsybl.levels[level]["label"]
        found = powsybl.connectivity_nodes(level)
        names = [bar["label"] if bar else f"{label}-N{keys[0][1]}" for keys, bar in found]
        index = {key: k for k, node in enumerate(found) for key in node.node_keys}
        links = [[index[powsybl.node_key(row, s)] for s in "12"] for row in self._switches[level]]
        for members in components(range(len(found)), links):
            bus = self._add_bus(names[members[0]], level, self._solved[level])
            for k in members:
                self._nodes |= dict.fromkeys(found[k].node_keys, self.builder.node(names[k], bus))

    def _add_locations_and_reference(self) -> None:
        extension = self._powsybl.network.get_extensions
        for key, place in extension("substationPosition").to_dict("index").items():
            self.builder.locations[self._substations[key]] = place
        priorities = extension("referencePriorities")["priority"].to_dict()
        generators = self._powsybl.rows("generators")
        ranked = [row for row in generators if priorities.get(row["id"], 0) > 0]
        if ranked:
            first = min(ranked, key=lambda row: priorities[row["id"]])
            self.builder.bus_of(self._nodes[self._powsybl.node_key(first)])["reference"] = True
