from dataclasses import replace
from typing import get_args

import numpy as np
import pytest
from numpy.testing import assert_allclose

from engine.builders import (
    Bench,
    as_if_large,
    assert_identical,
    assert_state,
    case,
    codes,
    estimator_for,
    outliers,
    simulated,
    warning,
    with_fields,
)
from gridtrim.engine.estimator import Estimator
from gridtrim.engine.methods.solver import FrameSolver
from gridtrim.engine.problem.estimate import BusQuality, Cause
from gridtrim.engine.problem.thresholds import SUBSYSTEM_BATCH
from gridtrim.engine.simulation.placement import equipped
from gridtrim.schemas.estimation import Method


@pytest.mark.parametrize("method", ["lts", "wls", "lnr", "lav", "lav-direct", "huber", "shgm"])
@pytest.mark.parametrize("name", ["case14", "case57", "case300"])
def test_exact_readings_give_the_power_flow(name, method):
    bench = Bench(name)
    estimate, base = bench.estimate(bench.frame(), method=method), bench.network.base_mva
    assert estimate.status == "ok" and not outliers(estimate).any()
    assert_state(estimate, bench.truth)
    assert_allclose(estimate.buses.p_mw, bench.truth.power[:, 0] * base, atol=0.05)
    assert_allclose(estimate.branches.q_mvar, bench.truth.flows[:, :, 1] * base, atol=0.05)


@pytest.mark.parametrize("is_large", [False, True])
def test_results_do_not_depend_on_the_number_of_workers(is_large, monkeypatch):
    if is_large:
        as_if_large(monkeypatch)
    simulator = simulated("case300")
    with estimator_for(simulator, workers=3) as three, estimator_for(simulator) as one:
        for fault in ("heavy", "rtu_zero", "switching"):
            simulator.plant(fault)
            frame = simulator.scan().frame
            estimate = one.step(frame)
            assert_identical(estimate, three.step(frame))
            assert fault != "heavy" or estimate.solve.searched >= 2 * SUBSYSTEM_BATCH


@pytest.mark.parametrize("flat", [False, True], ids=["file", "flat"])
@pytest.mark.parametrize("name", ["case1354pegase", "case_ACTIVSg2000"])
def test_a_cold_start_converges_on_a_large_grid(name, flat):
    simulator, network = simulated(name), case(name)
    if flat:
        angle = np.full(len(network.buses.id), network.buses.va_rad[network.buses.reference][0])
        network = with_fields(network, buses={"va_rad": angle, "vm_pu": np.ones(len(angle))})
    scan = simulator.scan()
    with Estimator(network, simulator.points) as estimator:
        estimate = estimator.step(scan.frame)
    assert estimate.status == "ok" and outliers(estimate).sum() <= 1
    assert_state(estimate, scan, vm_pu=0.01, va_deg=0.5)


@pytest.mark.parametrize(("method", "mw"), [("lts", 0.02), ("wls", 1e-5)])
@pytest.mark.parametrize("seed", range(3))
def test_zero_injections_are_exact(method, mw, seed):
    simulator = simulated("case118", seed=seed)
    estimator, passive = estimator_for(simulator, method=method), ~equipped(simulator.network)
    assert passive.sum() == 10
    for _ in range(3):
        buses = estimator.step(simulator.scan().frame).buses
        assert_allclose(np.r_[buses.p_mw[passive], buses.q_mvar[passive]], 0, atol=mw)


def test_cold_forgets_everything_between_frames():
    simulator = simulated("case_ieee30")
    estimator = estimator_for(simulator, cold=True)
    for fault in ("gross", "switching", "rtu_zero", "clean"):
        simulator.plant(fault)
        frame = simulator.scan().frame
        assert_identical(estimator.step(frame), estimator_for(simulator).step(frame))


@pytest.mark.parametrize("method", get_args(Method))
def test_no_readings_fail_and_the_next_frame_recovers(method):
    bench = Bench("case14")
    estimator = bench.estimator(method=method)
    for _ in range(2):
        estimate = estimator.step(bench.frame(read=dict.fromkeys(bench.index, np.nan)))
        assert estimate.status == "failed" and "no estimate" in warning(estimate, "failed").message
        assert np.isnan(estimate.buses.vm_pu).all() and np.isnan(estimate.branches.p_mw).all()
        assert (estimate.buses.quality == BusQuality.UNOBSERVABLE).all()
        assert_state(estimator.step(bench.frame()), bench.truth)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("warm", [False, True])
@pytest.mark.parametrize("value", [1e9, -1e9, 1e300, -1.7e308])
@pytest.mark.parametrize("point", ["V4", "P4", "Q7to"])
def test_an_absurd_value_is_an_outlier_and_moves_nothing(point, value, warm):
    bench = Bench("case14")
    estimator = bench.estimator()
    if warm:
        estimator.step(bench.frame())
    for _ in range(2):
        estimate = estimator.step(bench.frame(read={point: value}))
        assert bench.causes(estimate) == {point: Cause.IMPLAUSIBLE}
        assert estimate.status == "ok" and np.isfinite(estimate.solve.objective)
        assert_state(estimate, bench.truth)
    assert not outliers(estimator.step(bench.frame())).any()


def test_zero_volts_on_a_live_bus_is_an_outlier():
    bench = Bench("case14")
    estimate = bench.estimate(bench.frame(read={"V8": 0.0}))
    assert bench.causes(estimate) == {"V8": Cause.ZERO} and "dead" not in codes(estimate)
    assert_state(estimate, bench.truth)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("seed", range(3))
def test_readings_that_mean_nothing_are_never_ok_and_leave_no_trace(seed):
    simulator, rng = simulated("case14", seed=seed), np.random.default_rng(seed)
    estimator, points = estimator_for(simulator), simulator.points
    estimator.step(simulator.scan().frame)
    frame = simulator.scan().frame
    wild = frame.values + points.analog * points.sigma * rng.uniform(-100, 100, len(points.name))
    assert estimator.step(replace(frame, values=wild)).status in ("breakdown", "failed")
    scan = simulator.scan()
    estimate = estimator.step(scan.frame)
    assert (estimate.status, estimate.solve.scale) == ("ok", 1)
    assert_state(estimate, scan, vm_pu=0.01, va_deg=0.5)


@pytest.mark.parametrize("converges", [False, True])
def test_a_second_start_that_ends_worse_does_not_replace_the_first_fit(converges, monkeypatch):
    simulator, solve = simulated("case118"), FrameSolver.solve

    def with_more_outliers(solver, prepared, cold=False):
        solved = solve(solver, prepared, cold=cold)
        if not cold:
            return solved
        fit = solved.outcome.fit
        fit = replace(fit, converged=converges, excluded=np.arange(len(fit.excluded)) < 5)
        return replace(solved, outcome=replace(solved.outcome, fit=fit))

    with estimator_for(simulator) as estimator:
        estimator.step(simulator.scan().frame)
        monkeypatch.setattr(FrameSolver, "solve", with_more_outliers)
        monkeypatch.setattr("gridtrim.engine.estimator.needs_cold_start", lambda *_: True)
        estimate = estimator.step(simulator.scan().frame)
        assert estimator.previous.history.excluded.any() == converges
    assert estimate.status == "ok"
