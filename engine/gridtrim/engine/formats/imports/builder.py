"""Build an imported network as a document of our own format, so that it gets the same checks."""

import cmath
import math
from collections import Counter, defaultdict
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from gridtrim.engine.formats.imports.sections import PiSection
from gridtrim.engine.formats.native.reader import network_from_json
from gridtrim.engine.formats.stored_state import mismatch_note
from gridtrim.engine.network.model import Network, Origin, StoredState
from gridtrim.schemas.network import FORMAT, MAX_POSITIONS, VERSION

Ends = tuple[int, int]  # the from node and the to node
Limits = tuple[object, object]  # the least and the most; anything but a number is no limit

UNKNOWN = complex(math.nan, math.nan)
NO_LIMIT_MVA = 1e6  # sources write "none" as some huge number
# Across less than this, the voltage drop of any real flow is lost in rounding.
ZERO_IMPEDANCE_PU = 1e-8
# For an ideal transformer, which cannot become a switch. 100 MW shift its angle by 0.0006 degrees.
MIN_REACTANCE_PU = 1e-5
MAX_NAMES_IN_NOTE = 5  # enough to recognise them by


class NetworkBuilder:
    """The tables and notes of a network being imported. Nodes count from 1; powers are in MVA.

    A `solved` value is that of the solution which the file holds.
    """

    def __init__(self, base_mva: float) -> None:
        self.base_mva = base_mva
        self.buses: dict[int, dict[str, Any]] = {}
        self.locations: dict[str, dict[str, float]] = {}
        self.records, self.unneeded = Counter[str](), Counter[str]()
        self.solved_voltages: dict[int, complex] = {}  # by node
        self._solved_injections: dict[int, complex] = defaultdict(complex)
        self._solved_flows: list[tuple[complex, complex]] = []
        self._tables: dict[str, list[dict[str, Any]]] = defaultdict(list)
        self._notes: dict[str, dict[str, None]] = defaultdict(dict)
        self._highest_bus = 0

    def count(self, table: str) -> int:
        return len(self._tables.get(table, ()))

    def note(self, remark: str, name: str) -> None:
        self._notes[remark][name] = None

    def bus(self, number: int, name: str, base_kv: float | None, **fields: Any) -> None:
        self.buses[number] = {"id": number, "name": name, "base_kv": base_kv, **fields}
        self._highest_bus = max(self._highest_bus, number)

    def node(self, name: str, bus: int, solved: complex = UNKNOWN) -> int:
        self._tables["nodes"].append({"name": name, "bus": bus})
        self.solved_voltages[node := len(self._tables["nodes"])] = solved
        return node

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

    def branch(
        self,
        name: str,
        ends: Ends,
        closed: tuple[bool, bool],
        pi: PiSection,
        solved: tuple[complex, complex] = (UNKNOWN, UNKNOWN),
    ) -> None:
        if abs(pi.impedance) < ZERO_IMPEDANCE_PU:
            if abs(pi.ratio - 1) < ZERO_IMPEDANCE_PU and not (pi.shift_deg or pi.tap_changers):
                self._jumper(name, ends, closed, pi)
                return
            pi = replace(pi, impedance=1j * MIN_REACTANCE_PU)
            self.note(f"Ratios with no impedance get a reactance of {MIN_REACTANCE_PU:g} pu", name)
        if ends[0] == ends[1]:
            ends = ends[0], self.node_behind_switch(f"{name}-loop", ends[1], True)
        fields = pi.fields() | {"from_node": ends[0], "to_node": ends[1]}
        fields |= {"from_closed": closed[0], "to_closed": closed[1]}
        self._add("branches", name, kind="transformer", **fields)
        self._solved_flows.append(solved)

    def shunt(
        self,
        name: str,
        node: int,
        admittance: complex,
        closed: bool,
        steps_mvar: Iterable[float] = (),
        first_step: int | None = 0,
    ) -> None:
        """`steps_mvar` are its susceptances. With no `first_step` it takes any value between."""
        fields: dict[str, Any] = {"g_mw": admittance.real, "b_mvar": admittance.imag}
        if len(set(steps := [float(b) for b in steps_mvar])) > 1:
            if first_step is None or len(steps) > MAX_POSITIONS:
                steps.append(admittance.imag)
                fields["b_range_mvar"] = {"min": min(steps), "max": max(steps)}
            else:
                fields["step_table"] = {"first_step": first_step, "b_mvar": steps}
        self._add("shunts", name, node=node, closed=closed, **fields)

    def load(
        self, name: str, node: int, power: complex, connected: bool, solved: complex = UNKNOWN
    ) -> None:
        node = node if connected else self.node_behind_switch(f"{name}-switch", node, False)
        self._add("loads", name, node=node, p_mw=power.real, q_mvar=power.imag)
        self._solved_injections[node] -= solved if connected else 0

    def generator(
        self,
        name: str,
        node: int,
        power: complex,
        running: bool,
        vm_pu: float | None = None,
        q_range: Limits = (None, None),
        p_range: Limits = (None, None),
        solved: complex = UNKNOWN,
    ) -> None:
        output = {"p_mw": power.real, "q_mvar": power.imag, "vm_pu": vm_pu}
        keys = "q_min_mvar", "q_max_mvar", "p_min_mw", "p_max_mw"
        for key, limit in zip(keys, q_range + p_range, strict=True):
            if isinstance(limit, int | float) and abs(limit) < NO_LIMIT_MVA:
                output[key] = float(limit)
        self._add("generators", name, node=node, in_service=running, **output)
        self._solved_injections[node] += solved if running else 0

    def injection(
        self,
        category: str,
        name: str,
        node: int,
        power: complex,
        running: bool,
        solved: complex = UNKNOWN,
    ) -> None:
        """Add a terminal of equipment that is not modelled, as a generator with a note."""
        self.note(f"{category} are not modelled, so each terminal is a generator", name)
        self.generator(name, node, power, running, solved=solved)

    def network(self, path: Path, has_bus_numbers: bool = True) -> Network:
        document = {"format": FORMAT, "version": VERSION, "base_mva": self.base_mva}
        document |= {"buses": list(self.buses.values()), "substations": self._substations()}
        notes = [f"{remark}: {_listed(list(names))}." for remark, names in self._notes.items()]
        network = network_from_json(document | self._tables | {"notes": notes}, path)
        state = self._stored_state(len(network.nodes.name))
        origin = Origin(dict(self.records), dict(self.unneeded), state, has_bus_numbers)
        network = replace(network, origin=origin)
        return replace(network, notes=network.notes + mismatch_note(network))

    def _stored_state(self, nodes: int) -> StoredState | None:
        """A file whose angles are all the same was never solved."""
        voltage = np.array([self.solved_voltages.get(k + 1, UNKNOWN) for k in range(nodes)])
        if len(np.unique(np.angle(voltage[~np.isnan(voltage)]).round(12))) < 2:
            return None
        injection = np.array([self._solved_injections[k + 1] for k in range(nodes)])
        flow = np.array(self._solved_flows, complex).reshape(-1, 2)
        powers = (np.stack([s.real, s.imag], axis=-1) / self.base_mva for s in (injection, flow))
        return StoredState(voltage, *powers)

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


def phasor(vm_pu: float, va_deg: float) -> complex:
    """Files give a bus that is dead or unsolved no voltage, or zero."""
    is_solved = 0 < vm_pu < math.inf and math.isfinite(va_deg)
    return cmath.rect(vm_pu, math.radians(va_deg)) if is_solved else UNKNOWN


def components(nodes: Iterable[int], links: Iterable[Iterable[int]]) -> list[list[int]]:
    """The connected groups of nodes. Each is sorted, and they are ordered by their lowest node."""
    group = {node: [node] for node in nodes}
    for ends in links:
        small, large = sorted((group[end] for end in ends), key=len)
        if small is not large:
            large += small
            group.update(dict.fromkeys(small, large))
    return sorted(sorted(members) for node, members in group.items() if node == members[0])


def _listed(names: list[str]) -> str:
    more = len(names) - MAX_NAMES_IN_NOTE
    return ", ".join(names[:MAX_NAMES_IN_NOTE]) + (f" and {more:,} more" if more > 0 else "")
