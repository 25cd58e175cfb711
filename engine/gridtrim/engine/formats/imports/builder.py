"""Build an imported network as a document of our own format, so that it gets the same checks."""

from collections import defaultdict
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from gridtrim.engine.formats.native.reader import network_from_json
from gridtrim.engine.network.model import Network
from gridtrim.schemas.network import FORMAT, VERSION

Ends = tuple[int, int]  # the from node and the to node

NO_LIMIT_MVAR = 1e6  # sources write "none" as some huge number
# Across less than this, the voltage drop of any real flow is lost in rounding.
ZERO_IMPEDANCE_PU = 1e-8
# For an ideal transformer, which cannot become a switch. 100 MW shift its angle by 0.0006 degrees.
MIN_REACTANCE_PU = 1e-5
STEP_TOLERANCE = 0.01  # of a step: more than the rounding of a file's table of positions
MAX_NAMES_IN_NOTE = 5  # enough to recognise them by


@dataclass(frozen=True)
class PiSection:
    """A branch's impedance, shunts, tap and rating, in per unit as in `model.Branches`."""

    impedance: complex
    at_from: complex = 0j
    at_to: complex = 0j
    ratio: float = 1.0
    shift_deg: float = 0.0
    rating_mva: float | None = None
    ratios: tuple[float, ...] = ()  # at every position of its tap changer
    shifts_deg: tuple[float, ...] = ()


