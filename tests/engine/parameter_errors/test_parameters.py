import numpy as np
import pytest

from engine.builders import (
    Bench,
    Truth,
    assert_identical,
    assert_state,
    case,
    codes,
    estimator_for,
    full_metering,
    meter,
    network_of,
    outliers,
    simulated,
    warning,
    with_fields,
)
from gridtrim.engine.estimator import Estimator
from gridtrim.engine.linalg.sweep import cheapest
from gridtrim.engine.measurements.frame import Quality
from gridtrim.engine.problem.estimate import Cause, Verdict
from gridtrim.schemas.estimation import EstimatorSettings

STEP = 0.00625
CONFIRMED = 26  # frames: two windows


def changed(network, branch, **fields):
    """`branch` is an id. A range is given as (min, max, step)."""
    columns = {}
    for name, value in fields.items():
        columns[name] = getattr(network.branches, name).copy()
        if name.endswith("_range"):
            columns[name] = np.full((len(network.branches.name), 3), np.nan)
        columns[name][branch - 1] = value
    return with_fields(network, branches=columns)


def reactance_times(network, branch, factor):
    z = network.branches.impedance[branch - 1]
    return changed(network, branch, impedance=complex(z.real, z.imag * factor))


def with_bad_meters(model, seed, frames, **settings):
    """IEEE 118 with 2% of its meters bad, estimated on this model."""
    simulator = simulated("case118", seed=seed)
    simulator.plant_statuses(0, round(0.02 * simulator.points.analog.sum()))
    estimator = Estimator(model, simulator.points, EstimatorSettings(workers=1, **settings))
    scans = [simulator.scan() for _ in range(frames)]
    return [estimator.step(scan.frame) for scan in scans], scans[-1].bad


def named(estimate):
    return [(error.element, error.parameter, error.applied) for error in estimate.model_errors]


@pytest.mark.parametrize(("branch", "seed"), [(8, 0), (32, 3), (36, 4), (93, 9), (107, 14)])
def test_a_tap_three_steps_off_is_recovered_within_half_a_step(branch, seed):
    true = case("case118").branches.ratio[branch - 1]
    model = changed(case("case118"), branch, ratio=true + 3 * STEP * (-1) ** seed)
    (*_, last), bad = with_bad_meters(model, seed, 58)
    assert named(last) == [(branch, "ratio", True)]
    assert last.model_errors[0].estimated == pytest.approx(true, abs=STEP / 2)
    assert not (outliers(last) & ~bad).any()


@pytest.mark.parametrize(("branch", "seed"), [(3, 0), (21, 1), (38, 2), (96, 3), (141, 4)])
def test_a_reactance_30_percent_off_is_recovered_within_5(branch, seed):
    true = case("case118").branches.impedance[branch - 1].imag
    model = reactance_times(case("case118"), branch, 1 + 0.3 * (-1) ** seed)
    (*_, last), bad = with_bad_meters(model, seed, 58)
    assert named(last) == [(branch, "reactance", True)]
    error = last.model_errors[0]
    assert abs(error.estimated - true) < min(0.05 * true, 4 * error.sigma)
    assert "model_error" in codes(last) and not (outliers(last) & ~bad).any()


@pytest.mark.parametrize("seed", range(5))
def test_a_right_model_has_no_errors(seed):
    estimates, _ = with_bad_meters(case("case118"), seed, 74)
    assert not any(estimate.model_errors for estimate in estimates)


def follow(bench, estimator, frames, truth=None, **more):
    rng = np.random.default_rng(int(bench.time))
    return [estimator.step(bench.frame(truth, rng=rng, **more)) for _ in range(frames)][-1]


@pytest.mark.parametrize("branch", [2, 15])
def test_a_line_that_opens_and_closes_unreported_is_no_model_error(branch):
    bench, rng = Bench("case57"), np.random.default_rng(0)
    estimator, opened = bench.estimator(), Truth(bench.network, [branch])
    for truth in [None, None, opened, opened] * 15:
        frame = bench.frame(truth, rng=rng, read={f"S{branch}": 1})
        assert not estimator.step(frame).model_errors


def test_errors_that_repeat_in_every_frame_are_no_model_error():
    bench = Bench("case118")
    estimator, frame = bench.estimator(), bench.frame(rng=np.random.default_rng(0))
    assert not any(estimator.step(frame).model_errors for _ in range(42))


@pytest.mark.parametrize("setting", ["correct", "report", "trust"])
def test_the_setting_says_what_becomes_of_a_wrong_reactance(setting):
    bench = Bench(reactance_times(case("case14"), 3, 1.5))
    last = follow(bench, bench.estimator(parameters=setting), 42, Truth(case("case14")))
    assert named(last) == [(3, "reactance", setting == "correct")] * (setting != "trust")
    assert bool(bench.named(last)) == (setting == "trust")
    if setting != "trust":
        assert last.status == ("ok" if setting == "correct" else "degraded")


def test_a_grid_past_the_limit_has_its_impedances_believed():
    model = reactance_times(case("case118"), 3, 1.3)
    last = [with_bad_meters(model, 0, CONFIRMED, parameters_up_to=n)[0][-1] for n in (100, 10_000)]
    assert [len(estimate.model_errors) for estimate in last] == [0, 1]


def test_a_correction_that_stops_fitting_is_withdrawn():
    bench = Bench(reactance_times(case("case14"), 3, 1.5))
    estimator = bench.estimator()
    assert named(follow(bench, estimator, CONFIRMED, Truth(case("case14"))))
    last = follow(bench, estimator, 34)
    assert not last.model_errors and not bench.named(last)


