"""Import a PSS/E RAW file. A bus keeps its number as its id."""

import re
from collections import Counter
from pathlib import Path

from gridtrim.engine.formats.imports.builder import NetworkBuilder
from gridtrim.engine.formats.imports.powsybl_equipment import EquipmentImporter
from gridtrim.engine.formats.imports.powsybl_network import NodeKey, PowsyblNetwork
from gridtrim.engine.formats.imports.psse_records import RawCase, RawRecord, parse_raw
from gridtrim.engine.formats.matpower_tables import BusType
from gridtrim.engine.formats.text import read_text
from gridtrim.engine.network.model import Network
from gridtrim.schemas.errors import InputError
from gridtrim.schemas.network import MAX_BYTES

_DISCONNECTOR = 3
_NUMBER = re.compile(r"\d+")  # pypowsybl names a bus B7, and a voltage level VL4-7-9


def read_raw(path: Path, encoding: str | None = None) -> Network:
    text = read_text(path, MAX_BYTES, encoding)
    raw = parse_raw(text, path)
    powsybl = PowsyblNetwork(path, lambda api: api.load_from_string("case.raw", text), by_id=True)
    return _PsseImporter(raw, powsybl).builder.network(path)


class _PsseImporter:
    """Fills a builder from pypowsybl's network and the RAW records, and holds each bus's nodes."""

    def __init__(self, raw: RawCase, powsybl: PowsyblNetwork) -> None:
        self._powsybl, self.builder = powsybl, NetworkBuilder(raw.base_mva)
        self._nodes: dict[NodeKey, int] = {}
        self._first_node: dict[int, int] = {}
        for record in raw.sections["bus"]:
            self._bus(record)
        self._bus_breaker_nodes()
        self._substation_nodes(raw)
        EquipmentImporter(powsybl, self.builder, self._nodes).add(raw.jumpers())
        imported = {row["label"] for row in powsybl.switches}
        for record in raw.sections["switch"]:
            self._system_switch(record, imported)
        for category, name, bus in raw.unmodelled():
            self.builder.injection(category, name, self._node_at(bus, name), 0j, True)

    def _bus(self, record: RawRecord) -> None:
        self.builder.bus(
            record.integer(0),
            " ".join(record.text(1).split()) or str(record.integer(0)),
            record.number(2) or None,
            reference=record.integer(3) == BusType.REFERENCE,
            in_service=record.integer(3) != BusType.ISOLATED,
            area=record.integer(4, 1),
            vm_pu=record.number(7) or 1.0,
            va_deg=record.number(8),
        )

    def _node(self, name: str, bus: int, node_keys: list[NodeKey]) -> None:
        node = self.builder.node(name, bus)
        self._nodes.update(dict.fromkeys(node_keys, node))
        self._first_node.setdefault(bus, node)

    def _node_at(self, bus: int, owner: str) -> int:
        if bus not in self._first_node:
            raise InputError(f"{owner} is on bus {bus}, which the RAW file does not have")
        return self._first_node[bus]

    def _bus_breaker_nodes(self) -> None:
        for row in self._powsybl.rows("bus_breaker_view_buses"):
            if not self._powsybl.has_nodes(level := row["voltage_level_id"]):
                self._node(row["id"], _number_in(row["id"]), [(level, row["id"])])

    def _substation_nodes(self, raw: RawCase) -> None:
        station_of = {n.integer(2): s for s in raw.stations for n in s.nodes.values()}
        uses = Counter(station.record.text(1) for station in raw.stations)
        for level in filter(self._powsybl.has_nodes, self._powsybl.levels):
            station = station_of[usual := _number_in(level)]
            substation = self._substation(station.record, uses)
            for connectivity_node in self._powsybl.connectivity_nodes(level):
                number = int(connectivity_node.node_keys[0][1])
                record = station.nodes.get(number)
                bus = record.integer(2) if record else usual
                self._node(f"B{bus}-N{number}", bus, connectivity_node.node_keys)
                kv = self._powsybl.levels[level]["nominal_v"]
                self.builder.buses[bus].update(substation=substation, voltage_level=f"{kv:g} kV")

    def _substation(self, record: RawRecord, uses: Counter[str]) -> str:
        name = record.text(1)
        name = name if name and uses[name] == 1 else f"{name} {record.integer(0)}".strip()
        if record.number(2) or record.number(3):  # a file with no coordinates has zeros
            latitude, longitude = record.number(2), record.number(3)
            self.builder.locations[name] = {"latitude": latitude, "longitude": longitude}
        return name

    def _system_switch(self, record: RawRecord, imported: set[str]) -> None:
        start, end = abs(record.integer(0)), abs(record.integer(1))
        name = f"Sw-{start}-{end}-{record.text(2)}"
        if name not in imported:
            ends = self._node_at(start, name), self._node_at(end, name)
            closed, is_breaker = record.integer(16, 1) > 0, record.integer(19) != _DISCONNECTOR
            self.builder.switch(name, ends, closed, is_breaker)


def _number_in(name: str) -> int:
    return int(_NUMBER.findall(name)[0])
