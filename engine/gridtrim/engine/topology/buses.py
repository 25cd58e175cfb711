"""Derive buses from nodes and switch statuses."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from gridtrim.engine.arrays import Ints, Mask
from gridtrim.engine.estimate import BusLabels
from gridtrim.engine.network.model import Network


@dataclass(frozen=True)
class Partition:
    """Which nodes form a bus. A bus is known by its key: the lowest of its nodes."""

    keys: Ints
    key_of_node: Ints
    bus_of_node: Ints
    home: Ints  # each bus's row in the network's own table of buses
    labels: BusLabels


def _keys(nodes: Ints, links: Ints) -> Ints:
    """For each of these ascending nodes, the lowest one that the links join it to."""
    ends = np.searchsorted(nodes, links)
    graph = sp.coo_array((np.ones(len(ends)), (ends[:, 0], ends[:, 1])), shape=(len(nodes),) * 2)
    label = connected_components(graph, directed=False)[1]
    return nodes[np.unique(label, return_index=True)[1]][label]


def _partition(network: Network, key_of_node: Ints) -> Partition:
    buses, nodes = network.buses, network.nodes
    keys, bus_of_node = np.unique(key_of_node, return_inverse=True)
    first_nodes = np.unique(nodes.bus, return_index=True)[1]
    holder, owner = np.unique(bus_of_node[first_nodes], return_index=True)
    home, split = nodes.bus[keys], np.ones(len(keys), bool)
    home[holder], split[holder] = owner, False
    names = [buses.name[row] for row in home.tolist()]
    for bus in np.flatnonzero(split):
        names[bus] += f"/{nodes.name[keys[bus]]}"
    labels = BusLabels(
        id=np.where(split, buses.id.max() + 1 + keys, buses.id[home]),
        name=names,
        parent=np.where(split, buses.id[home], -1),
        area=buses.area[home],
        base_kv=buses.base_kv[home],
    )
    return Partition(keys, key_of_node, bus_of_node, home, labels)


def derive_buses(network: Network, closed: Mask) -> Partition:
    nodes = np.arange(len(network.nodes.bus))
    return _partition(network, _keys(nodes, network.switches.nodes[closed]))


def update_buses(network: Network, old: Partition, closed: Mask, changed: Ints) -> Partition:
    """Regroup only the buses that the changed switches touch. Gives `old` if they stay the same."""
    links = network.switches.nodes
    touched = np.isin(old.key_of_node, old.key_of_node[links[changed]])
    nodes = np.flatnonzero(touched)
    keys = old.key_of_node.copy()
    keys[nodes] = _keys(nodes, links[closed & touched[links[:, 0]]])
    return old if np.array_equal(keys, old.key_of_node) else _partition(network, keys)