def test_lines_in_series_with_no_meter_between_are_not_identifiable():
    true = network_of([(0, 1), (1, 2), (0, 2), (2, 3), (0, 3)])
    true = with_fields(true, loads={"node": np.array([2, 2, 3]), "power": np.full(3, 0.8 + 0j)})
    between = {"V2", "P1to", "Q1to", "P2from", "Q2from"}
    rows = {name: row for name, row in full_metering(true).items() if name not in between}
    bench = Bench(reactance_times(true, 1, 1.6), rows)
    last = follow(bench, bench.estimator(), 42, Truth(true))
    (error,) = last.model_errors
    assert error.element in (1, 2) and not (error.identifiable or error.applied)
    message = warning(last, "model_error").message
    assert "not identifiable" in message and "L1" in message and "L2" in message
    assert last.status != "ok"


def test_a_phase_shift_is_estimated_in_its_steps():
    model = changed(case("case14"), 7, shift_range=np.radians([-10, 10, 0.5]))
    bench, truth = Bench(model), Truth(changed(model, 7, shift_rad=np.radians(3.0)))
    (error,) = follow(bench, bench.estimator(), CONFIRMED, truth).model_errors
    assert (error.element, error.parameter, error.unit, error.applied) == (7, "shift", "deg", True)
    assert error.estimated == pytest.approx(3.0)


def test_an_estimated_tap_stays_within_its_limits():
    model = changed(case("case14"), 10, ratio_range=(0.9, 0.99, np.nan))
    bench, truth = Bench(model), Truth(changed(model, 10, ratio=1.0))
    (error,) = follow(bench, bench.estimator(), 42, truth).model_errors
    assert (error.element, error.estimated, error.at_limit) == (10, pytest.approx(0.99), True)


class Tapped(Bench):
    """IEEE 118, with a reading of the tap of branch 8, whose file has 0.985."""

    def __init__(self):
        network = changed(case("case118"), 8, ratio_range=(0.885, 1.085, STEP))
        super().__init__(network, full_metering(network) | {"T": meter("tap", 8, unit="pu")})

    def at(self, steps, reads=None, **more):
        self.truth = Truth(changed(self.network, 8, ratio=0.985 + steps * STEP))
        reading = 0.985 + (steps if reads is None else reads) * STEP
        return self.frame(read={"T": reading}, **more)

    def verdict(self, estimate):
        return estimate.points.verdict[self.index["T"]]


@pytest.mark.parametrize("method", ["lts", "wls"])
def test_a_reading_sets_the_ratio_and_holds_it_when_lost(method):
    bench = Tapped()
    estimator = bench.estimator(method=method)
    for steps in (4, 4, 5, -6):
        estimate = estimator.step(bench.at(steps))
        assert_state(estimate, bench.truth)
        assert bench.verdict(estimate) == Verdict.GOOD and not outliers(estimate).any()
        assert not estimate.model_errors
    estimate = estimator.step(bench.at(-6, reads=0, quality={"T": Quality.INVALID}))
    assert_state(estimate, bench.truth)
    assert bench.verdict(estimate) == Verdict.ASSUMED


@pytest.mark.parametrize("cold", [False, True])
def test_a_wrong_reading_is_an_outlier_in_its_first_frame(cold):
    bench = Tapped()
    estimator = bench.estimator(cold=cold)
    estimator.step(bench.at(2))
    for _ in range(2):
        estimate = estimator.step(bench.at(2, reads=10))
        assert bench.named(estimate) == {"T"} and named(estimate) == [(8, "ratio", True)]
        assert estimate.points.estimated[bench.index["T"]] == pytest.approx(0.985 + 2 * STEP)
        assert_state(estimate, bench.truth)
    estimate = estimator.step(bench.at(2))
    assert not (bench.named(estimate) or estimate.model_errors)


def test_a_stuck_reading_is_found_when_the_tap_moves():
    bench = Tapped()
    estimator = bench.estimator()
    estimator.step(bench.at(0))
    estimate = estimator.step(bench.at(12, reads=0))
    assert bench.named(estimate) == {"T"}
    assert_state(estimate, bench.truth)


def test_a_reading_beyond_the_limits_is_not_used():
    bench = Tapped()
    estimate = bench.estimate(bench.at(0, reads=2000))
    assert bench.causes(estimate) == {"T": Cause.IMPLAUSIBLE}
    assert_state(estimate, bench.truth)


def test_a_restored_estimator_goes_on_identically():
    bench, rng = Tapped(), np.random.default_rng(0)
    bench.network, true = reactance_times(bench.network, 38, 1.3), bench.network
    original = estimator_for(bench)
    restored, bench.network = estimator_for(bench), true
    for k in range(43):
        frame = bench.at(k // 10, reads=12 if k > 30 else None, rng=rng)
        restored.restore(original.save())
        one, other = original.step(frame), restored.step(frame)
        assert_identical(one, other)
        assert one.model_errors == other.model_errors
    assert named(one) == [(8, "ratio", True), (38, "reactance", True)]


@pytest.mark.parametrize("seed", range(5))
def test_the_sweep_gives_the_cost_of_least_squares(seed):
    rng = np.random.default_rng(seed)
    columns = rng.standard_normal((8, 40))
    columns /= np.linalg.norm(columns, axis=1, keepdims=True)
    residual = rng.standard_normal(40) + 30 * columns[2] - 20 * columns[5]
    whole = np.vstack([columns, residual])
    cost, chosen = cheapest(whole @ whole.T, np.full(8, 16.0), rng.random(8) < 0.5, forced=True)
    assert np.flatnonzero(chosen).tolist() == [2, 5]
    assert cost == pytest.approx(32 + np.linalg.lstsq(columns[[0, 2, 5]].T, residual)[1][0])
