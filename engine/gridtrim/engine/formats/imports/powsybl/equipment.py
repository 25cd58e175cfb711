"""Add a pypowsybl network's switches and equipment to a builder that has its nodes already."""

import cmath
import math
from collections import Counter
from dataclasses import replace

from gridtrim.engine.formats.imports.builder import UNKNOWN, NetworkBuilder, components, phasor
from gridtrim.engine.formats.imports.powsybl.steps import loading_limits, shunt_sections, tap_steps
from gridtrim.engine.formats.imports.powsybl.tables import NodeKey, PowsyblNetwork, Row, or_zero
from gridtrim.engine.formats.imports.sections import PiSection
from gridtrim.engine.network.model import STAR_SUFFIX

_UNMODELLED = {
    "batteries": "Batteries",
    "static_var_compensators": "Static var compensators",
    "lcc_converter_stations": "DC lines",
    "vsc_converter_stations": "DC lines",
}
_SIDES = {"lines": "12", "2_windings_transformers": "12", "3_windings_transformers": "123"}
_ONE_SIDED = ("boundary_lines", "generators", "loads", "shunt_compensators", *_UNMODELLED)


def _solved(row: Row, side: str = "") -> complex:
    """The power into the equipment."""
    return complex(row[f"p{side}"], row[f"q{side}"])


