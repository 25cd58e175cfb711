"""Import a pandapower JSON file. A bus keeps its index as its id."""

import cmath
import math
from collections import defaultdict
from pathlib import Path
from typing import Any

from gridtrim.engine.formats.imports import pandapower_branches as branches
from gridtrim.engine.formats.imports.builder import Ends, NetworkBuilder, PiSection
from gridtrim.engine.formats.imports.pandapower_tables import PandapowerRow, PandapowerTables
from gridtrim.engine.network.model import STAR_SUFFIX, Network
from gridtrim.schemas.errors import InputError

SWITCH_ANGLE = math.atan(1 / 2)  # pandapower gives a switch's impedance twice as much r as x
_SWITCHED = {"l": "line", "t": "trafo", "t3": "trafo3w"}
MOST_SECTIONS = 1000  # of a shunt; files write more for one that is continuous
_TERMINALS = ("bus", "from_bus", "to_bus")


def is_pandapower(document: Any) -> bool:
    return isinstance(document, dict) and document.get("_class") == "pandapowerNet"


def pandapower_network(document: dict[str, Any], path: Path) -> Network:
    try:
        return _PandapowerImporter(PandapowerTables(document, path)).builder.network(path)
    except (ArithmeticError, TypeError, ValueError) as error:
        cause = f"a value cannot be used ({error}); check the network with pandapower.diagnostic"
        raise InputError(cause, path) from None