class NetworkBuilder:
    """The tables and notes of a network being imported. Nodes count from 1; powers are in MVA."""

    def __init__(self, base_mva: float) -> None:
        self.base_mva = base_mva
        self.buses: dict[int, dict[str, Any]] = {}
        self.locations: dict[str, dict[str, float]] = {}
        self._tables: dict[str, list[dict[str, Any]]] = defaultdict(list)
        self._notes: dict[str, dict[str, None]] = defaultdict(dict)
        self._highest_bus = 0

    def note(self, remark: str, name: str) -> None:
        self._notes[remark][name] = None

    def bus(self, number: int, name: str, base_kv: float | None, **fields: Any) -> None:
        self.buses[number] = {"id": number, "name": name, "base_kv": base_kv, **fields}
        self._highest_bus = max(self._highest_bus, number)

    def node(self, name: str, bus: int) -> int:
        self._tables["nodes"].append({"name": name, "bus": bus})
        return len(self._tables["nodes"])

    def bus_of(self, node: int) -> dict[str, Any]:
        return self.buses[self._tables["nodes"][node - 1]["bus"]]

    def internal_node(self, name: str, base_kv: float, outer_node: int, pi: PiSection) -> int:
        """A node on a new bus, such as a star point, that `pi` connects to `outer_node`."""
        bus, number = self.bus_of(outer_node), self._highest_bus + 1
        shared = {key: bus[key] for key in ("substation", "area") if key in bus}
        self.bus(number, name, base_kv, va_deg=bus.get("va_deg", 0.0) - pi.shift_deg, **shared)
        return self.node(name, number)

    def switch(self, name: str, ends: Ends, closed: bool, breaker: bool = True) -> None:
        if ends[0] == ends[1]:
            self.note("Switches from a node to itself are left out", name)
            return
        kind = "breaker" if breaker else "disconnector"
        self._add("switches", name, kind=kind, from_node=ends[0], to_node=ends[1], closed=closed)

    def node_behind_switch(self, name: str, node: int, closed: bool, breaker: bool = True) -> int:
        """A new node, which a switch of this name joins to `node`."""
        bay = self.node(name, self.bus_of(node)["id"])
        self.switch(name, (node, bay), closed, breaker)
        return bay

    def branch(self, name: str, ends: Ends, closed: tuple[bool, bool], pi: PiSection) -> None:
        impedance = pi.impedance
        if abs(impedance) < ZERO_IMPEDANCE_PU:
            if abs(pi.ratio - 1) < ZERO_IMPEDANCE_PU and not pi.shift_deg:
                self._jumper(name, ends, closed, pi)
                return
            impedance = 1j * MIN_REACTANCE_PU
            self.note(f"Ratios with no impedance get a reactance of {impedance.imag:g} pu", name)
        if ends[0] == ends[1]:
            ends = ends[0], self.node_behind_switch(f"{name}-loop", ends[1], True)
        fields: dict[str, Any] = {"from_node": ends[0], "to_node": ends[1]}
        fields |= {"rating_mva": pi.rating_mva or None}
        fields |= {"from_closed": closed[0], "to_closed": closed[1]}
        fields |= {"r_pu": impedance.real, "x_pu": impedance.imag}
        fields |= {"g_from_pu": pi.at_from.real, "b_from_pu": pi.at_from.imag}
        fields |= {"g_to_pu": pi.at_to.real, "b_to_pu": pi.at_to.imag}
        fields |= {"ratio": pi.ratio, "shift_deg": pi.shift_deg}
        fields |= {"ratio_range": _tap_range(pi.ratio, pi.ratios)}
        fields |= {"shift_range_deg": _tap_range(pi.shift_deg, pi.shifts_deg)}
        self._add("branches", name, kind="transformer", **fields)

    def shunt(
        self,
        name: str,
        node: int,
        admittance: complex,
        closed: bool,
        steps_mvar: tuple[float, ...] = (),
    ) -> None:
        """`steps_mvar` are a switched bank's susceptances at all its positions."""
        fields = {"g_mw": admittance.real, "b_mvar": admittance.imag, "closed": closed}
        self._add(
            "shunts",
            name,
            node=node,
            b_range_mvar=_tap_range(admittance.imag, steps_mvar),
            **fields,
        )

    def load(self, name: str, node: int, power: complex, connected: bool) -> None:
        node = node if connected else self.node_behind_switch(f"{name}-switch", node, False)
        self._add("loads", name, node=node, p_mw=power.real, q_mvar=power.imag)

    def generator(
        self,
        name: str,
        node: int,
        power: complex,
        running: bool,
        vm_pu: float | None = None,
        q_range: tuple[object, object] = (None, None),
    ) -> None:
        output = {"p_mw": power.real, "q_mvar": power.imag, "vm_pu": vm_pu}
        for key, limit in zip(("q_min_mvar", "q_max_mvar"), q_range, strict=True):
            if isinstance(limit, int | float) and abs(limit) < NO_LIMIT_MVAR:
                output[key] = float(limit)
        self._add("generators", name, node=node, in_service=running, **output)

    def injection(self, category: str, name: str, node: int, power: complex, running: bool) -> None:
        """Add a terminal of equipment that is not modelled, as a generator with a note."""
        self.note(f"{category} are not modelled, so each terminal is a generator", name)
        self.generator(name, node, power, running)

    def network(self, path: Path) -> Network:
        document = {"format": FORMAT, "version": VERSION, "base_mva": self.base_mva}
        document |= {"buses": list(self.buses.values()), "substations": self._substations()}
        notes = [f"{remark}: {_listed(list(names))}." for remark, names in self._notes.items()]
        return network_from_json(document | self._tables | {"notes": notes}, path)

    def _add(self, table: str, name: str, **fields: Any) -> None:
        self._tables[table].append({"name": name, **fields})

    def _jumper(self, name: str, ends: Ends, closed: tuple[bool, bool], pi: PiSection) -> None:
        self.note("Branches with no impedance are switches", name)
        self.switch(name, ends, all(closed))
        if charging := pi.at_from + pi.at_to:
            self.shunt(name, ends[0 if closed[0] else 1], charging * self.base_mva, any(closed))

    def _substations(self) -> list[dict[str, Any]]:
        levels: dict[str, set[str]] = defaultdict(set)
        for bus in self.buses.values():
            levels[bus.get("substation", "")].add(bus.get("voltage_level", ""))
        return [
            {
                "name": name,
                "location": self.locations.get(name),
                "voltage_levels": [{"name": level} for level in sorted(own) if level],
            }
            for name, own in levels.items()
            if name
        ]


def _tap_range(present: float, positions: tuple[float, ...]) -> dict[str, float | None] | None:
    """A tap's or a bank's range, or None. It has a step only if the positions are evenly spaced."""
    values = np.unique(np.round([present, *positions], 12))
    if len(values) < 2 or not np.isfinite(values).all():
        return None
    even, step = np.linspace(values[0], values[-1], len(values), retstep=True)
    is_even = abs(values - even).max() < STEP_TOLERANCE * step
    low, high = values[[0, -1]].tolist()
    return {"min": low, "max": high, "step": float(step) if is_even else None}


def _listed(names: list[str]) -> str:
    more = len(names) - MAX_NAMES_IN_NOTE
    return ", ".join(names[:MAX_NAMES_IN_NOTE]) + (f" and {more:,} more" if more > 0 else "")
