"""Wrong statuses, meters and equipment on IEEE 118 in node-breaker form."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from engine.builders import assert_identical, case, estimator_for, outliers, warning
from gridtrim.engine.measurements.points import Kind, Target
from gridtrim.engine.problem.estimate import Verdict
from gridtrim.engine.problem.model import GridModel
from gridtrim.engine.problem.prepared import OverruledStatuses, prepare_frame
from gridtrim.engine.simulation.simulator import Simulator
from gridtrim.engine.simulation.substations import expand
from gridtrim.engine.status_errors.candidates import Connectivity
from gridtrim.engine.topology.processor import file_statuses, process
from gridtrim.schemas.estimation import EstimatorSettings

FAULTS = (
    "false_closed", "false_open", "open_end", "false_open_end", "false_island", "unknown_status",
    "false_merge", "false_split", "false_shunt",
)  # fmt: skip
EFFECT = 15


@cache
def network():
    return expand(case("case118"))


def started(seed, plan="full", noise=1.0, **settings):
    simulator = Simulator(network(), plan, seed, noise=noise)
    estimator = estimator_for(simulator, **settings)
    estimator.step(simulator.scan().frame)
    return simulator, estimator


def plant_plain(simulator, fault):
    """At a place where it changes a flow by enough to be found."""
    while min(status.effect for status in simulator.plant(fault).wrong_statuses) < EFFECT:
        pass
    return simulator.scan()


def assert_true_topology(estimate, scan):
    true, equipment = process(network(), scan.true_statuses), estimate.equipment()
    serving = true.ends.all(axis=1)
    assert_array_equal(estimate.branches.closed.all(axis=1), serving)
    assert_array_equal(equipment.shunt_closed, true.shunts)
    nodes = network().branches.nodes[serving].ravel()
    mine, theirs = equipment.node_bus[nodes], true.partition.bus_of_node[nodes]
    assert_array_equal(mine[:, None] == mine, theirs[:, None] == theirs)
    assert_allclose(estimate.buses.vm_pu[mine], scan.node_vm_pu[nodes], atol=0.01)


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("fault", FAULTS)
def test_each_kind_is_corrected_with_and_without_bad_meters(fault, seed):
    simulator, estimator = started(seed)
    scan, points = plant_plain(simulator, fault), simulator.points
    flows = np.flatnonzero(points.kind == Kind.P_FLOW)
    bad = np.sort(np.random.default_rng(seed).choice(flows, 3 * (seed % 2), replace=False))
    values = scan.frame.values.copy()
    values[bad] += 25 * points.sigma[bad]
    estimate = estimator.step(replace(scan.frame, values=values))
    assert_true_topology(estimate, scan)
    assert {(e.element_type, e.applied) for e in estimate.topology_errors} == {("switch", True)}
    assert_array_equal(np.flatnonzero(outliers(estimate)), bad)
    simulator.plant("clean")
    assert estimator.step(simulator.scan().frame).topology_errors == ()


@pytest.mark.parametrize("plan", ["full", "typical"])
@pytest.mark.parametrize("seed", range(2))
def test_clean_frames_switchings_and_bad_meters_are_no_topology_errors(seed, plan):
    simulator, estimator = started(seed, plan)
    for fault in ("switching", "bus_split", "gross", "rtu_zero", "conforming", "load_trip"):
        for name in (fault, "clean"):
            simulator.plant(name)
            for _ in range(2):
                assert estimator.step(simulator.scan().frame).topology_errors == (), fault


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("event", ["switching", "bus_split"])
def test_breakers_that_report_before_the_analogs_are_never_overruled(event, seed):
    simulator, estimator = started(seed, settle_s=4)
    old, analog = simulator.scan().frame, simulator.points.analog
    estimator.step(old)
    simulator.plant(event)
    for _ in range(5):
        new = simulator.scan().frame
        values = np.where(analog, old.values, new.values)
        early = replace(new, values=values, sampled=np.where(analog, old.sampled, new.sampled))
        assert estimator.step(early).topology_errors == ()
    scan = simulator.scan()
    assert_true_topology(estimator.step(scan.frame), scan)


@pytest.mark.parametrize("seed", range(2))
def test_nine_wrong_statuses_and_eight_bad_meters(seed):
    simulator, estimator = started(seed)
    simulator.plant_statuses(9, bad_meters=8, splits=3, min_effect=EFFECT)
    scan = simulator.scan()
    estimate = estimator.step(scan.frame)
    assert_true_topology(estimate, scan)
    bad, points = scan.bad & simulator.points.analog, simulator.points
    # Only the sum of a bus's generators and loads can be checked, so its terms share the doubt.
    in_sum = np.isin(points.target, (Target.GENERATOR, Target.LOAD))
    doubted = in_sum & (estimate.points.verdict == Verdict.QUESTIONABLE)
    assert_array_equal(outliers(estimate), bad & ~doubted)


@pytest.mark.parametrize("seed", range(2))
def test_meters_follow_their_equipment_through_a_split(seed):
    simulator, estimator = started(seed, noise=0.0)
    simulator.plant("bus_split")
    scan, points = simulator.scan(), simulator.points
    estimate = estimator.step(scan.frame)
    assert (estimate.status, len(estimate.buses.vm_pu)) == ("ok", 119)
    assert not outliers(estimate).any()
    assert_true_topology(estimate, scan)
    flows = np.isin(points.kind, (Kind.P_FLOW, Kind.Q_FLOW))
    assert_allclose(estimate.points.estimated[flows], scan.exact[flows], atol=0.05)


@pytest.mark.parametrize("plan", ["full", "typical"])
@pytest.mark.parametrize("seed", range(2))
def test_shares_add_up_to_the_injection_and_match_their_meters(seed, plan):
    simulator, estimator = started(seed, plan)
    simulator.plant("bus_split")
    scan, points = simulator.scan(), simulator.points
    estimate = estimator.step(scan.frame)
    equipment, total = estimate.equipment(), np.zeros(len(estimate.buses.p_mw), complex)
    np.add.at(total, equipment.node_bus[network().generators.node], equipment.generator_power)
    np.add.at(total, equipment.node_bus[network().loads.node], -equipment.load_power)
    assert_allclose(total, estimate.buses.p_mw + 1j * estimate.buses.q_mvar, atol=0.05)
    for target, kind, power in (
        (Target.GENERATOR, Kind.P_GEN, equipment.generator_power.real),
        (Target.GENERATOR, Kind.Q_GEN, equipment.generator_power.imag),
        (Target.LOAD, Kind.P_LOAD, equipment.load_power.real),
        (Target.LOAD, Kind.Q_LOAD, equipment.load_power.imag),
    ):
        own = (points.target == target) & (points.kind == kind)
        errors = (power[points.element[own]] - scan.exact[own]) / points.sigma[own]
        assert own.sum() > 30 and abs(errors).max() < 4.5 and errors.std() < 1.2


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("fault", ["false_merge", "false_split"])
def test_an_overruled_breaker_is_saved_and_restored(fault, seed):
    simulator, estimator = started(seed)
    found, twin = estimator.step(plant_plain(simulator, fault).frame), estimator_for(simulator)
    twin.restore(estimator.save())
    for _ in range(2):
        frame = simulator.scan().frame
        mine, theirs = estimator.step(frame), twin.step(frame)
        assert_identical(mine, theirs)
        assert theirs.topology_errors == found.topology_errors != ()


def test_connectivity_after_toggling_branch_ends_equals_a_fresh_one():
    simulator, rng = Simulator(network(), "full", 0), np.random.default_rng(0)
    model, frame = (
        GridModel(simulator.network, simulator.points, EstimatorSettings()),
        simulator.scan().frame,
    )
    opened = rng.choice(len(file_statuses(model.network)), 300, replace=False)
    prepared = prepare_frame(
        model, frame, None, None, OverruledStatuses(opened, np.zeros(300, bool))
    )
    links, ends = Connectivity(model, prepared), prepared.topology.ends.size
    for end in range(ends):
        for slots in (end,), (end, end ^ 1), (end, (end + 2) % ends):
            assert_array_equal(links.after(slots), links.afresh(slots))


@pytest.mark.parametrize("seed", [2, 3])
def test_a_doubt_between_two_ring_breakers_stays(seed):
    simulator, estimator = started(seed, "typical")
    restored, scan, said = estimator_for(simulator), plant_plain(simulator, "false_split"), set()
    for _ in range(20):  # past a review
        restored.restore(estimator.save())
        estimate = estimator.step(scan.frame)
        assert estimate.topology_errors == restored.step(scan.frame).topology_errors
        said.add((estimate.topology_errors, warning(estimate, "wrong_status").message))
        scan = simulator.scan()
    (((error,), message),) = said
    ((_, other),) = error.alternatives
    assert not error.certain and network().switches.name[other - 1] in message
    switches = scan.true_statuses[network().branches.closed.size :]
    assert switches[error.element - 1] != switches[other - 1]
