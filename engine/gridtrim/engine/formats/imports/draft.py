"""A network under construction, as a document of our own format, whose checks it must pass."""

from collections import defaultdict
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from gridtrim.engine.formats.native.reader import network_in
from gridtrim.engine.network.model import Network
from gridtrim.schemas.network import FORMAT, VERSION

# Across less than this, the voltage drop of any real flow is lost in rounding.
NO_LIMIT_MVAR = 1e6  # sources write "none" as some huge number
ZERO_IMPEDANCE_PU = 1e-8
# For a ratio with no impedance, which no switch can stand for: 100 MW turn it by 0.0006 degrees.
LEAST_REACTANCE_PU = 1e-5
UNEVEN = 0.01  # of a step: more than the rounding of a file's table of positions
NAMED_IN_NOTE = 5  # enough to recognise them by


@dataclass(frozen=True)
class Pi:
    """A branch in per unit, as `model.Branches` has it."""

    impedance: complex
    at_from: complex = 0j
    at_to: complex = 0j
    ratio: float = 1.0
    shift_deg: float = 0.0
    rating_mva: float | None = None
    ratios: tuple[float, ...] = ()  # at every position of its tap changer
    shifts_deg: tuple[float, ...] = ()


class Draft:
    """Nodes are known by their numbers, and powers are in MVA."""

    def __init__(self, base_mva: float) -> None:
        self.base_mva = base_mva
        self.buses: dict[int, dict[str, Any]] = {}
        self.locations: dict[str, dict[str, float]] = {}
        self._tables: dict[str, list[dict[str, Any]]] = defaultdict(list)
        self._noted: dict[str, dict[str, None]] = defaultdict(dict)
        self._highest = 0

    def note(self, remark: str, name: str) -> None:
        self._noted[remark][name] = None

    def bus(self, number: int, name: str, base_kv: float | None, **fields: Any) -> None:
        self.buses[number] = {"id": number, "name": name, "base_kv": base_kv, **fields}
        self._highest = max(self._highest, number)

    def node(self, name: str, bus: int) -> int:
        self._tables["nodes"].append({"name": name, "bus": bus})
        return len(self._tables["nodes"])

    def bus_of(self, node: int) -> dict[str, Any]:
        return self.buses[self._tables["nodes"][node - 1]["bus"]]

    def inner_node(self, name: str, base_kv: float, host: int, pi: Pi) -> int:
        """On a new bus inside some equipment, which `pi` leads to from the node `host`."""
        bus, number = self.bus_of(host), self._highest + 1
        shared = {key: bus[key] for key in ("substation", "area") if key in bus}
        self.bus(number, name, base_kv, va_deg=bus.get("va_deg", 0.0) - pi.shift_deg, **shared)
        return self.node(name, number)

    def switch(self, name: str, ends: tuple[int, int], closed: bool, breaker: bool = True) -> None:
        if ends[0] == ends[1]:
            self.note("Switches from a node to itself are left out", name)
            return
        kind = "breaker" if breaker else "disconnector"
        self._add("switches", name, kind=kind, from_node=ends[0], to_node=ends[1], closed=closed)

    def behind_switch(self, name: str, node: int, closed: bool, breaker: bool = True) -> int:
        """A new node, which a switch of this name joins to `node`."""
        bay = self.node(name, self.bus_of(node)["id"])
        self.switch(name, (node, bay), closed, breaker)
        return bay

    def branch(self, name: str, ends: tuple[int, int], closed: tuple[bool, bool], pi: Pi) -> None:
        impedance = pi.impedance
        if abs(impedance) < ZERO_IMPEDANCE_PU:
            if abs(pi.ratio - 1) < ZERO_IMPEDANCE_PU and not pi.shift_deg:
                self._jumper(name, ends, closed, pi)
                return
            impedance = 1j * LEAST_REACTANCE_PU
            self.note(f"Ratios with no impedance get a reactance of {impedance.imag:g} pu", name)
        if ends[0] == ends[1]:
            ends = ends[0], self.behind_switch(f"{name}-loop", ends[1], True)
        fields: dict[str, Any] = {
            "from_node": ends[0],
            "to_node": ends[1],
            "rating_mva": pi.rating_mva or None,
        }
        fields |= {"from_closed": closed[0], "to_closed": closed[1]}
        fields |= {"r_pu": impedance.real, "x_pu": impedance.imag}
        fields |= {"g_from_pu": pi.at_from.real, "b_from_pu": pi.at_from.imag}
        fields |= {"g_to_pu": pi.at_to.real, "b_to_pu": pi.at_to.imag}
        fields |= {"ratio": pi.ratio, "shift_deg": pi.shift_deg}
        fields |= {"ratio_range": _range(pi.ratio, pi.ratios)}
        fields |= {"shift_range_deg": _range(pi.shift_deg, pi.shifts_deg)}
        self._add("branches", name, kind="transformer", **fields)

    def shunt(self, name: str, node: int, admittance: complex, closed: bool) -> None:
        g_mw, b_mvar = admittance.real, admittance.imag
        self._add("shunts", name, node=node, g_mw=g_mw, b_mvar=b_mvar, closed=closed)

    def load(self, name: str, node: int, power: complex, connected: bool) -> None:
        node = node if connected else self.behind_switch(f"{name}-switch", node, False)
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

    def injection(self, sort: str, name: str, node: int, power: complex, running: bool) -> None:
        """A terminal of equipment that is not modelled."""
        self.note(f"{sort} are not modelled, so each terminal is a generator", name)
        self.generator(name, node, power, running)

    def network(self, path: Path) -> Network:
        document = {"format": FORMAT, "version": VERSION, "base_mva": self.base_mva}
        document |= {"buses": list(self.buses.values()), "substations": self._substations()}
        notes = [f"{remark}: {_listed(list(names))}." for remark, names in self._noted.items()]
        return network_in(document | self._tables | {"notes": notes}, path)

    def _add(self, table: str, name: str, **fields: Any) -> None:
        self._tables[table].append({"name": name, **fields})

    def _jumper(self, name: str, ends: tuple[int, int], closed: tuple[bool, bool], pi: Pi) -> None:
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


def _range(present: float, positions: tuple[float, ...]) -> dict[str, float | None] | None:
    """With a step only if the positions are evenly spaced."""
    values = np.unique(np.round([present, *positions], 12))
    if len(values) < 2 or not np.isfinite(values).all():
        return None
    even, step = np.linspace(values[0], values[-1], len(values), retstep=True)
    is_even = abs(values - even).max() < UNEVEN * step
    return {
        "min": float(values[0]),
        "max": float(values[-1]),
        "step": float(step) if is_even else None,
    }


def _listed(names: list[str]) -> str:
    more = len(names) - NAMED_IN_NOTE
    return ", ".join(names[:NAMED_IN_NOTE]) + (f" and {more:,} more" if more > 0 else "")
