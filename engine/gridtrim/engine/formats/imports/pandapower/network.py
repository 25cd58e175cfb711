"""Import a pandapower JSON file. A bus keeps its index as its id."""

import cmath
import math
from collections import defaultdict
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from gridtrim.engine.formats.imports.builder import UNKNOWN, Ends, NetworkBuilder, phasor
from gridtrim.engine.formats.imports.pandapower import branches
from gridtrim.engine.formats.imports.pandapower.characteristics import Characteristics
from gridtrim.engine.formats.imports.pandapower.tables import PandapowerRow, PandapowerTables
from gridtrim.engine.formats.imports.sections import PiSection, positive
from gridtrim.engine.measurements.points import Target
from gridtrim.engine.network.model import STAR_SUFFIX, Network
from gridtrim.schemas.errors import InputError
from gridtrim.schemas.network import MAX_POSITIONS

SWITCH_ANGLE = math.atan(1 / 2)  # pandapower gives a switch's impedance twice as much r as x
SWITCHED = {"l": "line", "t": "trafo", "t3": "trafo3w"}
_TABLES = {
    Target.BRANCH: "branches",
    Target.SWITCH: "switches",
    Target.SHUNT: "shunts",
    Target.GENERATOR: "generators",
    Target.LOAD: "loads",
}
_TERMINALS = ("bus", "from_bus", "to_bus")
_UNMODELLED = (
    "dcline",
    "svc",
    "ssc",
    "tcsc",
    "vsc",
    "vsc_stacked",
    "vsc_bipolar",
    "b2b_vsc",
    "bi_vsc",
)
_UNNEEDED = (
    "measurement controller group poly_cost pwl_cost polynomial_cost piecewise_linear_cost "
    "bus_geodata line_geodata bus_dc line_dc source_dc load_dc output_writer protection "
    "q_capability_curve_table q_capability_characteristic trafo_characteristic_spline "
    "shunt_characteristic_spline"
)


def is_pandapower(document: Any) -> bool:
    """Files from before version 2 may hold the tables alone."""
    if not isinstance(document, dict):
        return False
    return document.get("_class") == "pandapowerNet" or {"bus", "ext_grid"} <= document.keys()


class ImportedElement(NamedTuple):
    """What an element, or one winding of it, has become in our network."""

    target: Target
    row: int
    nodes: tuple[int, ...] = ()  # the rows of a branch's two


class PandapowerImport(NamedTuple):
    """A network, pandapower's tables of it, and where their rows have gone."""

    network: Network
    tables: PandapowerTables
    bus_nodes: dict[int, int]  # the row of each bus's node
    elements: dict[tuple[str, int], list[ImportedElement]]  # by table and index


def pandapower_network(document: dict[str, Any], path: Path) -> Network:
    return import_pandapower(document, path).network


def import_pandapower(document: dict[str, Any], path: Path) -> PandapowerImport:
    try:
        importer = _PandapowerImporter(tables := PandapowerTables(document, path))
        nodes = {int(bus): node - 1 for bus, node in importer.nodes.items()}
        network = importer.builder.network(path)
        return PandapowerImport(network, tables, nodes, dict(importer.elements))
    except (ArithmeticError, AttributeError, KeyError, TypeError, ValueError) as error:
        cause = f"a value cannot be used ({error}); check the network with pandapower.diagnostic"
        raise InputError(cause, path) from None


