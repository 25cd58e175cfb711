"""The topology processor, in the tracking mode of Monticelli (2000), section III.B."""

from dataclasses import dataclass

import numpy as np

from gridtrim.engine.network.equations import (
    Admittance,
    Incidence,
    build_admittance,
    build_incidence,
)
from gridtrim.engine.network.model import Network
from gridtrim.engine.runtime.arrays import Ints, Mask, same
from gridtrim.engine.topology.buses import (
    Partition,
    Sections,
    find_sections,
    partition_of,
    update_sections,
)
from gridtrim.engine.topology.cycles import (
    CycleCover,
    cover_cycles,
    distinct_cycles,
    hops_from,
    islands_and_bridges,
    touched_cycles,
)


@dataclass(frozen=True)
class Topology:
    """The buses, islands, admittances and subsystems of one set of statuses."""

    closed: Mask  # the status vector: every branch terminal, then the switches, then the shunts
    sections: Sections
    ends: Mask  # (branches, 2): closed, and attached to a bus
    shunts: Mask  # likewise
    partition: Partition
    incidence: Incidence
    admittance: Admittance
    joined: Mask  # branches that join two buses
    island: Ints  # the electrical island of each bus
    cover: CycleCover
    subsystems: Ints  # each is known by the branch whose cycle, or bridge, it is
    redone: int  # how many branches' cycles had to be found to make this topology

    def near(self, buses: Ints, hops: int) -> Mask:
        """The buses within so many branches, open or closed, of these."""
        return hops_from(self.incidence, np.ones(len(self.joined), bool), buses, hops) <= hops


def file_statuses(network: Network) -> Mask:
    parts = network.branches.closed.ravel(), network.switches.closed, network.shunts.closed
    return np.concatenate(parts)


def split_statuses(network: Network, closed: Mask) -> tuple[Mask, Mask, Mask]:
    """A status vector as branch ends (branches, 2), switches and shunts."""
    terminals, switches = network.branches.closed.size, len(network.switches.closed)
    ends = closed[:terminals].reshape(-1, 2)
    return ends, closed[terminals : terminals + switches], closed[terminals + switches :]


def connections(
    network: Network, closed: Mask, old: Topology | None
) -> tuple[Sections, Mask, Mask]:
    """The sections, and the branch ends and shunts that are connected to a bus."""
    ends, switches, shunts = split_statuses(network, closed)
    if old is None:
        sections = find_sections(network, switches)
    elif len(changed := np.flatnonzero(switches != split_statuses(network, old.closed)[1])):
        sections = update_sections(network, old.sections, switches, changed)
    else:
        sections = old.sections
    attached = sections.attached
    return sections, ends & attached[network.branches.nodes], shunts & attached[network.shunts.node]


def process(network: Network, closed: Mask, old: Topology | None = None) -> Topology:
    """The topology of these statuses. Whatever of `old` they leave untouched is kept."""
    if old is not None and same(closed, old.closed):
        return old
    sections, ends, shunts = connections(network, closed, old)
    if old is not None and np.array_equal(sections.key, old.sections.key):
        partition, incidence = old.partition, old.incidence
    else:
        partition = partition_of(network, sections.key)
        incidence = build_incidence(network, partition.bus_of_node)
    joined = ends[:, 0] & ends[:, 1] & (incidence.bus[0::2] != incidence.bus[1::2])
    island, bridge = islands_and_bridges(incidence, joined)
    if old is None:
        cover = CycleCover(np.zeros(len(joined) + 1, np.int64), np.zeros(0, np.int64))
        stale = joined
    else:
        cover, kept = old.cover, joined & old.joined
        if partition is not old.partition:
            moved = partition.key_of_node != old.partition.key_of_node
            kept &= ~moved[network.branches.nodes].any(axis=1)
        come = np.flatnonzero(joined & ~kept)
        stale = touched_cycles(incidence, joined, cover, old.joined & ~kept, come)
    cover = cover_cycles(incidence, joined, bridge, cover, stale)
    admittance = build_admittance(network, partition.bus_of_node, ends, shunts)
    redone = np.count_nonzero(stale & joined & ~bridge)
    subsystems = distinct_cycles(cover)
    return Topology(
        closed, sections, ends, shunts, partition, incidence,
        admittance, joined, island, cover, subsystems, int(redone),
    )  # fmt: skip
