"""Add a pypowsybl network's switches and equipment to a builder that has its nodes already."""

import math
from collections import defaultdict
from collections.abc import Container
from dataclasses import replace

from gridtrim.engine.formats.imports.builder import NetworkBuilder, PiSection
from gridtrim.engine.formats.imports.powsybl_network import NodeKey, PowsyblNetwork, Row, or_zero
from gridtrim.engine.network.model import STAR_SUFFIX

_UNMODELLED = {
    "batteries": "Batteries",
    "static_var_compensators": "Static var compensators",
    "lcc_converter_stations": "DC lines",
    "vsc_converter_stations": "DC lines",
}
_SIDES = {"ONE": "1", "TWO": "2", "THREE": "3", "NONE": ""}


TapSteps = dict[tuple[str, str], list[tuple[float, float]]]


def _tap_steps(powsybl: PowsyblNetwork, category: str, column: str) -> TapSteps:
    """For each transformer and leg: pairs of the tap's present value and a position's value."""
    tables = powsybl.rows(f"{category}_tap_changers"), powsybl.rows(f"{category}_tap_changer_steps")
    taps = {(row["id"], row["side"]): row["tap"] for row in tables[0]}
    values = {(row["id"], row["side"], row["position"]): row[column] for row in tables[1]}
    steps = defaultdict(list)
    for (name, side, _), value in values.items():
        present = values.get((name, side, taps[name, side]), value)
        steps[name, _SIDES.get(side, "")].append((present, value))
    return steps


def _shunt_sections(powsybl: PowsyblNetwork) -> dict[str, list[float]]:
    """The susceptances that each bank of several sections can have, in siemens."""
    sections: dict[str, list[float]] = defaultdict(list)
    for row in powsybl.rows("linear_shunt_compensator_sections"):
        if (most := row["max_section_count"]) > 1:
            sections[row["id"]] = [k * row["b_per_section"] for k in range(most + 1)]
    for row in powsybl.rows("non_linear_shunt_compensator_sections"):
        sections[row["id"]] += [0.0, row["b"]]
    return sections


