"""Put a pypowsybl network's switches and equipment on the nodes of a draft."""

import math
from collections import defaultdict
from collections.abc import Container
from dataclasses import replace

from gridtrim.engine.formats.imports.draft import Draft, Pi
from gridtrim.engine.formats.imports.powsybl_grid import Grid, Row, Spot, known

_UNMODELLED = {
    "batteries": "Batteries",
    "static_var_compensators": "Static var compensators",
    "lcc_converter_stations": "DC lines",
    "vsc_converter_stations": "DC lines",
}
_SIDES = {"ONE": "1", "TWO": "2", "THREE": "3", "NONE": ""}


def _steps(grid: Grid, sort: str, column: str) -> dict[tuple[str, str], list[tuple[float, float]]]:
    """By transformer and leg: its tap changer's present value, beside that of each position."""
    tables = grid.rows(f"{sort}_tap_changers"), grid.rows(f"{sort}_tap_changer_steps")
    taps = {(row["id"], row["side"]): row["tap"] for row in tables[0]}
    values = {(row["id"], row["side"], row["position"]): row[column] for row in tables[1]}
    steps = defaultdict(list)
    for (name, side, _), value in values.items():
        present = values.get((name, side, taps[name, side]), value)
        steps[name, _SIDES.get(side, "")].append((present, value))
    return steps


