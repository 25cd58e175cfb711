"""The buses, nodes and switches of a PSS/E case, and where each piece of equipment connects."""

from collections import Counter, defaultdict
from typing import NamedTuple

from gridtrim.engine.formats.imports.builder import NetworkBuilder, components, phasor
from gridtrim.engine.formats.imports.psse.records import Case, Record
from gridtrim.engine.formats.imports.sections import positive
from gridtrim.engine.formats.matpower_tables import BusType

DISCONNECTOR = 3
MAX_SWITCH_PU = 1e-3  # ten times PSS/E's own threshold for no impedance
TerminalKey = tuple[str, int, frozenset[int], str]  # the type, the bus, the other buses, the id


class Terminal(NamedTuple):
    """Where one end of a piece of equipment connects, and whether it is closed."""

    node: int
    closed: bool


def switch_note(builder: NetworkBuilder, record: Record, name: str) -> None:
    if abs(record.number("xpu")) > MAX_SWITCH_PU:
        builder.note(f"Switches lose their reactance, here over {MAX_SWITCH_PU:g} pu", name)


class CaseNodes:
    """Adds the buses and the substations to a builder, and holds each terminal's node."""

    def __init__(self, case: Case, builder: NetworkBuilder) -> None:
        self._tables, self._builder = case.tables, builder
        self.records: dict[int, Record] = {}  # of the buses
        self._first_node: dict[int, int] = {}
        self._terminals: dict[TerminalKey, int] = {}
        self._switched_off: set[int] = set()  # nodes that open switches cut off from all else
        self._out_of_service: set[int] = set()
        for record in case.tables["bus"]:
            self._bus(record)
        if not self.records:
            raise case.heading.error("the case has no buses")
        self._in_substation = {self.bus(record) for record in case.tables["subnode"]}
        self._plain_nodes()
        self._substations()

    def bus(self, record: Record, field: str = "ibus") -> int:
        """A minus sign marks the metered end."""
        if (number := abs(record.integer(field, None))) not in self.records:
            raise record.error(f"bus {number} is not in the bus data", field)
        return number

    def kv(self, bus: int) -> float:
        return self.records[bus].number("baskv")

    def terminal(self, kind: str, bus: int, label: str, is_on: bool, *others: int) -> Terminal:
        """PSS/E takes equipment out of service when its breakers open. Here they alone decide."""
        node = self._terminals.get((kind, bus, frozenset(others), label.strip()))
        if node is None:
            node = self._first_node[bus]
            if bus in self._in_substation:
                remark = "Equipment with no terminal in its substation is on its bus's first node"
                self._builder.note(remark, f"{kind} {label.strip()} at bus {bus}")
        is_on &= self._builder.buses[bus]["in_service"] and node not in self._out_of_service
        return Terminal(node, is_on or node in self._switched_off)

    def first_node(self, bus: int) -> int:
        return self._first_node[bus]

    def _bus(self, record: Record) -> None:
        if (number := record.integer("ibus", None)) in self.records or number < 1:
            raise record.error(f"bus {number} needs a positive number that no other bus has")
        self.records[number], code = record, abs(record.code("ide", range(-2, 5)))
        self._builder.bus(
            number,
            record.text("name") or str(number),
            record.positive("baskv", 0.0) or None,
            reference=code == BusType.REFERENCE,
            in_service=code != BusType.ISOLATED,
            area=abs(record.integer("area", 1)),
            vm_pu=record.positive("vm", 1.0),
            va_deg=record.number("va"),
            vm_min_pu=positive(record.number("nvlo")),
            vm_max_pu=positive(record.number("nvhi")),
        )

    def _node(self, name: str, bus: int) -> int:
        """A node has its bus's voltage: PSS/E gives each solved section a bus of its own."""
        record = self.records[bus]
        node = self._builder.node(name, bus, phasor(record.number("vm", 1.0), record.number("va")))
        self._first_node.setdefault(bus, node)
        return node

    def _plain_nodes(self) -> None:
        """In the released order: those of one voltage that transformers join stand together."""
        links = [
            (self.bus(record), self.bus(record, end))
            for record in self._tables["transformer"]
            for end in ("jbus", "kbus")
            if record.integer(end)
        ]
        station = {bus: group[0] for group in components(self.records, links) for bus in group}
        levels: dict[tuple[int, float], list[int]] = defaultdict(list)
        for bus in (bus for bus in self.records if bus not in self._in_substation):
            levels[station[bus], self.kv(bus)].append(bus)
        for bus in (bus for level in levels.values() for bus in level):
            self._node(f"B{bus}", bus)

    def _substations(self) -> None:
        parts: dict[tuple[str, int], list[Record]] = defaultdict(list)
        stations = {record.integer("isub", None): record for record in self._tables["sub"]}
        for table in ("subnode", "subswd", "subterm"):
            for record in self._tables[table]:
                if (number := record.integer("isub", None)) not in stations:
                    raise record.error(f"substation {number} is not in the substation data")
                parts[table, number].append(record)
        uses = Counter(record.text("name") for record in stations.values())
        levels = []
        for number, record in stations.items():
            name = record.text("name")
            name = name if name and uses[name] == 1 else f"{name} {number}".strip()
            if place := record.pair("lati", "long"):  # a file with no coordinates has zeros
                self._builder.locations[name] = {"latitude": place.real, "longitude": place.imag}
            station = _Station(name, *(parts[t, number] for t in ("subnode", "subswd", "subterm")))
            levels += [(buses, station) for buses in self._voltage_levels(station)]
        order = {bus: k for k, bus in enumerate(self.records)}
        for buses, station in sorted(
            levels, key=lambda level: min(map(order.__getitem__, level[0]))
        ):
            self._voltage_level(buses, station)

    def _voltage_levels(self, station: "_Station") -> list[list[int]]:
        """The groups of buses that switches can join."""
        bus_of: dict[int, int] = {}
        for record in station.nodes:
            if (number := record.integer("inode", None)) in bus_of:
                raise record.error(f"node {number} is in its substation twice")
            bus_of[number] = self.bus(record)
        for records, fields in ((station.switches, "ij"), (station.terminals, "i")):
            for record, field in ((record, f"{end}node") for record in records for end in fields):
                if (number := record.integer(field, None)) not in bus_of:
                    raise record.error(f"node {number} is not in its substation's node data")
        links = [[bus_of[end] for end in _ends(record)] for record in station.switches]
        return components(set(bus_of.values()), links)

    def _voltage_level(self, buses: list[int], station: "_Station") -> None:
        own = {r.integer("inode"): r for r in station.nodes if self.bus(r) in buses}
        terminals = [record for record in station.terminals if record.integer("inode") in own]
        equipment, nodes = Counter(record.integer("inode") for record in terminals), {}
        for number in sorted(
            own, key=lambda number: (number in equipment, number)
        ):  # busbars first
            bus = self.bus(own[number])
            nodes[number] = self._node(f"B{bus}-N{number}", bus)
            place = {"substation": station.name, "voltage_level": f"{self.kv(bus):g} kV"}
            self._builder.buses[bus].update(place, in_service=True)
            if not own[number].is_on():
                self._out_of_service.add(nodes[number])
        level, closed_links = "VL" + "-".join(map(str, buses)), []
        switches = [record for record in station.switches if record.integer("inode") in own]
        for record in sorted(switches, key=lambda record: (_ends(record), record.label("swdid"))):
            start, end = _ends(record)
            name, ends = (
                f"{level}-Sw-{start}-{end}-{record.label('swdid')}",
                (nodes[start], nodes[end]),
            )
            closed = record.code("stat", range(3)) > 0 and self._out_of_service.isdisjoint(ends)
            self._builder.switch(name, ends, closed, record.integer("type") != DISCONNECTOR)
            switch_note(self._builder, record, name)
            closed_links += [(start, end)] * closed
        has_switch = {end for record in switches for end in _ends(record)}
        for section in components(own, closed_links):
            is_bay = sum(equipment[number] for number in section) == 1 < equipment.total()
            if is_bay and not has_switch.isdisjoint(section):
                self._switched_off.update(nodes[number] for number in section)
        for record in terminals:
            others = frozenset(abs(record.integer(field)) for field in ("jbus", "kbus")) - {0}
            key = record.text("type").upper(), self.bus(record), others, record.text("eqid") or "1"
            self._terminals[key] = nodes[record.integer("inode")]


class _Station(NamedTuple):
    """The records of one substation."""

    name: str
    nodes: list[Record]
    switches: list[Record]
    terminals: list[Record]


def _ends(switch: Record) -> tuple[int, int]:
    return switch.integer("inode"), switch.integer("jnode")