class _PandapowerImporter:
    """Fills a builder from pandapower's tables, and holds the node of each bus."""

    def __init__(self, tables: PandapowerTables) -> None:
        self._tables, self.builder = tables, NetworkBuilder(tables.settings.positive("sn_mva", 1))
        self._nodes: dict[float, int] = {}
        self._bay_switches: dict[tuple[str, float, float], list[PandapowerRow]] = defaultdict(list)
        self._buses()
        self._switches()
        self._lines()
        self._transformers()
        self._generators()
        self._loads()
        self._shunts()
        self._unmodelled()

    def _node(self, record: PandapowerRow, column: str = "bus") -> int:
        """Where the element connects: at its bus, or behind its switches there."""
        bus = record.number(column)
        if bus not in self._nodes:
            raise record.error(f"{column} {bus:g} is not in the bus table")
        node = self._nodes[bus]
        for switch in self._bay_switches.pop((record.table, record.index, bus), []):
            node = self.builder.node_behind_switch(switch.name, node, *_switch_state(switch))
        return node

    def _kv(self, node: int) -> float:
        return float(self.builder.bus_of(node)["base_kv"])

    def _in_service(self, record: PandapowerRow, *nodes: int) -> bool:
        buses = map(self.builder.bus_of, nodes)
        return record.in_service and all(bus.get("in_service", True) for bus in buses)

    def _branch(self, record: PandapowerRow, ends: Ends, pi: PiSection, suffix: str = "") -> None:
        closed = self._in_service(record, ends[0]), self._in_service(record, ends[1])
        self.builder.branch(record.name + suffix, ends, closed, pi)

    def _buses(self) -> None:
        solved = {row.index: row for row in self._tables["res_bus"] if row.cells.get("vm_pu")}
        # Busbars come first, so that a bus keeps its busbar's id when switches join it to others.
        for bus in sorted(self._tables["bus"], key=lambda bus: bus.cells.get("type") != "b"):
            start = solved.get(bus.index, bus)
            voltage = {"vm_pu": start.number("vm_pu", 1), "va_deg": start.number("va_degree", 0)}
            kv = bus.positive("vn_kv")
            self.builder.bus(bus.index, bus.name, kv, in_service=bus.in_service, **voltage)
            self._nodes[bus.index] = self.builder.node(bus.name, bus.index)

    def _switches(self) -> None:
        for switch in self._tables["switch"]:
            if table := _SWITCHED.get(switch.cells.get("et", "")):
                bay = table, switch.number("element"), switch.number("bus")
                self._bay_switches[bay].append(switch)
                continue
            ends = self._node(switch), self._node(switch, "element")
            closed, breaker = _switch_state(switch)
            closed = closed and self._in_service(switch, *ends)
            if ohms := switch.number("z_ohm", 0):
                size = ohms * self.builder.base_mva / self._kv(ends[0]) ** 2
                pi = PiSection(cmath.rect(size, SWITCH_ANGLE))
                self.builder.branch(switch.name, ends, (closed, closed), pi)
                self.builder.note("Switches with an impedance are branches", switch.name)
            else:
                self.builder.switch(switch.name, ends, closed, breaker)

    def _lines(self) -> None:
        base, hertz = self.builder.base_mva, self._tables.settings.positive("f_hz", 50)
        for line in self._tables["line"]:
            ends = self._node(line, "from_bus"), self._node(line, "to_bus")
            self._branch(line, ends, branches.line_pi(line, self._kv(ends[0]), base, hertz))
        for element in self._tables["impedance"]:
            ends = self._node(element, "from_bus"), self._node(element, "to_bus")
            self._branch(element, ends, branches.impedance_pi(element, base))
            if element.pair("rft_pu", "xft_pu") != element.pair("rtf_pu", "xtf_pu"):
                self.builder.note("Unsymmetrical impedances keep their from-to value", element.name)

    def _transformers(self) -> None:
        for trafo in self._at_step("trafo", "trafo", "tap_dependency_table", "tap_pos"):
            ends = self._node(trafo, "hv_bus"), self._node(trafo, "lv_bus")
            self._branch(trafo, ends, branches.with_positions(trafo, self._two_windings)[0])
        for trafo in self._at_step("trafo3w", "trafo", "tap_dependency_table", "tap_pos"):
            high, *others = (self._node(trafo, f"{side}_bus") for side in branches.SIDES)
            first, *legs = branches.with_positions(trafo, self._three_windings)
            star = self.builder.internal_node(trafo.name + STAR_SUFFIX, self._kv(high), high, first)
            self._branch(trafo, (high, star), first, "-1")
            for suffix, node, leg in zip(("-2", "-3"), others, legs, strict=True):
                self._branch(trafo, (star, node), leg, suffix)

    def _two_windings(self, trafo: PandapowerRow) -> list[PiSection]:
        high, low = (self._kv(self._node(trafo, column)) for column in ("hv_bus", "lv_bus"))
        return [branches.two_windings(trafo).pi(high, low, self.builder.base_mva)]

    def _three_windings(self, trafo: PandapowerRow) -> list[PiSection]:
        kv = [self._kv(self._node(trafo, f"{side}_bus")) for side in branches.SIDES]
        legs = zip(branches.three_windings(trafo), kv, strict=True)
        return [leg.pi(kv[0], own, self.builder.base_mva) for leg, own in legs]

    def _at_step(self, table: str, category: str, flag: str, position: str) -> list[PandapowerRow]:
        """The table, with the values of each characteristic's present step filled in."""
        rows = self._tables[source := f"{category}_characteristic_table"]
        steps = {(row.number("id_characteristic"), row.number("step")): row for row in rows}
        for record in self._tables[table]:
            if record.cells.get(flag):
                key = record.number("id_characteristic_table"), record.number(position)
                if (step := steps.get(key)) is None:
                    raise record.error(f"{source} has no row for its {position}")
                record.cells |= {k: v for k, v in step.cells.items() if v is not None} | {"step": 1}
        return self._tables[table]

    def _generators(self) -> None:
        for table in ("ext_grid", "gen", "sgen", "asymmetric_sgen"):
            for unit in self._tables[table]:
                node = self._node(unit)
                setpoint = unit.positive("vm_pu") if table in ("ext_grid", "gen") else None
                limits = unit.cells.get("min_q_mvar"), unit.cells.get("max_q_mvar")
                running = self._in_service(unit, node)
                self.builder.generator(unit.name, node, _power(unit), running, setpoint, limits)
                if unit.in_service and (table == "ext_grid" or unit.cells.get("slack")):
                    angle = unit.number("va_degree", 0)
                    self.builder.bus_of(node).update(reference=True, va_deg=angle)

    def _loads(self) -> None:
        for table in ("load", "asymmetric_load", "motor", "storage", "ward", "xward"):
            for load in self._tables[table]:
                self.builder.load(load.name, self._node(load), _power(load), load.in_service)
                if table.startswith("asymmetric"):
                    self.builder.note("Unbalanced loads are the sum of their phases", load.name)
        for ward in self._tables["xward"]:
            name, node = f"{ward.name}-source", self._node(ward)
            category = "The voltage sources of extended wards"
            self.builder.injection(category, name, node, 0j, self._in_service(ward, node))

    def _shunts(self) -> None:
        for shunt in self._at_step("shunt", "shunt", "step_dependency_table", "step"):
            kv = self._kv(node := self._node(shunt))
            section = (
                shunt.pair("p_mw", "q_mvar").conjugate() * (kv / shunt.positive("vn_kv", kv)) ** 2
            )
            most = (
                1 if shunt.cells.get("step_dependency_table") else int(shunt.number("max_step", 1))
            )
            steps = (
                tuple(k * section.imag for k in range(most + 1))
                if 1 < most <= MOST_SECTIONS
                else ()
            )
            self.builder.shunt(
                shunt.name, node, section * shunt.number("step", 1), shunt.in_service, steps
            )
        for ward in self._tables["ward"] + self._tables["xward"]:
            if admittance := ward.pair("pz_mw", "qz_mvar").conjugate():
                self.builder.shunt(ward.name, self._node(ward), admittance, ward.in_service)

    def _unmodelled(self) -> None:
        """Any other element on a bus: DC lines, converters, FACTS, and tables of later versions."""
        for table in self._tables.unread():
            for record in self._tables[table]:
                for column in (column for column in _TERMINALS if column in record.cells):
                    node, sign = self._node(record, column), -1 if column == "from_bus" else 1
                    name = f"{record.name}-{column}".removesuffix("-bus").removesuffix("_bus")
                    power, running = sign * _power(record), self._in_service(record, node)
                    self.builder.injection(f"Elements of {table}", name, node, power, running)
        for switches in self._bay_switches.values():
            raise switches[0].error("its element does not exist, or does not end at its bus")


def _switch_state(switch: PandapowerRow) -> tuple[bool, bool]:
    """Whether it is closed, and whether it is a breaker."""
    return bool(switch.cells.get("closed", True)), switch.cells.get("type") != "DS"


def _power(record: PandapowerRow) -> complex:
    if record.table == "motor":
        share = record.number("loading_percent", 100) / record.positive("efficiency_percent", 100)
        active = record.number("pn_mech_mw") * share
        power = complex(active, active * math.tan(math.acos(record.positive("cos_phi"))))
    else:
        parts = ("", "s", "_a", "_b", "_c")  # plain, a ward's, and the three phases
        power = sum((record.pair(f"p{part}_mw", f"q{part}_mvar") for part in parts), 0j)
    return power * record.number("scaling", 1)
