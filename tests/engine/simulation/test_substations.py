import math

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from gridtrim.engine.formats.networks import load_network
from gridtrim.engine.measurements.frame import Quality
from gridtrim.engine.measurements.points import Kind, Target
from gridtrim.engine.powerflow.newton import solve_case
from gridtrim.engine.simulation.simulator import FAULTS, Simulator
from gridtrim.engine.simulation.substations import expand
from gridtrim.engine.simulation.switched_network import equipment_nodes, with_statuses
from gridtrim.schemas.errors import InputError

IEEE118 = expand(load_network("case118"))
TERMINALS = IEEE118.branches.closed.size


def buses_with_several_bays(statuses):
    bus = with_statuses(IEEE118, statuses).nodes.bus
    return (np.bincount(bus[equipment_nodes(IEEE118)]) > 1).sum()


@pytest.mark.parametrize("case", ["example", "case14", "case33bw", "case118"])
def test_an_expanded_case_is_electrically_the_original(case):
    original = load_network(case)
    network = expand(original, seed=1)
    normal = with_statuses(network, Simulator(network).scan().true_statuses)
    assert_array_equal(normal.nodes.bus, network.nodes.bus)
    assert_array_equal(normal.buses.id, original.buses.id)
    assert_allclose(solve_case(normal).state, solve_case(original).state, atol=1e-12)
    assert np.bincount(equipment_nodes(network)).max() == 1
    for names in (network.nodes.name, network.switches.name):
        assert len(set(names)) == len(names)


def test_every_layout_is_used_and_some_breakers_are_normally_open():
    switches, buses = IEEE118.switches, IEEE118.buses
    for part in (".coupler.CB", ".ring1.CB", ".D1.2.CB"):
        assert any(name.endswith(part) for name in switches.name)
    assert (switches.is_breaker & ~switches.closed).sum() >= 10
    first = np.unique(IEEE118.nodes.bus, return_index=True)[1]
    assert [IEEE118.nodes.name[node] for node in first] == [f"B{bus}.BB1" for bus in buses.id]
    assert buses.substation[4] == buses.substation[7] != buses.substation[5]
    assert buses.voltage_level[7].endswith(" 345 kV")
    with pytest.raises(InputError, match="already has switches"):
        expand(IEEE118)


def test_points_sit_on_equipment_and_balance_every_bus():
    simulator = Simulator(IEEE118, "full", noise=0)
    points, scan = simulator.points, simulator.scan()
    assert len(set(points.name)) == len(points.name)
    assert set(points.rtu_names) == set(IEEE118.buses.substation)
    assert points.target[~points.analog].tolist() == [Target.SWITCH] * len(IEEE118.switches.name)
    assert all(".BB" in IEEE118.nodes.name[n] for n in points.element[points.kind == Kind.VM])
    sign = (points.kind == Kind.P_GEN) * 1.0 - np.isin(points.kind, (Kind.P_LOAD, Kind.P_FLOW))
    assert_allclose(np.bincount(points.rtu, sign * scan.exact), 0, atol=1e-6)


@pytest.mark.parametrize("plan", ["typical", "lean"])
def test_every_fault_is_told_truly_and_leaves_every_bus_live(plan):
    simulator = Simulator(IEEE118, plan, noise=0)
    points = simulator.points
    switch = TERMINALS + points.element[~points.analog]
    for name in FAULTS:
        planted, scan = simulator.plant(name), simulator.scan()
        assert_array_equal(scan.frame.values[~points.analog], scan.reported_statuses[switch])
        assert_array_equal(scan.exact[~points.analog], scan.true_statuses[switch])
        wrong = np.flatnonzero(scan.true_statuses != scan.reported_statuses).tolist()
        assert [status.slot for status in planted.wrong_statuses] == wrong
        assert bool(wrong) == ("false" in name or name in ("open_end", "unknown_status"))
        assert {slot - TERMINALS + 1 for slot in wrong} <= set(planted.switches)
        assert (
            np.abs(scan.frame.values - scan.exact)[~np.isin(points.name, planted.points)].max()
            < 1e-6
        )
        assert scan.vm_pu.min() > 0.85


@pytest.mark.parametrize(
    ("name", "true", "reported"),
    [("bus_split", 119, 119), ("false_merge", 119, 118), ("false_split", 118, 119)],
)
def test_splits(name, true, reported):
    simulator = Simulator(IEEE118)
    for _ in range(5):
        simulator.plant(name)
        scan = simulator.scan()
        assert buses_with_several_bays(scan.true_statuses) == true
        assert buses_with_several_bays(scan.reported_statuses) == reported


def test_an_effect_is_the_change_of_the_metered_flows():
    simulator = Simulator(IEEE118, scan_s=1e-9)
    points, before = simulator.points, simulator.scan()
    (status,) = simulator.plant("open_end").wrong_statuses
    change = np.abs(simulator.scan().exact - before.exact) / points.sigma
    assert status.effect == pytest.approx(change[points.end >= 0].max(), rel=1e-3)
    assert simulator.plant("false_island").wrong_statuses[0].effect == math.inf


def test_an_unknown_status_is_sent_as_invalid():
    simulator = Simulator(IEEE118)
    (point,), scan = simulator.plant("unknown_status").points, simulator.scan()
    assert_array_equal(scan.frame.quality == Quality.INVALID, scan.bad)
    sent = [snapshot["quality"] for snapshot in simulator.snapshots(scan) if "quality" in snapshot]
    assert sent == [{point: "invalid"}]


def test_nine_wrong_statuses_with_eight_bad_meters():
    simulator = Simulator(IEEE118)
    statuses = simulator.plant_statuses(9, bad_meters=8, splits=3, min_effect=15).wrong_statuses
    points, scan = simulator.points, simulator.scan()
    assert (scan.bad & points.analog).sum() == 8
    assert len(set(points.rtu[scan.bad & ~points.analog])) == len(statuses) == 9
    assert sum(status.kind in ("false_merge", "false_split") for status in statuses) >= 3
    assert min(status.effect for status in statuses) >= 15


def test_several_statuses_without_switches():
    simulator = Simulator(load_network("case118"))
    statuses, scan = simulator.plant_statuses(4).wrong_statuses, simulator.scan()
    wrong = np.flatnonzero(scan.true_statuses != scan.reported_statuses).tolist()
    assert len(statuses) == 4 and [slot for status in statuses for slot in status.slots] == wrong
    with pytest.raises(InputError, match="no place for bus split number 1"):
        simulator.plant_statuses(1, splits=1)
    with pytest.raises(InputError, match="no more splits than statuses"):
        simulator.plant_statuses(1, splits=2)
    with pytest.raises(InputError, match="too few RTUs"):
        simulator.plant_statuses(0, bad_meters=119)