class EquipmentImporter:
    """A pypowsybl network with its tap steps and limits, and the builder's node for each node."""

    def __init__(
        self, powsybl: PowsyblNetwork, builder: NetworkBuilder, nodes: dict[NodeKey, int]
    ) -> None:
        self._powsybl, self._builder, self._nodes = powsybl, builder, nodes
        self._rhos = _tap_steps(powsybl, "ratio", "rho")
        self._alphas = _tap_steps(powsybl, "phase", "alpha")
        limits = powsybl.network.get_loading_limits().reset_index().to_dict("records")
        self._limits = {
            (row["element_id"], _SIDES[row["side"]]): (row["type"], row["value"])
            for row in limits
            if row["acceptable_duration"] == -1  # the permanent limit
        }

    def add(self, jumpers: Container[str] = ()) -> None:
        """`jumpers` names the lines with no impedance in the file, to which pypowsybl gave one."""
        for row in self._powsybl.switches:
            ends = self._node(row, "1"), self._node(row, "2")
            self._builder.switch(row["label"], ends, not row["open"], row["kind"] != "DISCONNECTOR")
        self._branches(jumpers)
        self._three_winding_transformers()
        self._boundary_lines()
        self._generators()
        self._loads_and_shunts()
        self._unmodelled()

    def _node(self, row: Row, side: str = "") -> int:
        return self._nodes[self._powsybl.node_key(row, side)]

    def _kv(self, row: Row, side: str = "") -> float:
        return float(self._powsybl.levels[self._powsybl.node_key(row, side)[0]]["nominal_v"])

    def _connected(self, row: Row, side: str = "") -> bool:
        """In a node-breaker voltage level a terminal is always connected: only switches open."""
        level = self._powsybl.node_key(row, side)[0]
        return self._powsybl.has_nodes(level) or row[f"connected{side}"]

    def _rating(self, row: Row, side: str) -> float | None:
        kind, value = self._limits.get((row["id"], side), ("", 0.0))
        rating = value * math.sqrt(3) * self._kv(row, side) / 1e3 if kind == "CURRENT" else value
        return rating if 0 < rating < math.inf else None

    def _pi(self, row: Row, side: str, far_kv: float, z: complex, *shunts: complex) -> PiSection:
        """`z` and `shunts` are in ohms and siemens, referred to the far end's voltage."""
        ohms, at_ends = far_kv**2 / self._builder.base_mva, (*shunts, 0j)
        ratio, rating = far_kv / self._kv(row, side), self._rating(row, side)
        return PiSection(z / ohms, at_ends[0] * ohms, at_ends[1] * ohms, ratio, 0.0, rating)

    def _winding(self, row: Row, leg: str, far_kv: float) -> PiSection:
        r, x, g, b = (row[f"{part}{leg}_at_current_tap"] for part in "rxgb")
        pi = self._pi(row, leg or "1", far_kv, complex(r, x), complex(g, b))
        ratio, shift = pi.ratio / row[f"rho{leg}"], -row[f"alpha{leg}"]
        ratios = tuple(ratio * now / at for now, at in self._rhos[row["id"], leg] if at > 0)
        shifts = tuple(shift + now - at for now, at in self._alphas[row["id"], leg])
        return replace(pi, ratio=ratio, shift_deg=shift, ratios=ratios, shifts_deg=shifts)

    def _branches(self, jumpers: Container[str]) -> None:
        for row in self._powsybl.rows("lines"):
            shunts = complex(row["g1"], row["b1"]), complex(row["g2"], row["b2"])
            series = 0j if row["label"] in jumpers else complex(row["r"], row["x"])
            self._branch(row, self._pi(row, "1", self._kv(row, "2"), series, *shunts))
        for row in self._powsybl.rows("2_windings_transformers"):
            self._branch(row, self._winding(row, "", self._kv(row, "2")))

    def _branch(self, row: Row, pi: PiSection) -> None:
        closed = self._connected(row, "1"), self._connected(row, "2")
        self._builder.branch(row["label"], (self._node(row, "1"), self._node(row, "2")), closed, pi)

    def _three_winding_transformers(self) -> None:
        for row in self._powsybl.rows("3_windings_transformers"):
            name, kv = row["label"], row["rated_u0"]
            first = self._winding(row, "1", kv)
            star = self._builder.internal_node(name + STAR_SUFFIX, kv, self._node(row, "1"), first)
            for leg in "123":
                ends, closed = (self._node(row, leg), star), (self._connected(row, leg), True)
                self._builder.branch(f"{name}-{leg}", ends, closed, self._winding(row, leg, kv))

    def _boundary_lines(self) -> None:
        """Each ends on a border bus, shared with its other half or else given a load."""
        borders: dict[str, int] = {}
        for row in self._powsybl.rows("boundary_lines"):
            name, node, key = row["label"], self._node(row), row["tie_line_id"] or row["id"]
            if key not in borders:
                kv, pi = self._kv(row), PiSection(0j)
                borders[key] = self._builder.internal_node(f"{name}-border", kv, node, pi)
            kv = self._builder.bus_of(borders[key])["base_kv"]
            pi = self._pi(row, "", kv, complex(row["r"], row["x"]), complex(row["g"], row["b"]))
            self._builder.branch(name, (node, borders[key]), (self._connected(row), True), pi)
            if not row["paired"]:
                power = complex(or_zero(row["p0"]), or_zero(row["q0"]))
                self._builder.load(name, borders[key], power, True)
                self._builder.note("The grid beyond each boundary line is a load", name)

    def _generators(self) -> None:
        for row in self._powsybl.rows("generators"):
            node, setpoint = self._node(row), None
            if row["regulating"] and row["regulation_mode"] == "VOLTAGE":
                target = or_zero(row["regulation_value"], row["local_target_v"])
                local = row["regulated_bus_id"] == row["bus_id"] and target > 0
                start = self._builder.bus_of(node).get("vm_pu", 1.0)
                setpoint = target / self._kv(row) if local else start
            power = complex(or_zero(row["target_p"]), or_zero(row["local_target_q"]))
            limits = row["min_q"], row["max_q"]
            running = self._connected(row)
            self._builder.generator(row["label"], node, power, running, setpoint, limits)

    def _loads_and_shunts(self) -> None:
        for row in self._powsybl.rows("loads"):
            power = complex(or_zero(row["p0"]), or_zero(row["q0"]))
            self._builder.load(row["label"], self._node(row), power, self._connected(row))
        sections = _shunt_sections(self._powsybl)
        for row in self._powsybl.rows("shunt_compensators"):
            squared = self._kv(row) ** 2
            admittance = complex(or_zero(row["g"]), or_zero(row["b"])) * squared
            steps = tuple(b * squared for b in sections[row["id"]])
            self._builder.shunt(
                row["label"], self._node(row), admittance, self._connected(row), steps
            )

    def _unmodelled(self) -> None:
        for table, category in _UNMODELLED.items():
            for row in self._powsybl.rows(table):
                power = -complex(or_zero(row["p"]), or_zero(row["q"]))
                running = self._connected(row)
                self._builder.injection(category, row["label"], self._node(row), power, running)
        for row in self._powsybl.rows("grounds"):
            self._builder.note("Earth connections are left out", row["label"])