class Equipment:
    def __init__(self, grid: Grid, draft: Draft, nodes: dict[Spot, int]) -> None:
        self._grid, self._draft, self._nodes = grid, draft, nodes
        self._rhos, self._alphas = _steps(grid, "ratio", "rho"), _steps(grid, "phase", "alpha")
        limits = grid.network.get_loading_limits().reset_index().to_dict("records")
        self._limits = {
            (row["element_id"], _SIDES[row["side"]]): (row["type"], row["value"])
            for row in limits
            if row["acceptable_duration"] == -1  # the permanent limit
        }

    def add(self, jumpers: Container[str] = ()) -> None:
        """`jumpers` are the lines that have no impedance in the file, whatever they have here."""
        for row in self._grid.switches:
            ends = self._node(row, "1"), self._node(row, "2")
            self._draft.switch(row["label"], ends, not row["open"], row["kind"] != "DISCONNECTOR")
        self._branches(jumpers)
        self._stars()
        self._boundaries()
        self._generators()
        self._loads_and_shunts()
        self._unmodelled()

    def _node(self, row: Row, side: str = "") -> int:
        return self._nodes[self._grid.spot(row, side)]

    def _kv(self, row: Row, side: str = "") -> float:
        return float(self._grid.levels[self._grid.spot(row, side)[0]]["nominal_v"])

    def _connected(self, row: Row, side: str = "") -> bool:
        """Among nodes, only the switches disconnect."""
        return self._grid.has_nodes(self._grid.spot(row, side)[0]) or row[f"connected{side}"]

    def _rating(self, row: Row, side: str) -> float | None:
        sort, value = self._limits.get((row["id"], side), ("", 0.0))
        rating = value * math.sqrt(3) * self._kv(row, side) / 1e3 if sort == "CURRENT" else value
        return rating if 0 < rating < math.inf else None

    def _pi(self, row: Row, side: str, far_kv: float, series: complex, *shunts: complex) -> Pi:
        """From ohms and siemens at the far end's voltage."""
        ohms, at_ends = far_kv**2 / self._draft.base_mva, (*shunts, 0j)
        ratio, rating = far_kv / self._kv(row, side), self._rating(row, side)
        return Pi(series / ohms, at_ends[0] * ohms, at_ends[1] * ohms, ratio, 0.0, rating)

    def _winding(self, row: Row, leg: str, far_kv: float) -> Pi:
        r, x, g, b = (row[f"{part}{leg}_at_current_tap"] for part in "rxgb")
        pi = self._pi(row, leg or "1", far_kv, complex(r, x), complex(g, b))
        ratio, shift = pi.ratio / row[f"rho{leg}"], -row[f"alpha{leg}"]
        ratios = tuple(ratio * now / at for now, at in self._rhos[row["id"], leg] if at > 0)
        shifts = tuple(shift + now - at for now, at in self._alphas[row["id"], leg])
        return replace(pi, ratio=ratio, shift_deg=shift, ratios=ratios, shifts_deg=shifts)

    def _branches(self, jumpers: Container[str]) -> None:
        for row in self._grid.rows("lines"):
            shunts = complex(row["g1"], row["b1"]), complex(row["g2"], row["b2"])
            series = 0j if row["label"] in jumpers else complex(row["r"], row["x"])
            self._branch(row, self._pi(row, "1", self._kv(row, "2"), series, *shunts))
        for row in self._grid.rows("2_windings_transformers"):
            self._branch(row, self._winding(row, "", self._kv(row, "2")))

    def _branch(self, row: Row, pi: Pi) -> None:
        closed = self._connected(row, "1"), self._connected(row, "2")
        self._draft.branch(row["label"], (self._node(row, "1"), self._node(row, "2")), closed, pi)

    def _stars(self) -> None:
        for row in self._grid.rows("3_windings_transformers"):
            name, kv = row["label"], row["rated_u0"]
            first = self._winding(row, "1", kv)
            star = self._draft.inner_node(f"{name}-star", kv, self._node(row, "1"), first)
            for leg in "123":
                ends, closed = (self._node(row, leg), star), (self._connected(row, leg), True)
                self._draft.branch(f"{name}-{leg}", ends, closed, self._winding(row, leg, kv))

    def _boundaries(self) -> None:
        """Each leads to a bus at the border: shared with its other half, or else with a load."""
        borders: dict[str, int] = {}
        for row in self._grid.rows("boundary_lines"):
            name, node, key = row["label"], self._node(row), row["tie_line_id"] or row["id"]
            if key not in borders:
                borders[key] = self._draft.inner_node(f"{name}-border", self._kv(row), node, Pi(0j))
            kv = self._draft.bus_of(borders[key])["base_kv"]
            pi = self._pi(row, "", kv, complex(row["r"], row["x"]), complex(row["g"], row["b"]))
            self._draft.branch(name, (node, borders[key]), (self._connected(row), True), pi)
            if not row["paired"]:
                power = complex(known(row["p0"]), known(row["q0"]))
                self._draft.load(name, borders[key], power, True)
                self._draft.note("The grid beyond each boundary line is a load", name)

    def _generators(self) -> None:
        for row in self._grid.rows("generators"):
            node, held = self._node(row), None
            if row["regulating"] and row["regulation_mode"] == "VOLTAGE":
                target = known(row["regulation_value"], row["local_target_v"])
                local = row["regulated_bus_id"] == row["bus_id"] and target > 0
                start = self._draft.bus_of(node).get("vm_pu", 1.0)
                held = target / self._kv(row) if local else start
            power = complex(known(row["target_p"]), known(row["local_target_q"]))
            limits = row["min_q"], row["max_q"]
            self._draft.generator(row["label"], node, power, self._connected(row), held, limits)

    def _loads_and_shunts(self) -> None:
        for row in self._grid.rows("loads"):
            power = complex(known(row["p0"]), known(row["q0"]))
            self._draft.load(row["label"], self._node(row), power, self._connected(row))
        for row in self._grid.rows("shunt_compensators"):
            admittance = complex(known(row["g"]), known(row["b"])) * self._kv(row) ** 2
            self._draft.shunt(row["label"], self._node(row), admittance, self._connected(row))

    def _unmodelled(self) -> None:
        for table, sort in _UNMODELLED.items():
            for row in self._grid.rows(table):
                power, running = -complex(known(row["p"]), known(row["q"])), self._connected(row)
                self._draft.injection(sort, row["label"], self._node(row), power, running)
        for row in self._grid.rows("grounds"):
            self._draft.note("Earth connections are left out", row["label"])
