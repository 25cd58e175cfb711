"""Give the meters on switches something to measure, since a switch has no impedance.

The meters of a bay's breaker are those of its line, load or generator. Any other metered switch
gets a link in series: a branch so short that it only carries the flow (Monticelli and Garcia 1991
make that flow a state, to the same end).
"""

from collections import Counter, defaultdict
from dataclasses import replace

import numpy as np

from gridtrim.engine.measurements.points import Kind, Points, Target
from gridtrim.engine.network.model import Branches, Network, Nodes
from gridtrim.engine.runtime.arrays import Floats, Ints, Mask
from gridtrim.engine.topology.cycles import islands_and_bridges
from gridtrim.engine.topology.processor import Topology

LINK_SHARE = 1e-3  # of the usual impedance at its voltage: no meter can see the drop across it
USUAL_IMPEDANCE_PU = 0.05
_OF_LOAD = {Kind.P_FLOW: Kind.P_LOAD, Kind.Q_FLOW: Kind.Q_LOAD}
_OF_GENERATOR = {Kind.P_FLOW: Kind.P_GEN, Kind.Q_FLOW: Kind.Q_GEN}
_UNSIGNED = (Kind.IM, Kind.SM)
Equipment = tuple[Target, int, int]  # its table, its row, and a branch's end or else -1


def on_switches(points: Points) -> Ints:
    return np.flatnonzero((points.target == Target.SWITCH) & points.analog)


class _Bays:
    """The equipment and the switches at each node."""

    def __init__(self, network: Network) -> None:
        self._ends: list[list[int]] = network.switches.nodes.tolist()
        self._switches: dict[int, list[int]] = defaultdict(list)
        self._equipment: dict[int, list[Equipment]] = defaultdict(list)
        for switch, ends in enumerate(self._ends):
            for node in ends:
                self._switches[node].append(switch)
        for terminal, node in enumerate(network.branches.nodes.ravel().tolist()):
            self._equipment[node].append((Target.BRANCH, terminal // 2, terminal % 2))
        tables = network.shunts.node, network.generators.node, network.loads.node
        for target, table in zip(
            (Target.SHUNT, Target.GENERATOR, Target.LOAD), tables, strict=True
        ):
            for row, node in enumerate(table.tolist()):
                self._equipment[node].append((target, row, -1))

    def alone_beyond(self, switch: int, end: int) -> Equipment | None:
        """The only equipment that this end of the switch leads to, if it has no other way in."""
        start, found = self._ends[switch][end], list[Equipment]()
        seen, queue = {start}, [start]
        while queue and len(found) < 2:
            found += self._equipment[node := queue.pop()]
            beyond = {
                k for each in self._switches[node] if each != switch for k in self._ends[each]
            }
            queue += beyond - seen
            seen |= beyond
        return found[0] if len(found) == 1 and self._ends[switch][1 - end] not in seen else None

    def same_point(self, kind: Kind, switch: int, end: int) -> tuple[Kind, Equipment] | None:
        """A point on equipment that reads the same, with the same sign."""
        ahead, behind = self.alone_beyond(switch, 1 - end), self.alone_beyond(switch, end)
        if ahead and ahead[0] == Target.BRANCH:
            return kind, ahead
        if behind and behind[0] == Target.BRANCH and kind in _UNSIGNED:
            return kind, behind
        if ahead and ahead[0] == Target.LOAD and kind in _OF_LOAD:
            return _OF_LOAD[kind], ahead
        if behind and behind[0] == Target.GENERATOR and kind in _OF_GENERATOR:
            return _OF_GENERATOR[kind], behind
        return None


def with_switch_flows(network: Network, points: Points) -> tuple[Network, Points]:
    """The same model with no meter on a switch. Every element keeps its id."""
    if not len(rows := on_switches(points)):
        return network, points
    bays, links = _Bays(network), dict[int, int]()
    kind, target, element, end = (
        c.copy() for c in (points.kind, points.target, points.element, points.end)
    )
    for row in rows.tolist():
        switch = int(element[row])
        if same := bays.same_point(Kind(kind[row]), switch, int(end[row])):
            kind[row], (target[row], element[row], end[row]) = same
        else:
            link = links.setdefault(switch, len(network.branches.name) + len(links))
            target[row], element[row] = Target.BRANCH, link
    moved = replace(points, kind=kind, target=target, element=element, end=end)
    return (_with_links(network, np.array(list(links))) if links else network), moved


def _with_links(network: Network, switches: Ints) -> Network:
    """Each of these switches now ends on a new node, from which its link leads on."""
    nodes, old, count = network.nodes, network.branches, len(switches)
    names = [network.switches.name[k] for k in switches.tolist()]
    uses, ends = Counter(old.name), network.switches.nodes.copy()
    inner, bus = len(nodes.name) + np.arange(count), nodes.bus[ends[switches, 0]]
    link_nodes = np.c_[inner, ends[switches, 1]]
    ends[switches, 1] = inner

    def unlisted(column: Floats) -> Floats:
        return np.r_[column, np.full((count, *column.shape[1:]), np.nan)] if len(column) else column

    branches = Branches(
        name=old.name + [f"{name}-link" if uses[name] else name for name in names],
        nodes=np.r_[old.nodes, link_nodes],
        impedance=np.r_[old.impedance, 1j * LINK_SHARE * _usual_impedances(network, bus)],
        charging=np.r_[old.charging, np.zeros((count, 2))],
        ratio=np.r_[old.ratio, np.ones(count)],
        shift_rad=np.r_[old.shift_rad, np.zeros(count)],
        closed=np.r_[old.closed, np.ones((count, 2), bool)],
        rating_pu=np.r_[old.rating_pu, np.full(count, np.nan)],
        ratio_range=unlisted(old.ratio_range),
        shift_range=unlisted(old.shift_range),
        emergency_pu=unlisted(old.emergency_pu),
        tap_changers=old.tap_changers,
        switch_links=(*old.switch_links, *range(len(old.name), len(old.name) + count)),
    )
    return replace(
        network,
        nodes=Nodes(nodes.name + [f"{name}-link" for name in names], np.r_[nodes.bus, bus]),
        switches=replace(network.switches, nodes=ends),
        branches=branches,
        origin=replace(network.origin, state=None),
    )


def _usual_impedances(network: Network, buses: Ints) -> Floats:
    """The median of the branches that reach each bus's voltage."""
    kv, size = np.nan_to_num(network.buses.base_kv), abs(network.branches.impedance)
    at_ends, usual = (
        kv[network.nodes.bus[network.branches.nodes]],
        np.full(len(buses), USUAL_IMPEDANCE_PU),
    )
    for level in np.unique(kv[buses]):
        if (chosen := (at_ends == level).any(axis=1)).any():
            usual[kv[buses] == level] = np.median(size[chosen])
    return usual


def looped_links(network: Network, topology: Topology) -> Mask:
    """Of each branch: a link in a closed loop of switches, where the flow may split any way."""
    is_link = np.zeros(len(topology.joined), bool)
    is_link[list(network.branches.switch_links)] = True
    bridge = islands_and_bridges(topology.incidence, is_link & topology.joined)[1]
    return np.asarray(is_link & topology.ends.all(axis=1) & ~bridge)
