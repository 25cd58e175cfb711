import numpy as np
import pytest
from numpy.testing import assert_array_equal

from engine.builders import case, network_of, random_ends
from gridtrim.engine.simulation.substations import expand
from gridtrim.engine.simulation.switchgear import Switchgear
from gridtrim.engine.topology.processor import file_statuses, process


def distances(links, source):
    hops = {source: 0}
    while reached := {
        far: hops[near] + 1
        for link in links
        for near, far in (link, link[::-1])
        if near in hops and far not in hops
    }:
        hops |= reached
    return hops


def cycle(topology, branch):
    return topology.cover.terminals[topology.cover.start[branch] : topology.cover.start[branch + 1]]


def sizes(name):
    topology = process(case(name), file_statuses(case(name)))
    return sorted(len(cycle(topology, owner)) for owner in topology.subsystems)


def substations(rng, buses=8):
    """Each bus is a ring of three nodes and three breakers."""
    rings = [(3 * b + k, 3 * b + (k + 1) % 3) for b in range(buses) for k in range(3)]
    return network_of(random_ends(rng, 3 * buses, 3 * buses), np.arange(3 * buses) // 3, rings)


def naive_buses(network, breakers):
    """The nodes that count with each node's bus, and whether it is attached to that."""
    home = network.nodes.bus.tolist()
    sections = [frozenset(distances(breakers, node)) for node in range(len(home))]
    equipment = [*network.branches.nodes.ravel(), *network.loads.node, *network.generators.node]
    buses, principal = {s for s in sections if sum(node in s for node in equipment) >= 2}, {}
    for bus in set(home):
        own = [section for node, section in enumerate(sections) if home[node] == bus]
        principal[bus] = next((section for section in own if section in buses), own[0])
    buses |= set(principal.values())
    owner = [s if s in buses else principal[home[node]] for node, s in enumerate(sections)]
    members = [{node for node, other in enumerate(owner) if other == mine} for mine in owner]
    return members, np.array([section in buses for section in sections])


def test_ieee_14_has_five_triangles_two_six_cycles_and_a_bridge():
    assert sizes("case14") == [1, 3, 3, 3, 3, 3, 6, 6]


@pytest.mark.parametrize(
    ("name", "bridges"), [("case14", 1), ("case_ieee30", 3), ("case57", 1), ("case118", 9)]
)
def test_bridges_of_the_ieee_networks(name, bridges):
    assert sizes(name).count(1) == bridges


@pytest.mark.parametrize("seed", range(20))
def test_buses_islands_bridges_and_cycles_equal_naive_graph_code(seed):
    rng = np.random.default_rng(seed)
    network = substations(rng)
    closed = rng.random(len(file_statuses(network))) < 0.8
    topology, ends = process(network, closed), network.branches.nodes
    at, breakers = topology.partition.bus_of_node, network.switches.nodes[closed[ends.size :]]
    members, attached = naive_buses(network, breakers.tolist())
    assert [set(np.flatnonzero(at == bus)) for bus in at] == members
    assert_array_equal(topology.sections.attached, attached)
    through = (closed[: ends.size].reshape(-1, 2) & attached[ends]).all(axis=1)
    links = {b: (u, v) for b, (u, v) in enumerate(at[ends].tolist()) if through[b] and u != v}
    for bus, island in enumerate(topology.island):
        assert set(np.flatnonzero(topology.island == island)) == set(distances(links.values(), bus))
    for branch, (u, v) in links.items():
        others, walk = [links[b] for b in links if b != branch], cycle(topology, branch)
        assert len(walk) == distances(others, u).get(v, 0) + 1
        assert branch in walk // 2 and set(walk // 2) <= set(links)
        if len(walk) > 1:
            assert_array_equal(
                topology.incidence.bus[walk ^ 1], np.roll(topology.incidence.bus[walk], -1)
            )
    distinct = {tuple(sorted(cycle(topology, branch) // 2)) for branch in links}
    listed = [tuple(sorted(cycle(topology, owner) // 2)) for owner in topology.subsystems]
    assert sorted(listed) == sorted(distinct)


def arrays(topology):
    labels = topology.partition.labels
    return (
        *topology.incidence, *topology.admittance, *topology.cover, topology.joined,
        topology.island,
        topology.subsystems, topology.partition.bus_of_node, labels.id, labels.parent, labels.name,
        topology.sections.section, topology.sections.attached, topology.ends, topology.shunts,
    )  # fmt: skip


@pytest.mark.parametrize("seed", range(12))
def test_tracked_equals_fresh_after_any_operations(seed):
    rng = np.random.default_rng(seed)
    network = substations(rng) if seed % 3 else case("case118")
    closed = file_statuses(network)
    tracked = process(network, closed)
    for _ in range(60):
        closed, count = closed.copy(), rng.integers(4)
        closed[rng.integers(len(closed), size=count)] = False
        closed[rng.permutation(np.flatnonzero(~closed))[: rng.integers(3)]] = True
        tracked = process(network, closed, tracked)
        for mine, fresh in zip(arrays(tracked), arrays(process(network, closed)), strict=True):
            assert_array_equal(mine, fresh)


@pytest.mark.parametrize("seed", range(4))
def test_tracked_equals_fresh_after_switchings_in_substations(seed):
    rng, network = np.random.default_rng(seed), expand(case("case118"), seed)
    closed, first = file_statuses(network), network.branches.closed.size
    tracked, home = process(network, closed), network.nodes.bus[network.switches.nodes[:, 0]]
    for _ in range(100):
        closed, own = closed.copy(), np.flatnonzero(home == rng.choice(home))
        closed[first + rng.choice(own, rng.integers(1, 5))] ^= True
        tracked = process(network, closed, tracked)
        for mine, fresh in zip(arrays(tracked), arrays(process(network, closed)), strict=True):
            assert_array_equal(mine, fresh)
    assert (tracked.partition.labels.parent >= 0).any()


def opening(topology, slots):
    return topology.closed & ~np.isin(np.arange(len(topology.closed)), slots)


def bus_ids(topology):
    return topology.partition.labels.id[topology.partition.bus_of_node]


@pytest.mark.parametrize("seed", range(3))
def test_ids_are_stable_through_splits_and_merges(seed):
    rng, network = np.random.default_rng(seed), expand(case("case118"), seed)
    whole, gear = process(network, file_statuses(network)), Switchgear(network)
    cuts = {bus: cut for bus in range(118) if (cut := gear.splitting(bus, rng))}
    together = process(network, opening(whole, sum(cuts.values(), ())), whole)
    assert len(cuts) > 10 and len(set(bus_ids(together))) == 118 + len(cuts)
    for bus, cut in cuts.items():
        split, own = process(network, opening(whole, cut), whole), network.nodes.bus == bus
        labels = split.partition.labels
        assert sorted(labels.id[labels.parent < 0]) == list(range(1, 119))
        assert labels.parent[labels.id > 118].tolist() == [bus + 1]
        assert_array_equal(bus_ids(split), np.where(own, bus_ids(together), bus_ids(whole)))
        assert_array_equal(bus_ids(process(network, whole.closed, split)), bus_ids(whole))


def test_opening_a_line_s_breakers_keeps_the_buses():
    network = expand(case("case118"))
    whole, gear = process(network, file_statuses(network)), Switchgear(network)
    cuts = {end: gear.isolating(node) for end, node in enumerate(network.branches.nodes.ravel())}
    kept = 0
    for end, cut in cuts.items():
        opened = process(network, opening(whole, cut), whole)
        if np.flatnonzero(~opened.ends).tolist() == [end]:
            assert opened.partition is whole.partition and opened.incidence is whole.incidence
            kept += 1
    assert kept > 0.9 * len(cuts)


def test_no_change_is_no_work():
    network = case("case14")
    topology = process(network, file_statuses(network))
    assert process(network, file_statuses(network), topology) is topology


def test_a_breaker_that_splits_nothing_keeps_the_buses_and_a_second_splits_one_off():
    network = substations(np.random.default_rng(0))
    whole, first = process(network, file_statuses(network)), network.branches.closed.size
    slots = np.arange(len(whole.closed))
    ring_open = process(network, slots != first + 3, whole)
    assert ring_open.partition is whole.partition
    labels = process(network, ~np.isin(slots, (first + 3, first + 4)), ring_open).partition.labels
    (new,) = np.flatnonzero(labels.parent >= 0)
    assert labels.parent[new] == 2 and labels.id[new] > 8
    assert np.delete(labels.id, new).tolist() == list(range(1, 9))


def test_a_local_change_redoes_few_cycles():
    network = case("case1354pegase")
    whole, redone = process(network, file_statuses(network)), []
    for branch in np.random.default_rng(0).choice(len(whole.joined), 30):
        opened = process(network, np.arange(len(whole.closed)) // 2 != branch, whole)
        redone += [opened.redone, process(network, whole.closed, opened).redone]
    assert whole.redone > 1400
    assert np.median(redone) <= 10 and max(redone) < whole.redone / 10
