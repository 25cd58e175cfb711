from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from engine.builders import (
    Bench,
    Truth,
    assert_near,
    assert_state,
    case,
    codes,
    dense,
    estimator_for,
    extra_metering,
    full_metering,
    meter,
    outliers,
    points_of,
    simulated,
    warning,
    with_fields,
)
from gridtrim.engine.adequacy.audit import audit
from gridtrim.engine.adequacy.mistakes import find_mistakes
from gridtrim.engine.adequacy.nominal import prepare_nominal
from gridtrim.engine.formats.points import read_points, write_points
from gridtrim.engine.measurements.derived import DERIVED_KINDS
from gridtrim.engine.measurements.points import Kind
from gridtrim.engine.parameter_errors.window import mean_frame
from gridtrim.engine.problem.estimate import Cause, Verdict
from gridtrim.engine.problem.model import GridModel
from gridtrim.schemas.errors import InputError
from gridtrim.schemas.estimation import EstimatorSettings
from gridtrim.service.model import make_model

OTHERS = {"ammeters": (3, 10, 14), "across": (3, 8), "groups": {3: "4:from|5:from|13:to"}}


def bench_with(pmus=(1, 4, 9, 13), network="case14", **others):
    network = case(network) if isinstance(network, str) else network
    return Bench(network, full_metering(network) | extra_metering(network, pmus, **others))


def turned(bench, frame, degrees):
    turning = np.isin(bench.points.kind, (Kind.VA, Kind.IA))
    values = np.where(turning, (frame.values + degrees + 180) % 360 - 180, frame.values)
    return replace(frame, values=values)


def turn_of(estimate, truth):
    return (estimate.buses.va_deg - truth.va_deg + 180) % 360 - 180


@pytest.fixture(scope="module")
def bench():
    return bench_with(**OTHERS)