class _PandapowerImporter:
    """Fills a builder from pandapower's tables, and holds the node of each bus."""

    def __init__(self, tables: PandapowerTables) -> None:
        self._tables, self.builder = tables, NetworkBuilder(tables.settings.positive("sn_mva", 1))
        self.nodes: dict[float, int] = {}
        self.elements: dict[tuple[str, int], list[ImportedElement]] = defaultdict(list)
        self._bay_switches: dict[tuple[str, float, float], list[PandapowerRow]] = defaultdict(list)
        self._characteristics = Characteristics(tables)
        self._is_t = tables.options.get("trafo_model", "t") == "t"
        self._results: dict[str, dict[int, PandapowerRow]] = {}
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
        if bus not in self.nodes:
            raise record.error(f"{column} {bus:g} is not in the bus table")
        node = self.nodes[bus]
        for switch in self._bay_switches.pop((record.table, record.index, bus), []):
            node = self.builder.node_behind_switch(switch.name, node, *_switch_state(switch))
        return node

    def _kv(self, node: int) -> float:
        return float(self.builder.bus_of(node)["base_kv"])

    def _in_service(self, record: PandapowerRow, *nodes: int) -> bool:
        buses = map(self.builder.bus_of, nodes)
        return record.in_service and all(bus.get("in_service", True) for bus in buses)

    def _result(self, record: PandapowerRow, *columns: str) -> complex:
        """Two of its results as one number, if the file has them."""
        if (table := record.table) not in self._results:
            self._results[table] = {row.index: row for row in self._tables[f"res_{table}"]}
        cells = row.cells if (row := self._results[table].get(record.index)) else {}
        real, imaginary = (cells.get(column) for column in columns or ("p_mw", "q_mvar"))
        return UNKNOWN if real is None or imaginary is None else complex(real, imaginary)

    def _branch(
        self, record: PandapowerRow, ends: Ends, pi: PiSection, sides: str, suffix: str = ""
    ) -> None:
        """`sides` are the names of its two ends in the results."""
        closed = self._in_service(record, ends[0]), self._in_service(record, ends[1])
        one, other = (self._result(record, f"p_{k}_mw", f"q_{k}_mvar") for k in sides.split())
        self._add_branch(record, record.name + suffix, ends, closed, pi, (one, other))

    def _add_branch(self, record: PandapowerRow, name: str, ends: Ends, *details: Any) -> None:
        branches_before = self.builder.count("branches")
        self.builder.branch(name, ends, *details)
        is_branch = self.builder.count("branches") > branches_before  # else it has no impedance
        self._note_newest(record, Target.BRANCH if is_branch else Target.SWITCH, *ends)

    def _note_newest(self, record: PandapowerRow, target: Target, *nodes: int) -> None:
        """The record has become the last row of this table."""
        row = self.builder.count(_TABLES[target]) - 1
        element = ImportedElement(target, row, tuple(node - 1 for node in nodes))
        self.elements[record.table, record.index].append(element)

    def _buses(self) -> None:
        solved = {row.index: row for row in self._tables["res_bus"] if row.cells.get("vm_pu")}
        # Busbars come first, so that a bus keeps its busbar's id when switches join it to others.
        for bus in sorted(self._tables["bus"], key=lambda bus: bus.cells.get("type") != "b"):
            start = solved.get(bus.index, bus)
            voltage = {"vm_pu": start.number("vm_pu", 1), "va_deg": start.number("va_degree", 0)}
            limits = {f"vm_{k}_pu": positive(bus.number(f"{k}_vm_pu", 0)) for k in ("min", "max")}
            kv, result = bus.positive("vn_kv"), self._result(bus, "vm_pu", "va_degree")
            self.builder.bus(
                bus.index, bus.name, kv, in_service=bus.in_service, **voltage, **limits
            )
            solved_voltage = phasor(result.real, result.imag)
            self.nodes[bus.index] = self.builder.node(bus.name, bus.index, solved_voltage)

    def _switches(self) -> None:
        for switch in self._tables["switch"]:
            if table := SWITCHED.get(switch.cells.get("et", "")):
                bay = table, switch.number("element"), switch.number("bus")
                self._bay_switches[bay].append(switch)
                continue
            ends = self._node(switch), self._node(switch, "element")
            closed, breaker = _switch_state(switch)
            closed = closed and self._in_service(switch, *ends)
            if ohms := switch.number("z_ohm", 0):
                size = ohms * self.builder.base_mva / self._kv(ends[0]) ** 2
                pi = PiSection(cmath.rect(size, SWITCH_ANGLE))
                self._add_branch(switch, switch.name, ends, (closed, closed), pi)
                self.builder.note("Switches with an impedance are branches", switch.name)
            else:
                self.builder.switch(switch.name, ends, closed, breaker)

    def _lines(self) -> None:
        base, hertz = self.builder.base_mva, self._tables.settings.positive("f_hz", 50)
        for line in self._tables["line"]:
            ends = self._node(line, "from_bus"), self._node(line, "to_bus")
            self._branch(
                line, ends, branches.line_pi(line, self._kv(ends[0]), base, hertz), "from to"
            )
        for element in self._tables["impedance"]:
            ends = self._node(element, "from_bus"), self._node(element, "to_bus")
            self._branch(element, ends, branches.impedance_pi(element, base), "from to")
            if element.pair("rtf_pu", "xtf_pu") not in (0, element.pair("rft_pu", "xft_pu")):
                self.builder.note("Unsymmetrical impedances keep their from-to value", element.name)

    def _transformers(self) -> None:
        tables = self._characteristics
        for trafo in self._tables["trafo"]:
            ends = self._node(trafo, "hv_bus"), self._node(trafo, "lv_bus")
            pi = branches.with_positions(trafo, self._two_windings, tables)[0]
            self._branch(trafo, ends, pi, "hv lv")
        for trafo in self._tables["trafo3w"]:
            high, middle, low = (self._node(trafo, f"{side}_bus") for side in branches.SIDES)
            legs = branches.with_positions(trafo, self._three_windings, tables)
            star = self.builder.internal_node(
                trafo.name + STAR_SUFFIX, self._kv(high), high, legs[0]
            )
            self._branch(trafo, (high, star), legs[0], "hv star", "-1")
            self._branch(trafo, (star, middle), legs[1], "star mv", "-2")
            self._branch(trafo, (star, low), legs[2], "star lv", "-3")

    def _two_windings(self, trafo: PandapowerRow) -> list[PiSection]:
        high, low = (self._kv(self._node(trafo, column)) for column in ("hv_bus", "lv_bus"))
        return [branches.two_windings(trafo).pi(high, low, self.builder.base_mva, self._is_t)]

    def _three_windings(self, trafo: PandapowerRow) -> list[PiSection]:
        kv = [self._kv(self._node(trafo, f"{side}_bus")) for side in branches.SIDES]
        losses = trafo.cells.get("loss_side") or self._tables.options.get("trafo3w_losses", "hv")
        base, legs = self.builder.base_mva, branches.three_windings(trafo, losses)
        pis = [leg.pi(kv[0], own, base, self._is_t) for leg, own in zip(legs, kv, strict=True)]
        if losses == "star":
            pis[0] = replace(pis[0], at_to=branches.star_losses(trafo, kv[0], base))
        return pis

    def _generators(self) -> None:
        for table in ("ext_grid", "gen", "sgen", "asymmetric_sgen"):
            for unit in self._tables[table]:
                node = self._node(unit)
                setpoint = unit.positive("vm_pu") if table in ("ext_grid", "gen") else None
                q_range = unit.cells.get("min_q_mvar"), unit.cells.get("max_q_mvar")
                p_range = unit.cells.get("min_p_mw"), unit.cells.get("max_p_mw")
                running, solved = self._in_service(unit, node), self._result(unit)
                self.builder.generator(
                    unit.name, node, _power(unit), running, setpoint, q_range, p_range, solved
                )
                self._note_newest(unit, Target.GENERATOR)
                if unit.in_service and (table == "ext_grid" or unit.cells.get("slack")):
                    angle = unit.number("va_degree", 0)
                    self.builder.bus_of(node).update(reference=True, va_deg=angle)

    def _loads(self) -> None:
        for table in ("load", "asymmetric_load", "motor", "storage", "ward", "xward"):
            for load in self._tables[table]:
                solved = UNKNOWN if "ward" in table else self._result(load)  # that has its shunt
                self.builder.load(
                    load.name, self._node(load), _power(load), load.in_service, solved
                )
                self._note_newest(load, Target.LOAD)
                if table.startswith("asymmetric"):
                    self.builder.note("Unbalanced loads are the sum of their phases", load.name)
        for ward in self._tables["xward"]:
            name, node = f"{ward.name}-source", self._node(ward)
            category = "The voltage sources of extended wards"
            self.builder.injection(category, name, node, 0j, self._in_service(ward, node))

    def _shunts(self) -> None:
        for shunt in self._tables["shunt"]:
            node, table = self._node(shunt), self._characteristics.steps(shunt)
            most = int(max(table) if table else shunt.number("max_step", 1))
            is_stepped = most < MAX_POSITIONS and (not table or len(table.keys() - {0}) == most)
            positions = range(most + 1) if is_stepped else sorted(table or (0, most))
            steps = [self._admittance(shunt, node, k).imag for k in positions]
            present = self._admittance(shunt, node, shunt.number("step", 1))
            first = 0 if is_stepped else None
            self.builder.shunt(shunt.name, node, present, shunt.in_service, steps, first)
            self._note_newest(shunt, Target.SHUNT)
        for ward in self._tables["ward"] + self._tables["xward"]:
            if admittance := ward.pair("pz_mw", "qz_mvar").conjugate():
                self.builder.shunt(ward.name, self._node(ward), admittance, ward.in_service)

    def _admittance(self, shunt: PandapowerRow, node: int, step: float) -> complex:
        """A characteristic table gives the whole value at each step, and a shunt that of one."""
        if (table := self._characteristics.steps(shunt)) is not None and (step or 0 in table):
            shunt, step = self._characteristics.at(shunt, "step", step), 1
        ratio = self._kv(node) / shunt.positive("vn_kv", self._kv(node))
        return shunt.pair("p_mw", "q_mvar").conjugate() * step * ratio**2

    def _unmodelled(self) -> None:
        """DC lines, converters and FACTS. Any other table is counted, or named in a note."""
        for table in _UNMODELLED:
            for record in self._tables[table]:
                for column in (column for column in _TERMINALS if column in record.cells):
                    node, sign = self._node(record, column), -1 if column == "from_bus" else 1
                    name = f"{record.name}-{column}".removesuffix("-bus").removesuffix("_bus")
                    power, running = sign * _power(record), self._in_service(record, node)
                    self.builder.injection(f"Elements of {table}", name, node, power, running)
        self.builder.records.update(self._tables.counts())
        for table in self._tables.unread():
            if table in _UNNEEDED.split():
                self.builder.unneeded[table] = len(self._tables[table])
            elif self._tables[table]:
                self.builder.note("Tables that gridtrim does not know are left out", table)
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
