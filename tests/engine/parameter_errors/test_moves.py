"""Taps, phase shifters and shunts that move without telling, and parameters that stay right."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from engine.builders import (
    Bench,
    Truth,
    assert_identical,
    assert_near,
    case,
    codes,
    estimator_for,
    extra_metering,
    full_metering,
    network_of,
    outliers,
    simulated,
    warning,
    with_fields,
)
from engine.parameter_errors.test_parameters import changed, named
from gridtrim.engine.parameter_errors.slopes import columns_of
from gridtrim.engine.problem.estimate import BusQuality, Verdict
from gridtrim.engine.problem.model import GridModel
from gridtrim.schemas.estimation import EstimatorSettings


def with_bank(network, mvar, **fields):
    """IEEE 14 has one shunt, of 19 Mvar at bus 9."""
    return with_fields(network, shunts={"admittance": np.array([0.01j * mvar])} | fields)


def after_a_move(bench, moved, **more):
    """The estimate of the first frame in which the network is `moved`, and the truth."""
    estimator, rng, truth = bench.estimator(), np.random.default_rng(1), Truth(moved)
    for _ in range(3):
        assert estimator.step(bench.frame(rng=rng)).status == "ok"
    return estimator.step(bench.frame(truth, rng=rng, **more)), truth


def test_the_slopes_equal_differences():
    network = changed(case("case14"), 8, shift_rad=0.05)
    bench = Bench(network, full_metering(network) | extra_metering(network, [4], ammeters=[8]))
    problem = bench.prepared().problem
    table = GridModel(network, bench.points, EstimatorSettings()).parameters
    state = np.c_[np.radians(bench.truth.va_deg), bench.truth.vm_pu]
    start, row, slope = columns_of(table, table.file, problem, state, np.arange(len(table.file)))

    def rows_at(values):
        topology = table.applied(problem.topology, values)
        return replace(problem, topology=topology).measure(state)[problem.meters.quantity]

    for k, nudge in enumerate(1e-7 * np.eye(len(table.file))):
        own = slice(start[k], start[k + 1])
        expected = (rows_at(table.file + nudge) - rows_at(table.file - nudge)) / 2e-7
        assert_allclose(np.bincount(row[own], slope[own], len(expected)), expected, atol=2e-5)


@pytest.mark.parametrize(
    ("field", "value", "parameter"), [("ratio", 1.03, "ratio"), ("shift_rad", 0.08, "shift")]
)
def test_a_move_in_a_loop_is_followed_in_its_first_frame(field, value, parameter):
    network = changed(case("case14"), 10, shift_range=(-0.2, 0.2, np.nan))
    estimate, truth = after_a_move(Bench(network), changed(network, 10, **{field: value}))
    assert named(estimate) == [(10, parameter, True)]
    assert estimate.status == "ok" and not outliers(estimate).any()
    assert_near(estimate, truth)


def radial(**tap):
    """A transformer feeds buses 3 and 4, and only bus 3 has a voltmeter."""
    network = changed(network_of([(0, 1), (1, 2), (2, 3)]), 2, **tap)
    return Bench(network, {name: r for name, r in full_metering(network).items() if name != "V4"})


def test_a_tap_that_only_one_voltmeter_shows_leaves_every_bus_behind_it_in_doubt():
    bench, rng = radial(ratio_range=(0.85, 1.15, 0.01)), np.random.default_rng(1)
    estimator, truth = bench.estimator(), Truth(changed(bench.network, 2, ratio=1.07))
    restored = bench.estimator()
    estimator.step(bench.frame(rng=rng))
    for _ in range(40):
        restored.restore(estimator.save())
        estimate = estimator.step(frame := bench.frame(truth, rng=rng))
        assert_identical(estimate, restored.step(frame))
        assert (estimate.buses.quality == BusQuality.DOUBTED).tolist() == [False, False, True, True]
        assert "ratio of branch L2 has moved to 1.07" in warning(estimate, "ambiguous").message
        assert bench.named(estimate, Verdict.QUESTIONABLE) == {"V3"} and not bench.named(estimate)
    assert estimator.step(bench.frame(rng=rng)).status == "ok"


def test_a_voltage_that_no_tap_position_gives_is_a_bad_meter():
    bench = radial(ratio_range=(0.95, 1.05, 0.01))
    estimate, _ = after_a_move(bench, bench.network, add={"V3": -0.15})
    assert bench.named(estimate) == {"V3"} and estimate.status == "ok"


STEPS = {"b_range": np.array([[0.0, 0.57, 0.19]])}


def test_a_capacitor_step_is_not_blamed_on_the_load_whose_meter_stands_still():
    bench = Bench(with_bank(case("case14"), 19, **STEPS))
    estimate, truth = after_a_move(bench, with_bank(bench.network, 38))
    (error,) = estimate.model_errors
    assert (error.element_type, error.element, error.parameter) == ("shunt", 1, "susceptance")
    assert (error.modelled, error.estimated, error.unit) == pytest.approx((19, 38, "Mvar"))
    assert estimate.status == "ok" and not outliers(estimate).any()
    assert_near(estimate, truth)


def test_a_load_meter_that_jumps_beside_a_fixed_shunt_is_a_bad_meter():
    bench = Bench("case14")
    estimate, _ = after_a_move(bench, bench.network, add={"Q9": -30})
    assert bench.named(estimate) == {"Q9"} and estimate.status == "ok"


@pytest.mark.parametrize(
    ("fields", "mvar"), [(STEPS, 57), ({}, 0), (STEPS | {"closed": np.array([False])}, 38)]
)
def test_a_bank_that_moved_before_the_first_frame_is_a_doubt(fields, mvar):
    bench = Bench(with_bank(case("case14"), 19, **fields))
    estimate = bench.estimate(bench.frame(Truth(with_bank(case("case14"), mvar))))
    assert warning(estimate, "ambiguous").buses == (9,) and not bench.named(estimate)


def test_a_star_point_is_never_released_as_a_load():
    bench = Bench("case_ieee30")
    assert bench.network.buses.id[bench.network.is_star_point].tolist() == [9]
    estimate = bench.estimate(bench.frame(Truth(bench.network, more_load={9: 30 + 10j})))
    assert "zero_injection" not in codes(estimate) and abs(estimate.buses.p_mw[8]) < 0.1


@pytest.mark.parametrize("seed", range(3))
def test_ordinary_errors_of_the_model_and_biased_meters_get_no_correction(seed):
    simulator = simulated("case57", seed=seed, feed="scada")
    estimator = estimator_for(simulator)
    assert not any(estimator.step(simulator.scan().frame).model_errors for _ in range(90))


@pytest.mark.parametrize(("others", "is_named"), [(0, True), (70, False)])
def test_among_many_bad_meters_one_frame_proves_no_move(others, is_named):
    bench, rng = Bench("case118"), np.random.default_rng(0)
    far = [f"Q{branch}from" for branch in rng.choice(np.arange(60, 180), others, replace=False)]
    moved = changed(bench.network, 8, ratio=1.01)
    estimate, _ = after_a_move(bench, moved, add=dict.fromkeys(far, 30.0))
    assert bool(estimate.model_errors) == is_named
    assert is_named or estimate.status != "ok"


@pytest.mark.parametrize(("others", "is_named"), [(6, True), (22, False)])
def test_nor_on_a_small_grid_where_many_bad_meters_are_left_after_it(others, is_named):
    bench, rng = Bench("case57"), np.random.default_rng(0)
    far = [f"Q{branch}from" for branch in rng.choice(np.arange(33, 80), others, replace=False)]
    moved = changed(bench.network, 19, ratio=1.01)
    estimate, _ = after_a_move(bench, moved, add=dict.fromkeys(far, 30.0))
    assert bool(estimate.model_errors) == is_named
    assert is_named or estimate.status != "ok"
