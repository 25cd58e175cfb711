"""Expand a bus-branch case into substations with breakers and disconnectors."""

from collections import Counter
from dataclasses import replace

import numpy as np

from gridtrim.engine.network.model import Network, Nodes, Switches
from gridtrim.engine.runtime.arrays import Ints, grouped
from gridtrim.engine.simulation import layouts
from gridtrim.engine.simulation.switched_network import equipment_nodes
from gridtrim.engine.topology.graph import first_of_each, islands
from gridtrim.schemas.errors import InputError

# From this voltage up, a station is built to keep its circuits when a busbar fails.
BULK_KV = 200.0
# Below this voltage a second busbar is seldom worth its price.
DISTRIBUTION_KV = 50.0
# A ring needs three corners, and beyond six an open one leaves too much on a single path.
RING_BAYS = range(3, 7)
# Two diameters, or two bays on each busbar.
TWO_BUSBAR_BAYS = 4


def expand(network: Network, seed: int = 0) -> Network:
    """With its normal statuses the result is electrically the same, with the same buses."""
    if network.switches.name:
        raise InputError(f"{network.name} already has switches; simulate it as it is")
    if seed < 0:
        raise InputError(f"the seed is {seed}; use a whole number from 0")
    yard, labels = layouts.Switchyard(np.random.default_rng(seed)), _bay_labels(network)
    start, bays = grouped(network.nodes.bus[equipment_nodes(network)], len(network.buses.id))
    node_of_bay, node_bus = np.zeros(len(labels), np.int64), list[int]()
    for bus, number in enumerate(network.buses.id.tolist()):
        own = yard.rng.permutation(bays[start[bus] : start[bus + 1]])
        layout = _layout(len(own), float(network.buses.base_kv[bus]), yard.rng)
        node_of_bay[own] = layout(yard, f"B{number}", [f"B{number}.{labels[bay]}" for bay in own])
        node_bus += [bus] * (len(yard.node_names) - len(node_bus))
    table = np.array(yard.switches, np.int64).reshape(-1, 4)
    substation, voltage_level = _names(network)
    return replace(
        _reconnected(network, node_of_bay),
        buses=replace(network.buses, substation=substation, voltage_level=voltage_level),
        nodes=Nodes(yard.node_names, np.array(node_bus, np.int64)),
        switches=Switches(yard.switch_names, table[:, :2].copy(), table[:, 2] > 0, table[:, 3] > 0),
    )


def _layout(bays: int, kv: float, rng: np.random.Generator) -> layouts.BusLayout:
    """A bus of unknown voltage is built as one between distribution and bulk."""
    choices: list[layouts.BusLayout] = []
    if bays in RING_BAYS and not kv < DISTRIBUTION_KV:
        choices.append(layouts.ring)
    if bays >= TWO_BUSBAR_BAYS:
        choices.append(layouts.breaker_and_a_half if kv >= BULK_KV else layouts.double_bus)
    if bays > RING_BAYS[-1] and not kv < DISTRIBUTION_KV:
        choices.append(layouts.breaker_and_a_half)
    if not choices or (bays < TWO_BUSBAR_BAYS and not kv >= BULK_KV):
        choices.append(layouts.single_bus)
    return choices[rng.integers(len(choices))]


def _bay_labels(network: Network) -> list[str]:
    """In the order of `equipment_nodes`."""
    labels = [f"L{row + 1}{end}" for row in range(len(network.branches.name)) for end in "ft"]
    tables = (("G", network.generators), ("LD", network.loads), ("SH", network.shunts))
    return labels + [f"{tag}{row + 1}" for tag, table in tables for row in range(len(table.name))]


def _reconnected(network: Network, node_of_bay: Ints) -> Network:
    sizes = network.branches.nodes.size, len(network.generators.name), len(network.loads.name)
    ends, generators, loads, shunts = np.split(node_of_bay, np.cumsum(sizes))
    return replace(
        network,
        branches=replace(network.branches, nodes=ends.reshape(-1, 2)),
        generators=replace(network.generators, node=generators),
        loads=replace(network.loads, node=loads),
        shunts=replace(network.shunts, node=shunts),
    )


def _names(network: Network) -> tuple[list[str], list[str]]:
    """Buses that transformers join share a substation, named after its highest voltage's bus."""
    buses, branches = network.buses, network.branches
    ends, kv = network.nodes.bus[branches.nodes], np.nan_to_num(buses.base_kv)
    transformer = (kv[ends[:, 0]] != kv[ends[:, 1]]) | (branches.ratio != 1)
    station = islands(len(kv), ends[transformer | (branches.shift_rad != 0)])
    heads = first_of_each(station, np.argsort(-kv, kind="stable")).tolist()
    words = [" ".join(buses.name[head].split()) for head in heads]
    uses = Counter(words)
    names = [
        word if uses[word] == 1 and word and not word.isdigit() else f"S{buses.id[head]}"
        for word, head in zip(words, heads, strict=True)
    ]
    substation = buses.substation or [names[row] for row in station.tolist()]
    levels = [
        f"{name} {level:g} kV" if level else f"{name} bus {number}"
        for name, level, number in zip(substation, kv.tolist(), buses.id.tolist(), strict=True)
    ]
    return substation, buses.voltage_level or levels
