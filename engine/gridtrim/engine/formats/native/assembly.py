"""Turn a checked network file into the network's arrays."""

from collections.abc import Iterable, Sequence
from itertools import count
from typing import Any

import numpy as np

from gridtrim.engine.formats.native.steps import ranges, shunt_steps, tap_changers
from gridtrim.engine.network import model
from gridtrim.engine.runtime.arrays import Complexes, Floats, Ints, Mask
from gridtrim.schemas.network import Bus, NetworkFile, Node, Section, Transformer, Winding


class NodeIndex:
    """The rows of the nodes, by name and by number. Several nodes may share a name."""

    def __init__(self, nodes: Sequence[Node]) -> None:
        self._rows: dict[str | int, list[int]] = {}
        self._count = len(nodes)
        for row, node in enumerate(nodes):
            self._rows[row + 1] = [row]
            self._rows.setdefault(node.name, []).append(row)

    def add_unnamed(self) -> None:
        """Add a node that can be referred to only by its number."""
        self._rows[self._count + 1] = [self._count]
        self._count += 1

    def rows(self, key: str | int) -> list[int]:
        return self._rows.get(key, [])

    def column(self, items: Iterable[Any], field: str) -> Ints:
        return np.array([self._rows[getattr(item, field)][0] for item in items], np.int64)

    def ends(self, links: Sequence[Any]) -> Ints:
        return np.stack([self.column(links, "from_node"), self.column(links, "to_node")], axis=1)


def listed_nodes(file: NetworkFile) -> list[Node]:
    """The file's nodes, and then one for each bus that has none."""
    owners = {node.bus for node in file.nodes}
    return file.nodes + [Node(name=b.name, bus=b.id) for b in file.buses if b.id not in owners]


def assemble(file: NetworkFile, default_name: str) -> model.Network:
    buses, nodes, branches = list(file.buses), listed_nodes(file), list[Section](file.branches)
    index, base = NodeIndex(nodes), file.base_mva
    _add_stars(file, index, buses, nodes, branches)
    row_of = {bus.id: row for row, bus in enumerate(buses)}
    located = {s.name: s.location for s in file.substations if s.location}
    return model.Network(
        name=file.name or default_name,
        base_mva=base,
        buses=_buses(file, buses),
        nodes=model.Nodes(_names(nodes), np.array([row_of[n.bus] for n in nodes], np.int64)),
        switches=model.Switches(
            name=_names(file.switches),
            nodes=index.ends(file.switches),
            closed=_mask(file.switches, "closed"),
            is_breaker=np.array([switch.kind == "breaker" for switch in file.switches], bool),
        ),
        branches=_branches(branches, index, base),
        shunts=model.Shunts(
            name=_names(file.shunts),
            node=index.column(file.shunts, "node"),
            admittance=_complexes(file.shunts, "g_mw", "b_mvar") / base,
            closed=_mask(file.shunts, "closed"),
            b_range=ranges(file.shunts, "b_mvar", "b_range_mvar", "step_table") / base,
            steps=tuple(shunt_steps(file.shunts, base)),
        ),
        loads=model.Loads(
            name=_names(file.loads),
            node=index.column(file.loads, "node"),
            power=_complexes(file.loads, "p_mw", "q_mvar") / base,
        ),
        generators=model.Generators(
            name=_names(file.generators),
            node=index.column(file.generators, "node"),
            power=_complexes(file.generators, "p_mw", "q_mvar") / base,
            vm_pu=_floats(file.generators, "vm_pu"),
            in_service=_mask(file.generators, "in_service"),
            q_range=_limits(file.generators, "q_min_mvar", "q_max_mvar") / base,
            p_range=_limits(file.generators, "p_min_mw", "p_max_mw") / base,
        ),
        notes=tuple(file.notes),
        locations=model.Locations(
            substation=list(located),
            latitude=_floats(located.values(), "latitude"),
            longitude=_floats(located.values(), "longitude"),
        ),
    )


def _names(items: Iterable[Any]) -> list[str]:
    return [item.name for item in items]


def _floats(items: Iterable[Any], field: str) -> Floats:
    """None becomes NaN."""
    return np.array([getattr(item, field) for item in items], np.float64)


def _limits(items: Sequence[Any], least: str, most: str) -> Floats:
    return model.limit_range(_floats(items, least), _floats(items, most))


