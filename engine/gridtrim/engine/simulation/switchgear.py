"""Find the breakers whose opening switches equipment out, or splits a bus."""

import numpy as np

from gridtrim.engine.network.model import Network
from gridtrim.engine.runtime.arrays import Ints, grouped
from gridtrim.engine.simulation.switched_network import equipment_nodes
from gridtrim.engine.topology.graph import islands, spanning_forest

# Slots of the status vector that separate two parts when all are open. Closing any one joins them.
CutSet = tuple[int, ...]

# With fewer bays on one side, a split only switches that bay out.
LEAST_BAYS = 2
# Random trees in which a split is sought; a few find the coupler or the shortest way round a ring.
TREES_TRIED = 4


class Switchgear:
    """The sections of each bus, and the closed breakers between them.

    A section is a group of nodes that closed disconnectors join. The network's buses must be those
    that its closed switches make.
    """

    def __init__(self, network: Network) -> None:
        switches, bus = network.switches, network.nodes.bus
        self._network, self._first_slot = network, network.branches.closed.size
        self._section = islands(len(bus), switches.nodes[switches.closed & ~switches.is_breaker])
        self._links = self._section[switches.nodes]
        closed = switches.closed & switches.is_breaker
        self.breakers: Ints = self._first_slot + np.flatnonzero(closed)  # slots of the closed ones
        owner = np.where(closed, bus[switches.nodes[:, 0]], -1)
        self._start, self._by_bus = grouped(owner, len(network.buses.id))
        self._bays = np.bincount(self._section[equipment_nodes(network)], minlength=len(bus))
        through = network.branches.nodes[network.branches.closed.all(axis=1)]
        self._lines = np.bincount(self._section[through.ravel()], minlength=len(bus))

    def name(self, slot: int) -> str:
        return f"breaker {self._network.switches.name[slot - self._first_slot]}"

    def isolating(self, node: int) -> CutSet:
        """The breakers that switch out only the bay on this node. Empty if there are none."""
        section = self._section[node]
        slots, sections, links = self._within(int(self._network.nodes.bus[node]))
        beside = sections[links] == section
        if self._bays[section] != 1 or not beside.any():
            return ()
        part = islands(len(sections), links[~beside.any(axis=1)])
        others = np.unique(part[(self._bays[sections] > 0) & (sections != section)])
        if len(others) != 1:
            return ()
        return tuple(slots[beside.any(axis=1) & (part[links] == others[0]).any(axis=1)].tolist())

    def splitting(self, bus: int, rng: np.random.Generator) -> CutSet:
        """Few breakers that split the bus in two, each with a branch. Empty if none are found."""
        slots, sections, links = self._within(bus)
        cuts: list[CutSet] = []
        if self._bays[sections].sum() < 2 * LEAST_BAYS:
            return ()
        for _ in range(TREES_TRIED):
            tree = spanning_forest(len(sections), links, rng.permutation(len(links)))
            for gap in rng.permutation(np.flatnonzero(tree)):
                side = islands(len(sections), links[tree & (np.arange(len(links)) != gap)])
                bays, lines = (np.bincount(side, n[sections]) for n in (self._bays, self._lines))
                if bays.min() >= LEAST_BAYS and lines.min() > 0:
                    cuts.append(tuple(slots[side[links[:, 0]] != side[links[:, 1]]].tolist()))
        return min(cuts, key=len, default=())

    def _within(self, bus: int) -> tuple[Ints, Ints, Ints]:
        """The slots of the bus's closed breakers, its sections, and which two each one joins."""
        rows = self._by_bus[self._start[bus] : self._start[bus + 1]]
        sections, links = np.unique(self._links[rows], return_inverse=True)
        return self._first_slot + rows, sections, links.reshape(-1, 2)
