"""Import a PSS/E case. A bus's number is its id, and equipment has pypowsybl's names."""

from collections import Counter
from collections.abc import Iterator
from itertools import accumulate
from pathlib import Path

from gridtrim.engine.formats.imports.builder import NetworkBuilder, phasor
from gridtrim.engine.formats.imports.psse.layouts import SHUNT_BLOCKS
from gridtrim.engine.formats.imports.psse.nodes import DISCONNECTOR, CaseNodes, switch_note
from gridtrim.engine.formats.imports.psse.records import Case, Record
from gridtrim.engine.formats.imports.psse.transformers import CorrectionTables, Transformer
from gridtrim.engine.formats.imports.sections import PiSection
from gridtrim.engine.formats.matpower_tables import BusType
from gridtrim.engine.network.model import STAR_SUFFIX, Network
from gridtrim.schemas.network import MAX_POSITIONS

STAR_KV = 1.0  # a star point has no voltage of its own
CONTINUOUS = 2  # of MODSW
_WINDING_OUT = {2: 1, 3: 2, 4: 0}  # the winding, from 0, that each STAT takes out of service
_IMPORTED = (
    "bus load fixshunt generator acline sysswd transformer twotermdc vscdc impcor ntermdc "
    "ntermdcconv facts swshunt gne indmach sub subnode subswd subterm"
)
_UNNEEDED = (
    "general gauss newton adjust tysl solver rating swdratnam voltagedroop swdratset area msline "
    "ntermdcbus ntermdclink zone iatrans owner loadtype interface itfelmt"
)


def psse_network(case: Case, path: Path) -> Network:
    return _PsseImporter(case).builder.network(path)