@pytest.mark.parametrize("rough", [False, True])
@pytest.mark.parametrize("spread", [0.05, 0.002])  # the second leaves currents in the rounded tip
def test_slopes_are_those_of_the_values(rough, spread):
    shifted = with_fields(case("case14"), branches={"shift_rad": 0.1 * (np.arange(20) == 7)})
    problem = bench_with(network=shifted, apparent=(3, 7), **OTHERS).prepared().problem
    problem = problem.for_rough_start(np.zeros_like(problem.tested)) if rough else problem
    state = [0.7, 1.0] + spread * np.random.default_rng(0).standard_normal((14, 2))
    pattern, derived = problem.layout.pattern, problem.meters.derived
    steps = 1e-7 * np.eye(28).reshape(28, 14, 2)
    numeric = np.array([problem.measure(state + h) - problem.measure(state - h) for h in steps])
    # Below its blur, a current's angle has its slope capped on purpose.
    faint = problem.measure(state)[derived.first + derived.partner] < derived.local_sigma
    rows = np.delete(np.arange(len(problem.value)), derived.row[faint & (derived.kind == Kind.IA)])
    assert set(derived.kind[np.isin(derived.row, rows)]) == set(DERIVED_KINDS)
    jacobian = dense(pattern, problem.jacobian(state), 14)
    assert_allclose(jacobian[rows], numeric.T[pattern.quantity[rows]] / 2e-7, rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("method", ["lts", "wls", "lnr", "lav", "lav-direct", "huber", "shgm"])
def test_the_reference_comes_from_the_pmus_across_the_wrap(bench, method):
    estimate = bench.estimate(turned(bench, bench.frame(), -172), method=method)
    assert_allclose(turn_of(estimate, bench.truth), -172, atol=0.01)
    assert estimate.status == "ok" and "angle_reference" not in codes(estimate)
    assert estimate.points.estimated[bench.index["A13"]] == pytest.approx(172.84, abs=0.02)


@pytest.mark.parametrize("cold", [True, False])
@pytest.mark.parametrize(
    ("name", "error"),
    [("A4", 3), ("A9", -120), ("I7from", 0.2), ("F7from", 20), ("M3", 0.3), ("D3", 2),
     ("GP3", 25), ("GQ3", -25), ("P7from", 25)],
)  # fmt: skip
def test_a_gross_error_is_named_while_the_angles_turn(bench, name, error, cold):
    estimator, rng = bench.estimator(cold=cold), np.random.default_rng(0)
    for step, wrong in enumerate([{}, {}, {name: error}, {name: error}, {}]):
        estimate = estimator.step(turned(bench, bench.frame(rng=rng, add=wrong), 85 * step))
        assert (bench.named(estimate), estimate.status) == (set(wrong), "ok")
        assert_allclose(
            np.cos(np.radians(turn_of(estimate, bench.truth) - 85 * step)), 1, atol=2e-5
        )
        if wrong:
            k, points = bench.index[name], estimate.points
            assert points.measured[k] - points.estimated[k] == pytest.approx(error, rel=0.2)


def test_causes(bench):
    estimate = bench.estimate(bench.frame(add={"F7from": 180}, read={"M3": 0.0}))
    assert bench.causes(estimate) == {"F7from": Cause.REVERSED, "M3": Cause.ZERO}


@pytest.mark.parametrize("cold", [True, False])
def test_a_wrong_clock_is_outvoted(bench, cold):
    wrong = {name: 15 for name in bench.powers_of("PMU4") if name[0] in "AF"}
    estimator = bench.estimator(cold=cold)
    estimator.step(bench.frame())
    estimate = estimator.step(bench.frame(add=wrong))
    assert bench.named(estimate) == set(wrong)
    assert_near(estimate, bench.truth)


def test_a_lone_pmu_turns_its_island_and_says_so():
    bench = Bench("case14", full_metering(case("case14")) | {"A4": meter("va", 4, unit="deg")})
    estimator = bench.estimator()
    estimator.step(bench.frame())
    estimate = estimator.step(bench.frame(add={"A4": 100}))
    assert_allclose(turn_of(estimate, bench.truth), 100, atol=0.01)
    assert "one PMU" in warning(estimate, "angle_reference").message
    assert "A4" in bench.named(estimate, Verdict.UNTESTED)
    estimate = estimator.step(bench.frame(read={"A4": np.nan}))
    assert_state(estimate, bench.truth)
    assert "no PMU" in warning(estimate, "angle_reference").message


@pytest.mark.parametrize("cold", [True, False])
@pytest.mark.parametrize("error", [3, 40])
def test_two_distant_pmus_that_disagree_bend_no_flow(cold, error):
    angles = {f"A{bus}": meter("va", bus, unit="deg", sigma=0.1) for bus in (1, 112)}
    bench = Bench("case118", full_metering(case("case118")) | angles)
    estimator = bench.estimator(cold=cold)
    estimator.step(bench.frame())
    estimate = estimator.step(bench.frame(add={"A112": error}))
    assert estimate.status == "degraded" and bench.named(estimate) < set(angles)
    assert "no majority" in warning(estimate, "angle_reference").message
    assert np.ptp(turn_of(estimate, bench.truth)) < 0.02


def test_each_island_has_its_own_reference():
    bench, cut = bench_with(pmus=(6, 9, 13)), (8, 9, 10)
    frame = bench.frame(read={f"S{k}": 0 for k in cut})
    observed = bench.prepared(frame).observed
    assert observed.observability.island.max() == 1 and np.flatnonzero(
        observed.held[:, 0]
    ).tolist() == [0]


def test_phasors_alone_observe_a_grid_from_a_flat_start():
    network, pmus = case("case14"), (2, 6, 7, 9)
    rows = extra_metering(network, pmus) | {f"V{bus}": meter("vm", bus) for bus in pmus}
    bench = Bench(with_fields(network, buses={"va_rad": np.zeros(14)}), rows)
    estimate = bench.estimate(turned(bench, bench.frame(), 150))
    assert_allclose(turn_of(estimate, bench.truth), 150, atol=0.01)


def test_a_magnitude_alone_observes_nothing():
    rows = {
        k: v
        for k, v in full_metering(case("case14")).items()
        if k[1:] not in ("8", "14from", "14to")
    }
    rows |= {"free": meter("free_inj", 7)} | extra_metering(case("case14"), (), ammeters=[14])
    bench = Bench("case14", rows)
    estimate = bench.estimate(bench.frame())
    assert "unobservable" in codes(estimate) and "M14" in bench.named(estimate, Verdict.UNUSED)


@pytest.mark.parametrize("cold", [True, False])
def test_lines_that_open_and_close_blame_no_current(bench, cold):
    estimator, rng = bench.estimator(cold=cold), np.random.default_rng(2)
    for opened in ([], [3], [7], [], [14]):
        truth = Truth(bench.network, opened)
        estimate = estimator.step(bench.frame(truth, rng=rng))
        assert not bench.named(estimate) and not estimate.topology_errors
        assert_near(estimate, truth)
        assert ("F7from" in bench.named(estimate, Verdict.UNUSED)) == (opened == [7])


@pytest.mark.parametrize("opened", [[], [7]])
def test_a_wrong_status_is_still_found(bench, opened):
    truth = Truth(bench.network, opened)
    estimate = bench.estimate(bench.frame(truth, read={"S7": len(opened)}))
    assert [error.element for error in estimate.topology_errors] == [7]
    assert not bench.named(estimate) - {"S7"}


def test_turning_angles_are_averaged_without_blaming_the_model(bench):
    estimator, rng = bench.estimator(), np.random.default_rng(4)
    for step in range(40):
        estimate = estimator.step(turned(bench, bench.frame(rng=rng), 47 * step))
        assert codes(estimate) == []
        previous = estimator.previous
        if (window := previous.parameters.window) and window.frames > 8:
            mean = mean_frame(estimator._model, previous, window)
            assert abs(mean.fit.normalised).max() < 2
    assert mean.noise < 0.5


def test_a_restored_estimator_goes_on_alike(bench):
    one, other, rng = bench.estimator(), bench.estimator(), np.random.default_rng(3)
    one.step(turned(bench, bench.frame(rng=rng), 170))
    other.restore(one.save())
    frame = turned(bench, bench.frame(rng=rng, add={"A4": 5}), 200)
    assert_allclose(one.step(frame).buses.va_deg, other.step(frame).buses.va_deg, atol=1e-9)


def test_simulated_extras_fit_and_survive_the_points_file(tmp_path):
    simulator = simulated("case_ieee30", pmus=0.2, extra_meters=0.3, noise=0.0)
    network, points = simulator.network, simulator.points
    assert set(DERIVED_KINDS) - {Kind.SM} < set(points.kind)
    estimate = estimator_for(simulator).step(simulator.scan().frame)
    assert not outliers(estimate).any() and np.nanmax(estimate.points.score) < 0.5
    write_points(tmp_path / "points.csv", network, points)
    again = read_points(tmp_path / "points.csv", network)
    assert again.others == points.others and np.allclose(again.per_unit, points.per_unit)
    regrouped = replace(points, others=[terminals and (0,) for terminals in points.others])
    assert make_model("g", network, points).hash != make_model("g", network, regrouped).hash


def test_amperes_use_the_base_voltage_at_their_end():
    network = case("case_ieee30")  # branch 15 leads from 132 kV to 33 kV
    points = points_of(network, {end: meter("im", 15, end, unit="A") for end in ("from", "to")})
    assert_allclose(1 / points.per_unit, [437.4, 1749.5], atol=0.1)


@pytest.mark.parametrize(
    ("kind", "others", "words"),
    [("p_group", "", "as in 7:from"), ("p_group", "4", "as in 7:from"), ("p_group", "99:to", "99"),
     ("q_group", "3:from", "twice"), ("p_flow", "4:to", "only for"),
     ("p_group", "4:to|" * 40, "32 branches")],
)  # fmt: skip
def test_a_wrong_group_is_refused(kind, others, words):
    with pytest.raises(InputError, match=words):
        points_of(case("case14"), {"G": meter(kind, 3, "from", other_branches=others)})


def test_the_audit_copes():
    network = case("case14")
    rows = full_metering(network) | extra_metering(network, [4], **OTHERS)
    del rows["I7from"]
    model = GridModel(network, points_of(network, rows), EstimatorSettings())
    prepared = prepare_nominal(model)
    assert [(m.code, m.points) for m in find_mistakes(model, prepared)] == [
        ("unpaired", ["F7from"])
    ]
    assert not audit(model, prepared).unobservable_buses
