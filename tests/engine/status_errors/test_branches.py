"""Wrong statuses on a bus-branch network."""

from dataclasses import replace

import numpy as np
import pytest

from engine.builders import (
    Bench,
    Truth,
    assert_identical,
    assert_near,
    case,
    codes,
    full_metering,
    warning,
)
from gridtrim.engine.estimator import Estimator
from gridtrim.engine.measurements.frame import Quality
from gridtrim.engine.problem.estimate import TopologyError
from gridtrim.engine.problem.tracking import REVIEW_S
from gridtrim.engine.simulation.simulator import Simulator

SCANS_BETWEEN_REVIEWS = int(REVIEW_S / 2)


@pytest.fixture
def bench():
    return Bench("case14")


@pytest.fixture(params=range(3))
def rng(request):
    return np.random.default_rng(request.param)


def warmed(bench, rng, **settings):
    estimator = bench.estimator(**settings)
    estimator.step(bench.frame(rng=rng))
    return estimator


def error(branch, reported, estimated, applied=True):
    return (TopologyError("branch", branch, reported, estimated, applied),)


@pytest.mark.parametrize("cold", [False, True])
@pytest.mark.parametrize("bad", [{}, {"P13from": 30, "Q4": -25}])
@pytest.mark.parametrize("branch", [3, 7, 10])
@pytest.mark.parametrize("states", [("closed", "open"), ("open", "closed")])
def test_a_line_wrongly_in_or_out(bench, rng, states, branch, bad, cold):
    is_open = states[1] == "open"
    truth = Truth(bench.network, [branch] * is_open)
    frame = bench.frame(truth, rng=rng, read={f"S{branch}": is_open}, add=bad)
    estimate = warmed(bench, rng, cold=cold).step(frame)
    assert estimate.topology_errors == error(branch, *states)
    assert bench.named(estimate) == set(bad)
    assert estimate.branches.closed[branch - 1].tolist() == [not is_open] * 2
    assert bench.network.branches.name[branch - 1] in warning(estimate, "wrong_status").message
    assert_near(estimate, truth)


@pytest.mark.parametrize(("end", "state"), [(0, "open_from"), (1, "open_to")])
def test_a_charged_line_open_at_one_end(rng, end, state):
    bench = Bench("case118")
    truth = Truth(bench.network, [(54, end)])
    estimate = warmed(bench, rng).step(bench.frame(truth, rng=rng, read={"S54": 1}))
    assert estimate.topology_errors == error(54, "closed", state)
    assert_near(estimate, truth)


@pytest.mark.parametrize("names", [["P7from"], ["P7from", "Q7from"], ["P7from", "P7to"]])
def test_flow_meters_that_read_zero_are_no_open_line(bench, rng, names):
    estimate = warmed(bench, rng).step(bench.frame(rng=rng, read=dict.fromkeys(names, 0)))
    assert estimate.topology_errors == () and bench.named(estimate) == set(names)


def test_an_open_line_that_carried_only_reactive_power():
    """Its two Q meters fall to zero, and no other reading moves by much."""
    simulator = Simulator(case("case300"))
    with Estimator(simulator.network, simulator.points) as estimator:
        for fault, frames in ("clean", 2), ("false_closed", 1):
            planted = simulator.plant(fault)
            for _ in range(frames):
                estimate = estimator.step(simulator.scan().frame)
    assert planted.branches == [49]
    assert estimate.topology_errors == error(49, "closed", "open")


def test_a_meter_that_reads_a_flow_does_not_close_an_open_line(bench, rng):
    frame = bench.frame(Truth(bench.network, [7]), rng=rng, add={"P7from": -60})
    estimate = warmed(bench, rng).step(frame)
    assert estimate.topology_errors == () and bench.named(estimate) == {"P7from"}


def test_a_status_that_was_never_reported_is_estimated(bench, rng):
    truth = Truth(bench.network, [7])
    frame = bench.frame(truth, rng=rng, read={"S7": np.nan}, quality={"S7": Quality.INVALID})
    estimate = bench.estimate(frame)
    assert estimate.topology_errors == error(7, "closed", "open")
    assert_near(estimate, truth)


@pytest.mark.parametrize("branch", [184, 9], ids=["dead load", "islanded generator"])
def test_a_false_open_cuts_no_live_area_off(rng, branch):
    bench = Bench("case118")
    estimate = warmed(bench, rng).step(bench.frame(rng=rng, read={f"S{branch}": 0}))
    assert estimate.topology_errors == error(branch, "open", "closed")
    assert set(estimate.buses.island) == {1}
    assert_near(estimate, bench.truth)


def test_an_area_that_is_really_dead_stays_dead(rng):
    bench = Bench("case118")
    truth = Truth(bench.network, [184])
    estimate = warmed(bench, rng).step(bench.frame(truth, rng=rng))
    assert estimate.topology_errors == ()
    assert_near(estimate, truth)


@pytest.mark.parametrize("ending", ["report", "grid"])
@pytest.mark.parametrize("is_open", [False, True])
def test_a_correction_holds_until_the_report_or_the_grid_changes(bench, rng, is_open, ending):
    estimator, truths = warmed(bench, rng), [bench.truth, Truth(bench.network, [7])]
    states = ("closed", "open") if is_open else ("open", "closed")
    for _ in range(SCANS_BETWEEN_REVIEWS + 2):
        estimate = estimator.step(bench.frame(truths[is_open], rng=rng, read={"S7": is_open}))
        assert estimate.topology_errors == error(7, *states)
    assert warning(estimate, "wrong_status").since == bench.time - 2 * (SCANS_BETWEEN_REVIEWS + 1)
    truth = truths[is_open if ending == "report" else not is_open]
    estimate = estimator.step(bench.frame(truth, rng=rng))
    assert estimate.topology_errors == () and "wrong_status" not in codes(estimate)
    assert_near(estimate, truth)


