"""Derive buses from nodes and switch statuses.

Closed switches join nodes into sections. A section is a bus if it joins two pieces of equipment,
or is all that is left of a bus of the file. Any other is a stub: a line behind its open breaker,
a spare busbar. Its nodes count with their file's bus, but are not attached, so that opening a
breaker changes no bus and no sparsity.
"""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from gridtrim.engine.network.model import Network
from gridtrim.engine.runtime.arrays import Floats, Ints, Mask
from gridtrim.engine.runtime.wording import MOST_NAMED, listed


@dataclass(frozen=True)
class BusLabels:
    """The derived buses. The same object serves every frame until a bus splits or merges."""

    id: Ints
    name: list[str]
    parent: Ints  # the id of the bus that it split off, else -1
    area: Ints  # 0 where the network gives none
    base_kv: Floats
    substation: list[str]  # or empty: the network has none

    def named(self, buses: Ints) -> str:
        """These buses in a sentence: by name, with the station where the name does not say it."""
        ordered = buses[np.unique(self.id[buses], return_index=True)[1]].tolist()
        names = [self.name[bus] for bus in ordered[: MOST_NAMED + 1]]
        if all(name[:1].isdigit() for name in names):
            return listed([*names, *ordered[len(names) :]], "bus", "buses")
        for k, bus in enumerate(ordered[: len(names)] if self.substation else ()):
            if self.substation[bus] not in names[k]:
                names[k] += f" in {self.substation[bus]}"
        return listed([*names, *ordered[len(names) :]])


@dataclass(frozen=True)
class Partition:
    """Which nodes count with which bus. A bus is known by its key: the lowest of its nodes."""

    keys: Ints
    key_of_node: Ints
    bus_of_node: Ints
    home: Ints  # each bus's row in the network's own table of buses
    labels: BusLabels


@dataclass(frozen=True)
class Sections:
    """Of each node."""

    section: Ints  # the lowest node that closed switches join it to
    attached: Mask
    key: Ints  # of its bus


def _lowest_joined(nodes: Ints, links: Ints) -> Ints:
    """For each of these ascending nodes, the lowest one that the links join it to."""
    ends = np.searchsorted(nodes, links)
    graph = sp.coo_array((np.ones(len(ends)), (ends[:, 0], ends[:, 1])), shape=(len(nodes),) * 2)
    label = connected_components(graph, directed=False)[1]
    return nodes[np.unique(label, return_index=True)[1]][label]


def _lowest(keys: Ints, nodes: Ints, size: int, default: int) -> Ints:
    """The lowest of these ascending nodes with each key."""
    lowest = np.full(size, default)
    np.minimum.at(lowest, keys, nodes)
    return lowest


def _sections(network: Network, section: Ints) -> Sections:
    count, home, nodes = len(section), network.nodes.bus, np.arange(len(section))
    equipment = np.concatenate(
        [
            network.branches.nodes.ravel(),
            network.shunts.node,
            network.generators.node,
            network.loads.node,
        ]
    )
    is_bus = np.bincount(section[equipment], minlength=count) >= 2
    rank = _lowest(home, nodes + count * ~is_bus[section], len(network.buses.id), 2 * count)
    principal = section[rank % count]
    is_bus[principal] = True
    nominal = np.where(is_bus[section], section, principal[home])
    return Sections(section, is_bus[section], _lowest(nominal, nodes, count, count)[nominal])


def find_sections(network: Network, closed: Mask) -> Sections:
    nodes = np.arange(len(network.nodes.bus))
    return _sections(network, _lowest_joined(nodes, network.switches.nodes[closed]))


def update_sections(network: Network, old: Sections, closed: Mask, changed: Ints) -> Sections:
    """Regroup only the sections that the changed switches touch."""
    links, section = network.switches.nodes, old.section.copy()
    touched = np.isin(section, section[links[changed]])
    nodes = np.flatnonzero(touched)
    section[nodes] = _lowest_joined(nodes, links[closed & touched[links[:, 0]]])
    return _sections(network, section)


def partition_of(network: Network, key_of_node: Ints) -> Partition:
    buses, nodes = network.buses, network.nodes
    keys, bus_of_node = np.unique(key_of_node, return_inverse=True)
    first_nodes = np.unique(nodes.bus, return_index=True)[1]
    holder, owner = np.unique(bus_of_node[first_nodes], return_index=True)
    home, split = nodes.bus[keys], np.ones(len(keys), bool)
    home[holder], split[holder] = owner, False
    names: list[str] = np.array(buses.name, object)[home].tolist()
    for bus in np.flatnonzero(split):
        names[bus] += f"/{nodes.name[keys[bus]]}"
    labels = BusLabels(
        id=np.where(split, buses.id.max() + 1 + keys, buses.id[home]),
        name=names,
        parent=np.where(split, buses.id[home], -1),
        area=buses.area[home],
        base_kv=buses.base_kv[home],
        substation=np.array(buses.substation, object)[home].tolist() if buses.substation else [],
    )
    return Partition(keys, key_of_node, bus_of_node, home, labels)