def _mask(items: Iterable[Any], field: str) -> Mask:
    return np.array([getattr(item, field) for item in items], bool)


def _complexes(items: Sequence[Any], real: str, imaginary: str) -> Complexes:
    return np.asarray(_floats(items, real) + 1j * _floats(items, imaginary), np.complex128)


def _add_stars(
    file: NetworkFile,
    index: NodeIndex,
    buses: list[Bus],
    nodes: list[Node],
    branches: list[Section],
) -> None:
    """Add the star equivalent of each three-winding transformer.

    The star bus is in its first winding's substation, and starts at the voltage behind that tap.
    """
    transformers, by_id = file.three_winding_transformers, {bus.id: bus for bus in buses}
    free_ids = count(max([*by_id, *(t.star_bus or 0 for t in transformers)]) + 1)
    for transformer in transformers:
        first, name = transformer.windings[0], transformer.name + model.STAR_SUFFIX
        outer = by_id[nodes[index.rows(first.node)[0]].bus]
        number = next(free_ids) if transformer.star_bus is None else transformer.star_bus
        own = {"id": number, "name": name, "reference": False, "in_service": True}
        own |= {"vm_min_pu": None, "vm_max_pu": None}
        start = {"vm_pu": outer.vm_pu / first.ratio, "va_deg": outer.va_deg - first.shift_deg}
        buses.append(outer.model_copy(update=own | start))
        nodes.append(Node.model_construct(name=name, bus=number))
        index.add_unnamed()
        for leg, winding in enumerate(transformer.windings, 1):
            branches.append(_leg(f"{transformer.name}-{leg}", winding, len(nodes)))


def _leg(name: str, winding: Winding, star: int) -> Transformer:
    return Transformer(
        name=name,
        kind="transformer",
        from_node=winding.node,
        to_node=star,
        g_from_pu=winding.g_pu,
        b_from_pu=winding.b_pu,
        from_closed=winding.closed,
        **winding.model_dump(exclude={"node", "g_pu", "b_pu", "closed"}),
    )


def _buses(file: NetworkFile, buses: list[Bus]) -> model.Buses:
    levels = {(s.name, v.name): v.base_kv for s in file.substations for v in s.voltage_levels}
    base_kv = [bus.base_kv or levels.get((bus.substation, bus.voltage_level)) for bus in buses]
    substation, level = [bus.substation for bus in buses], [bus.voltage_level for bus in buses]
    return model.Buses(
        id=np.array([bus.id for bus in buses], np.int64),
        name=_names(buses),
        base_kv=np.array(base_kv, np.float64),
        area=np.array([bus.area for bus in buses], np.int64),
        reference=_mask(buses, "reference"),
        in_service=_mask(buses, "in_service"),
        vm_pu=_floats(buses, "vm_pu"),
        va_rad=np.radians(_floats(buses, "va_deg")),
        substation=substation if any(substation) else [],
        voltage_level=level if any(level) else [],
        vm_range=_limits(buses, "vm_min_pu", "vm_max_pu"),
    )


def _branches(branches: list[Section], index: NodeIndex, base_mva: float) -> model.Branches:
    charging = [_complexes(branches, f"g_{end}_pu", f"b_{end}_pu") for end in ("from", "to")]
    return model.Branches(
        name=_names(branches),
        nodes=index.ends(branches),
        impedance=_complexes(branches, "r_pu", "x_pu"),
        charging=np.stack(charging, axis=1),
        ratio=np.array([getattr(branch, "ratio", 1.0) for branch in branches], np.float64),
        shift_rad=np.radians([getattr(branch, "shift_deg", 0.0) for branch in branches]),
        closed=np.stack([_mask(branches, "from_closed"), _mask(branches, "to_closed")], axis=1),
        rating_pu=_floats(branches, "rating_mva") / base_mva,
        ratio_range=ranges(branches, "ratio", "ratio_range", "ratio_table"),
        shift_range=np.radians(ranges(branches, "shift_deg", "shift_range_deg", "shift_table")),
        emergency_pu=_floats(branches, "emergency_rating_mva") / base_mva,
        tap_changers=tuple(tap_changers(branches)),
        switch_links=tuple(row for row, branch in enumerate(branches) if branch.switch_link),
    )