@pytest.mark.parametrize("branch", [3, 7, 10])
def test_a_trip_whose_status_comes_before_the_analogs_is_never_overruled(bench, rng, branch):
    estimator, point = warmed(bench, rng, settle_s=4), bench.index[f"S{branch}"]
    old = bench.frame(rng=rng, read={f"S{branch}": 0})
    old.sampled[point] = old.time + 1
    for _ in range(SCANS_BETWEEN_REVIEWS + 2):
        bench.time += 2
        estimate = estimator.step(replace(old, time=bench.time))
        assert estimate.topology_errors == ()
        assert not estimate.branches.closed[branch - 1].any()
    truth = Truth(bench.network, [branch])
    new = bench.frame(truth, rng=rng)
    new.sampled[point] = old.time + 1
    estimate = estimator.step(new)
    assert (estimate.status, estimate.topology_errors) == ("ok", ())
    assert_near(estimate, truth)


def test_report_names_the_status_in_every_frame_and_uses_it_all_the_same(bench, rng):
    estimator = warmed(bench, rng, statuses="report")
    for _ in range(4):
        estimate = estimator.step(bench.frame(rng=rng, read={"S7": 0}))
        assert estimate.topology_errors == error(7, "open", "closed", applied=False)
        assert not estimate.branches.closed[6].any() and estimate.status != "ok"
        assert {"wrong_status", "ambiguous"} <= set(codes(estimate))
    assert estimator.step(bench.frame(rng=rng)).topology_errors == ()


def test_trust_never_looks(bench, rng):
    estimate = warmed(bench, rng, statuses="trust").step(bench.frame(rng=rng, read={"S7": 0}))
    assert estimate.topology_errors == () and "wrong_status" not in codes(estimate)
    assert not estimate.branches.closed[6].any()


def test_twin_lines_without_meters_cannot_be_told_apart(rng):
    network = case("case118")
    flows = {f"{part}{line}{end}" for part in "PQ" for line in (66, 67) for end in ("from", "to")}
    bench = Bench(network, {k: v for k, v in full_metering(network).items() if k not in flows})
    truth = Truth(network, [66])
    estimate = warmed(bench, rng).step(bench.frame(truth, rng=rng, read={"S66": 1}))
    (found,) = estimate.topology_errors
    assert found.element in (66, 67)
    said = " ".join(notice.message for notice in estimate.warnings)
    assert all(network.branches.name[line - 1] in said for line in (66, 67))


def test_an_overruled_status_is_saved_and_restored(bench, rng):
    estimator, twin = warmed(bench, rng), bench.estimator()
    estimator.step(bench.frame(rng=rng, read={"S7": 0}))
    twin.restore(estimator.save())
    for closed in (0, 0, 1):
        frame = bench.frame(rng=rng, read={"S7": closed})
        mine, theirs = estimator.step(frame), twin.step(frame)
        assert_identical(mine, theirs)
        assert theirs.topology_errors == (() if closed else error(7, "open", "closed"))


def test_no_status_is_called_wrong_as_a_fact_inside_a_breakdown():
    bench, rng = Bench("case_ieee30"), np.random.default_rng(0)
    errors = {name: rng.uniform(20, 60) for rtu in ("R5", "R7") for name in bench.powers_of(rtu)}
    estimate = bench.estimate(bench.frame(rng=rng, read={"S3": 0}, add=errors))
    broken = {bus for n in estimate.warnings if n.code == "breakdown" for bus in n.buses}
    (error,) = [each for each in estimate.topology_errors if each.element == 3]
    assert 2 in broken and not error.certain
    assert all("suggest" in n.message for n in estimate.warnings if n.code == "wrong_status")


@pytest.mark.parametrize(
    ("name", "branch"), [("case57", 8), ("case57", 40), ("case300", 45), ("case300", 205)]
)
def test_a_heavy_lines_wrong_status_leaves_no_outlier_and_no_second_correction(name, branch):
    bench = Bench(name)
    truth = Truth(bench.network, [branch])
    for rng in map(np.random.default_rng, range(2)):
        estimate = warmed(bench, rng).step(bench.frame(truth, rng=rng, read={f"S{branch}": 1}))
        assert estimate.topology_errors == error(branch, "closed", "open")
        assert not bench.named(estimate)


def test_a_correction_ends_at_once_when_its_line_joins_two_islands_again():
    bench, rng = Bench("case300"), np.random.default_rng(1)
    estimator, apart = warmed(bench, rng), Truth(bench.network, [1])
    for _ in range(2):
        assert estimator.step(bench.frame(apart, rng=rng, read={"S1": 1})).topology_errors
    estimate = estimator.step(bench.frame(rng=rng))
    assert estimate.topology_errors == () and not bench.named(estimate)


def test_corrections_that_won_on_an_unfinished_search_are_tried_in_the_next_frame():
    bench, rng = Bench("case300"), np.random.default_rng(214)
    estimator, truth = warmed(bench, rng), Truth(bench.network, [214])
    for _ in range(2):
        estimate = estimator.step(bench.frame(truth, rng=rng, read={"S214": 1}))
    assert estimate.topology_errors == error(214, "closed", "open") and not bench.named(estimate)