class EquipmentImporter:
    """A pypowsybl network with its tap steps and limits, and the builder's node for each node."""

    def __init__(
        self,
        powsybl: PowsyblNetwork,
        builder: NetworkBuilder,
        nodes: dict[NodeKey, int],
        is_cgmes: bool,
    ) -> None:
        self._powsybl, self._builder, self._nodes = powsybl, builder, nodes
        self._is_cgmes = is_cgmes
        self._taps, self._limits = tap_steps(powsybl), loading_limits(powsybl)
        self._rows = {table: powsybl.rows(table) for table in (*_SIDES, *_ONE_SIDED)}
        self._clock_shifts: dict[tuple[str, str], float] = {}
        self._switched_off: set[int] = set()  # nodes that open switches cut off from all else

    def add(self) -> None:
        self._switches_and_terminals()
        self._clock_shifts = self._phase_clocks()
        self._branches()
        self._three_winding_transformers()
        self._boundary_lines()
        self._generators()
        self._loads_and_shunts()
        self._unmodelled()

    def _switches_and_terminals(self) -> None:
        links, has_switch = [], set[int]()
        for row in self._powsybl.switches:
            ends = self._node(row, "1"), self._node(row, "2")
            is_open = row["open"] or any((row["id"], k) in self._powsybl.disconnected for k in "12")
            self._builder.switch(row["label"], ends, not is_open, row["kind"] != "DISCONNECTOR")
            links += [ends] * (not is_open)
            has_switch.update(ends if is_open else ())
        buses = {row["id"]: row for row in self._powsybl.rows("bus_breaker_view_buses")}
        terminals = Counter[int]()
        for table, rows in self._rows.items():
            for row, side in ((row, side) for row in rows for side in _SIDES.get(table, [""])):
                terminals[node := self._node(row, side)] += 1
                if self._is_connected(row, side) and (
                    bus := buses.get(row[f"bus_breaker_bus{side}_id"])
                ):
                    volts = bus["v_mag"] / self._kv(row, side)
                    self._builder.solved_voltages[node] = phasor(volts, bus["v_angle"])
        for section in components(set(self._nodes.values()), links):
            if sum(terminals[node] for node in section) == 1 and not has_switch.isdisjoint(section):
                self._switched_off.update(section)

    def _phase_clocks(self) -> dict[tuple[str, str], float]:
        """The shift of each vector group, by id and leg, unless the stored solution has none.

        A winding lags the first by its clock. Many power flows ignore that, as SCADA may.
        """
        shifts, votes, solved = dict[tuple[str, str], float](), 0, self._builder.solved_voltages
        names = []
        for count, word in ("2", "two"), ("3", "three"):
            clocks = self._powsybl.extension(f"{word}WindingsTransformerPhaseAngleClock")
            for row in self._rows[f"{count}_windings_transformers"]:
                for column, clock in clocks.get(row["id"], {}).items():
                    if lag := (30.0 * clock + 180) % 360 - 180:
                        leg = column[-1] if count == "3" else ""
                        shifts[row["id"], leg] = -lag if leg else lag
                        names.append(row["label"])
                        turn = solved[self._node(row, "1")] / solved[self._node(row, leg or "2")]
                        gain = (turn * cmath.rect(1, -math.radians(lag))).real - turn.real
                        votes += (gain > 0) - (gain < 0)
        for name in names if votes < 0 else ():
            self._builder.note("Phase clocks are left out, as in the stored solution", name)
        return shifts if votes >= 0 else {}

    def _node(self, row: Row, side: str = "") -> int:
        return self._nodes[self._powsybl.node_key(row, side)]

    def _kv(self, row: Row, side: str = "") -> float:
        return float(self._powsybl.levels[self._powsybl.node_key(row, side)[0]]["nominal_v"])

    def _is_connected(self, row: Row, side: str = "") -> bool:
        if self._powsybl.has_nodes(self._powsybl.node_key(row, side)[0]):
            return (row["id"], side or "1") not in self._powsybl.disconnected
        return bool(row[f"connected{side}"])

    def _closed(self, row: Row, side: str = "") -> bool:
        """A terminal behind an open switch is closed, so that the switch alone decides."""
        return self._is_connected(row, side) or self._node(row, side) in self._switched_off

    def _rating(self, row: Row, sides: list[str], is_temporary: bool) -> float | None:
        ratings = []
        for side in sides:
            if limit := self._limits.get((row["id"], side, is_temporary)):
                per_ampere = math.sqrt(3) * self._kv(row, side) / 1e3
                ratings.append(limit["value"] * (per_ampere if limit["type"] == "CURRENT" else 1))
        return min(ratings, default=None)

    def _pi(self, row: Row, sides: list[str], far_kv: float, z: complex, *y: complex) -> PiSection:
        """`z` and the shunts `y` are in ohms and siemens, referred to the far end's voltage."""
        ohms, at_ends = far_kv**2 / self._builder.base_mva, (*y, 0j)
        if self._is_cgmes and len(y) == 1:  # pypowsybl has it all at one end, unlike SV profiles
            at_ends = y[0] / 2, y[0] / 2
        return PiSection(
            z / ohms,
            at_ends[0] * ohms,
            at_ends[1] * ohms,
            far_kv / self._kv(row, sides[0]),
            rating_mva=self._rating(row, sides, False),
            emergency_mva=self._rating(row, sides, True),
        )

    def _winding(self, row: Row, leg: str, far_kv: float) -> PiSection:
        r, x, g, b = (row[f"{part}{leg}_at_current_tap"] for part in "rxgb")
        pi = self._pi(row, list(leg or "12"), far_kv, complex(r, x), complex(g, b))
        shift = self._clock_shifts.get((row["id"], leg), 0.0) - row[f"alpha{leg}"]
        pi = replace(pi, ratio=pi.ratio / row[f"rho{leg}"], shift_deg=shift)
        return replace(pi, tap_changers=tuple(s.positions(pi) for s in self._taps[row["id"], leg]))

    def _branches(self) -> None:
        for row in self._rows["lines"]:
            z, shunts = (
                complex(row["r"], row["x"]),
                (complex(row[f"g{k}"], row[f"b{k}"]) for k in "12"),
            )
            self._branch(row, self._pi(row, ["1", "2"], self._kv(row, "2"), z, *shunts))
        for row in self._rows["2_windings_transformers"]:
            self._branch(row, self._winding(row, "", self._kv(row, "2")))

    def _branch(self, row: Row, pi: PiSection) -> None:
        ends, solved = (
            (self._node(row, "1"), self._node(row, "2")),
            (_solved(row, "1"), _solved(row, "2")),
        )
        closed = self._closed(row, "1"), self._closed(row, "2")
        self._builder.branch(row["label"], ends, closed, pi, solved)

    def _three_winding_transformers(self) -> None:
        for row in self._rows["3_windings_transformers"]:
            name, kv = row["label"], row["rated_u0"]
            first = self._winding(row, "1", kv)
            star = self._builder.internal_node(name + STAR_SUFFIX, kv, self._node(row, "1"), first)
            for leg in "123":
                ends, closed = (self._node(row, leg), star), (self._closed(row, leg), True)
                pi, solved = self._winding(row, leg, kv), (_solved(row, leg), UNKNOWN)
                self._builder.branch(f"{name}-{leg}", ends, closed, pi, solved)

    def _boundary_lines(self) -> None:
        """Each ends on a border bus, shared with its other half or else given a load."""
        borders: dict[str, int] = {}
        for row in self._rows["boundary_lines"]:
            name, node, key = row["label"], self._node(row), row["tie_line_id"] or row["id"]
            if key not in borders:
                kv, pi = self._kv(row), PiSection(0j)
                borders[key] = self._builder.internal_node(f"{name}-border", kv, node, pi)
            kv, y = (
                self._builder.bus_of(border := borders[key])["base_kv"],
                complex(row["g"], row["b"]),
            )
            pi = self._pi(row, [""], kv, complex(row["r"], row["x"]), y)
            self._builder.branch(
                name, (node, border), (self._closed(row), True), pi, (_solved(row), UNKNOWN)
            )
            if not row["paired"]:
                power = complex(or_zero(row["p0"]), or_zero(row["q0"]))
                self._builder.load(name, border, power, True)
                self._builder.note("The grid beyond each boundary line is a load", name)

    def _generators(self) -> None:
        for row in self._rows["generators"]:
            node, setpoint = self._node(row), None
            if row["regulating"] and row["regulation_mode"] == "VOLTAGE":
                target = or_zero(row["regulation_value"], row["local_target_v"])
                local = row["regulated_bus_id"] == row["bus_id"] and target > 0
                start = self._builder.bus_of(node).get("vm_pu", 1.0)
                setpoint = target / self._kv(row) if local else start
            power = complex(or_zero(row["target_p"]), or_zero(row["local_target_q"]))
            limits = (
                (row["min_q_at_target_p"], row["max_q_at_target_p"]),
                (row["min_p"], row["max_p"]),
            )
            self._builder.generator(
                row["label"], node, power, self._closed(row), setpoint, *limits, -_solved(row)
            )

    def _loads_and_shunts(self) -> None:
        for row in self._rows["loads"]:
            power = complex(or_zero(row["p0"]), or_zero(row["q0"]))
            self._builder.load(
                row["label"], self._node(row), power, self._closed(row), _solved(row)
            )
        sections = shunt_sections(self._powsybl)
        for row in self._rows["shunt_compensators"]:
            squared = self._kv(row) ** 2
            admittance = complex(or_zero(row["g"]), or_zero(row["b"])) * squared
            steps = [b * squared for b in sections[row["id"]]]
            self._builder.shunt(row["label"], self._node(row), admittance, self._closed(row), steps)

    def _unmodelled(self) -> None:
        for table, category in _UNMODELLED.items():
            for row in self._rows[table]:
                node, power = self._node(row), -complex(or_zero(row["p"]), or_zero(row["q"]))
                self._builder.injection(
                    category, row["label"], node, power, self._closed(row), -_solved(row)
                )
        for row in self._powsybl.rows("grounds"):
            self._builder.note("Earth connections are left out", row["label"])