class _PsseImporter:
    """Fills a builder from a case's records, and counts the names that it has given."""

    def __init__(self, case: Case) -> None:
        self._tables, self._uses = case.tables, Counter[str]()
        self.builder = NetworkBuilder(case.heading.positive("sbase", 100.0))
        self._account()
        self._nodes = CaseNodes(case, self.builder)
        self._lines()
        self._transformers()
        self._generators()
        self._loads()
        self._shunts()
        self._switched_shunts()
        for category, name, kind, record, field, is_on in self._unmodelled():
            label = record.label("imid") if kind == "I" else record.text("name")
            node, closed = self._nodes.terminal(kind, self._nodes.bus(record, field), label, is_on)
            self.builder.injection(category, self._named(name), node, 0j, closed)

    def _account(self) -> None:
        for table, records in self._tables.items():
            if table in _IMPORTED.split():
                self.builder.records[table] = len(records)
            elif table in _UNNEEDED.split():
                self.builder.unneeded[table] = len(records)
            elif records:
                self.builder.note("Tables that gridtrim does not know are left out", table)

    def _named(self, name: str) -> str:
        self._uses[name] += 1
        if (count := self._uses[name]) == 1:
            return name
        name = f"{name} ({count})"
        self.builder.note("Records that repeat a circuit or id are further equipment", name)
        return name

    def _lines(self) -> None:
        nodes = self._nodes
        for record in self._tables["sysswd"]:
            start, end = nodes.bus(record), nodes.bus(record, "jbus")
            name, label = (
                self._named(f"Sw-{start}-{end}-{record.label('ckt')}"),
                record.label("ckt"),
            )
            is_on = record.code("stat", range(3)) > 0
            one = nodes.terminal("B", start, label, is_on, end)
            other = nodes.terminal("B", end, label, is_on, start)
            closed = is_on and one.closed and other.closed
            is_breaker = record.integer("stype") != DISCONNECTOR
            self.builder.switch(name, (one.node, other.node), closed, is_breaker)
            switch_note(self.builder, record, name)
        for record in self._tables["acline"]:
            half = 0.5j * record.number("bpu")
            pi = PiSection(
                complex(record.number("rpu"), record.number("xpu", None)),
                half + record.pair("gi", "bi"),
                half + record.pair("gj", "bj"),
                rating_mva=record.number("rate1"),
                emergency_mva=record.number("rate2"),
            )
            self._branch("L", "B", record, pi)

    def _branch(self, prefix: str, kind: str, record: Record, pi: PiSection) -> None:
        nodes, label = self._nodes, record.label("ckt")
        start, end = nodes.bus(record), nodes.bus(record, "jbus")
        is_on = record.is_on() and all(self.builder.buses[k]["in_service"] for k in (start, end))
        one = nodes.terminal(kind, start, label, is_on, end)
        other = nodes.terminal(kind, end, label, is_on, start)
        name = self._named(f"{prefix}-{start}-{end}-{label}")
        self.builder.branch(name, (one.node, other.node), (one.closed, other.closed), pi)

    def _transformers(self) -> None:
        tables, nodes = CorrectionTables(self._tables["impcor"]), self._nodes
        for record in sorted(self._tables["transformer"], key=lambda r: r.integer("kbus") != 0):
            ends = ("ibus", "jbus", "kbus")[: 3 if record.integer("kbus") else 2]
            buses = [nodes.bus(record, end) for end in ends]
            kv = list(map(nodes.kv, buses))
            sections = Transformer(record, kv, self.builder.base_mva, tables).sections()
            if len(buses) == 2:
                self._branch("T", "2", record, sections[0])
            else:
                self._three_windings(record, buses, sections)

    def _three_windings(self, record: Record, buses: list[int], legs: list[PiSection]) -> None:
        label, status = record.label("ckt"), record.code("stat", range(5))
        name, terminals = self._named(f"T-{'-'.join(map(str, buses))}-{label}"), []
        for k, bus in enumerate(buses):
            is_on = status != 0 and _WINDING_OUT.get(status) != k
            terminals.append(
                self._nodes.terminal("3", bus, label, is_on, *buses[:k], *buses[k + 1 :])
            )
        star = self.builder.internal_node(name + STAR_SUFFIX, STAR_KV, terminals[0].node, legs[0])
        if (voltage := record.pair("vmstar", "anstar")) not in (0, 1):  # else it is the default
            self.builder.solved_voltages[star] = phasor(voltage.real, voltage.imag)
        for k, ((node, closed), leg) in enumerate(zip(terminals, legs, strict=True), 1):
            self.builder.branch(f"{name}-{k}", (node, star), (closed, True), leg)

    def _generators(self) -> None:
        for record in self._tables["generator"]:
            bus, label = self._nodes.bus(record), record.label("machid")
            node, running = self._nodes.terminal("M", bus, label, record.is_on())
            setpoint, at_bus = None, self._nodes.records[bus]
            if abs(at_bus.integer("ide")) in (BusType.PV, BusType.REFERENCE):
                is_local = record.integer("ireg") in (0, bus)
                setpoint = record.positive("vs", 1.0) if is_local else at_bus.positive("vm", 1.0)
            power = record.pair("pg", "qg")
            self.builder.generator(
                self._named(f"B{bus}-G{label}"),
                node,
                power,
                running,
                setpoint,
                (record.limit("qb", -9999.0), record.limit("qt", 9999.0)),
                (record.limit("pb", -9999.0), record.limit("pt", 9999.0)),
                power,
            )

    def _loads(self) -> None:
        for record in self._tables["load"]:
            bus, label = self._nodes.bus(record), record.label("loadid")
            node, connected = self._nodes.terminal("L", bus, label, record.is_on())
            volts = self.builder.buses[bus]["vm_pu"]
            power = record.pair("pl", "ql") + record.pair("ip", "iq") * volts
            power += record.pair("yp", "yq").conjugate() * volts**2
            power -= record.pair("dgenp", "dgenq") * (record.integer("dgenm") > 0)
            self.builder.load(self._named(f"B{bus}-L{label}"), node, power, connected, power)

    def _shunts(self) -> None:
        """Revision 30 has them in the bus records."""
        for record in self._tables["bus"] + self._tables["fixshunt"]:
            if admittance := record.pair("gl", "bl"):
                bus, label = self._nodes.bus(record), record.label("shntid")
                node, closed = self._nodes.terminal("F", bus, label, record.is_on())
                self.builder.shunt(self._named(f"B{bus}-SH{label}"), node, admittance, closed)

    def _switched_shunts(self) -> None:
        """Reactors and capacitors are each switched in order. Beside banks, reactors count down."""
        for record in self._tables["swshunt"]:
            bus, label = self._nodes.bus(record), record.label("shntid")
            node, closed = self._nodes.terminal("S", bus, label, record.is_on())
            sections = [
                record.number(f"b{k}")
                for k in SHUNT_BLOCKS
                for _ in range(
                    record.code(f"n{k}", range(MAX_POSITIONS), 0) * record.is_on(f"s{k}")
                )
            ]
            reactors = list(accumulate(b for b in sections if b < 0))
            banks = list(accumulate(b for b in sections if b > 0))
            steps = [*reversed(reactors), 0.0, *banks] if banks else [0.0, *reactors]
            first = -len(reactors) if banks else 0
            is_stepped = record.integer("modsw", 1) != CONTINUOUS
            name, present = self._named(f"B{bus}-SwSH{label}"), 1j * record.number("binit")
            self.builder.shunt(name, node, present, closed, steps, first if is_stepped else None)

    def _unmodelled(self) -> Iterator[tuple[str, str, str, Record, str, bool]]:
        """Each terminal's category, name and type, its record and field, and whether it is on."""
        tables = self._tables
        for record in (record for record in tables["facts"] if not record.integer("jbus")):
            name, is_on = f"FactsDevice-{record.text('name')}", record.integer("mode", 1) > 0
            yield "Static var compensators", name, "A", record, "ibus", is_on
        for table, prefix, kind, fields in (
            ("twotermdc", "Lcc", "D", ("ipr", "ipi")),
            ("vscdc", "Vsc", "V", ("ibus1", "ibus2")),
        ):
            for record, field in ((record, field) for record in tables[table] for field in fields):
                name = f"{prefix}Converter-{record.integer(field)}-{record.text('name')}"
                yield "DC lines", name, kind, record, field, record.integer("mdc", 1) > 0
        for record in tables["indmach"]:
            name = f"B{record.integer('ibus')}-M{record.label('imid').strip()}"
            yield "Induction machines", name, "I", record, "ibus", record.is_on()
        series = [record for record in tables["facts"] if record.integer("jbus")]
        for category, kind, records, buses in (
            ("Series FACTS devices", "A", series, ("ibus", "jbus")),
            ("GNE devices", "G", tables["gne"], ("bus1", "bus2")),
            ("Multi-terminal DC lines", "N", tables["ntermdcconv"], ("ib",)),
        ):
            for record in records:
                for field in filter(record.integer, buses):
                    name = f"{record.text('name')}-{record.integer(field)}"
                    yield category, name, kind, record, field, record.integer("mode", 1) > 0
