import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import minimize
from scipy.special import huber

from engine.builders import (
    Bench,
    assert_near,
    case,
    estimator_for,
    full_metering,
    meter,
    outliers,
    simulated,
)
from gridtrim.engine.methods.reweighted import LEAST_SHARE
from gridtrim.engine.problem.leverage import leverage

ERRORS = {"P3from": 30.0, "Q13to": -25.0, "P7from": 40.0}


def unconstrained():
    return Bench("case14", full_metering(case("case14")) | {"free": meter("free_inj", 7)})


def state_of(estimate):
    return np.c_[np.radians(estimate.buses.va_deg), estimate.buses.vm_pu]


def misfit(problem, state):
    return (problem.value - problem.measure(state)[problem.meters.quantity]) / problem.sigma


@pytest.mark.parametrize("method", ["huber", "shgm"])
def test_the_estimate_is_the_minimum_that_a_general_solver_finds(method):
    bench = unconstrained()
    frame = bench.frame(rng=np.random.default_rng(0), add=ERRORS)
    problem = bench.prepared(frame).problem
    share = (
        leverage(problem).weight.clip(LEAST_SHARE)
        if method == "shgm"
        else np.ones(len(problem.value))
    )
    assert method == "huber" or share.min() < 0.5

    def state(x):
        return np.r_[0, x / 1e3].reshape(-1, 2)

    def loss(x):  # its gradient is eq. 3.14
        return (share**2 * huber(1.5, misfit(problem, state(x)) / share)).sum()

    best = minimize(loss, 1e3 * state_of(bench.estimate(frame, method="wls")).ravel()[1:])
    estimate = bench.estimate(frame, method=method)
    assert_allclose(misfit(problem, state_of(estimate)), misfit(problem, state(best.x)), atol=0.03)
    assert bench.named(estimate) == set(ERRORS) and estimate.status == "ok"


def test_a_bad_leverage_point_pulls_huber_further_than_shgm():
    rows = full_metering(case("case14"))
    bench = Bench("case14", {k: row for k, row in rows.items() if k not in ("P7to", "P4", "P5")})
    frame = bench.frame(add={"P7from": 40.0})  # the shortest line
    errors = [
        abs(bench.estimate(frame, method=method).branches.p_mw[6, 0] - bench.true("P7from"))
        for method in ("huber", "shgm")
    ]
    assert errors[1] < errors[0] / 2


@pytest.mark.parametrize("method", ["huber", "shgm"])
def test_zero_injections_hold_beside_bad_data(method):
    bench = Bench("case14")
    estimate = bench.estimate(bench.frame(add={"P8from": 50.0}), method=method)
    assert abs(estimate.buses.p_mw[6]) < 0.01 and bench.named(estimate) == {"P8from"}
    assert_near(estimate, bench.truth)


@pytest.mark.parametrize("method", ["huber", "shgm"])
def test_a_clean_frame_of_2869_buses(method):
    simulator = simulated("case2869pegase")
    scan = simulator.scan()
    estimate = estimator_for(simulator, method=method).step(scan.frame)
    assert estimate.status == "ok" and outliers(estimate).sum() <= 2
    assert_near(estimate, scan)


def test_the_finish_discounts_an_error_too_small_to_reject_and_changes_no_verdict():
    bench = Bench("case14")
    frame = bench.frame(add={"P3from": 30.0, "P13from": 3.5})
    plain, finished = (bench.estimate(frame, finish=finish) for finish in ("wls", "shgm"))
    assert_array_equal(plain.points.verdict, finished.points.verdict)
    assert bench.named(finished) == {"P3from"}
    errors = [abs(e.branches.p_mw[12, 0] - bench.true("P13from")) for e in (plain, finished)]
    assert errors[1] < 0.8 * errors[0]
