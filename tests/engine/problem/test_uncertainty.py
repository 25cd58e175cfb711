"""Uncertain impedances: against dense algebra, and on a grid whose lines differ from its file."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from engine.builders import (
    Bench,
    Truth,
    assert_identical,
    case,
    codes,
    dense,
    extra_metering,
    full_metering,
    meter,
    outliers,
    with_fields,
)
from gridtrim.engine.network.equations import build_admittance
from gridtrim.engine.problem.gauss_newton import converge, linear_fit
from gridtrim.engine.problem.uncertainty import RELATIVE_SPREADS

SPREAD = 0.03


def perturbed(network, errors):
    """With each branch's r, x and charging off by so many deviations."""
    branches, (r, x, b) = network.branches, (1 + SPREAD * RELATIVE_SPREADS * errors).T
    impedance = branches.impedance.real * r + 1j * branches.impedance.imag * x
    changed = {"impedance": impedance, "charging": branches.charging * b[:, None]}
    return with_fields(network, branches=changed)


def as_built(name="case118", seed=0, rows=None):
    bench, rng = Bench(name, rows), np.random.default_rng(seed)
    errors = rng.standard_normal((len(bench.network.branches.name), 3)).clip(-3, 3)
    bench.truth = Truth(perturbed(bench.network, errors))
    return bench, rng


@pytest.fixture(scope="module")
def small():
    """A problem with every kind of row, its true state, and each row's derivatives by errors."""
    network = case("case14")
    rows = full_metering(network) | {"Q": meter("q_flow", 1, "to", sigma=0.2)}  # sees its charging
    rows |= extra_metering(network, [2], ammeters=[7], groups={1: "2:from"})
    bench, rng = as_built("case14", rows=rows)
    problem = replace(bench.prepared(bench.frame(rng=rng)).problem, spread=SPREAD)
    state, topology = np.c_[np.radians(bench.truth.va_deg), bench.truth.vm_pu], problem.topology

    def rows_with(errors):
        real = perturbed(network, errors.reshape(-1, 3))
        y = build_admittance(real, real.nodes.bus, topology.ends, topology.shunts)
        changed = replace(problem, topology=replace(topology, admittance=y))
        return changed.measure(state)[problem.meters.quantity]

    columns = [(rows_with(1e-3 * e) - rows_with(-1e-3 * e)) / 2e-3 for e in np.eye(60)]
    by_error = np.array(columns).T
    by_error[:, 2::3] *= problem.layout.errors.is_charged
    return problem, state, by_error


def test_the_sensitivity_equals_differences(small):
    problem, state, by_error = small
    assert problem.layout.errors.is_charged.any()
    assert_allclose(problem.sensitivity(state, SPREAD).of_rows.toarray(), by_error, atol=1e-8)


def test_the_fit_is_least_squares_on_the_wider_covariance(small):
    problem, state, by_error = small
    h = dense(problem.layout.pattern, problem.jacobian(state), 14)[:, ~problem.held.ravel()]
    noise = np.diag(problem.sigma**2)
    weight = np.linalg.inv(noise + by_error @ by_error.T)
    left = weight - weight @ h @ np.linalg.solve(h.T @ weight @ h, h.T @ weight)
    raw = problem.value - problem.measure(state)[problem.meters.quantity]
    fit = linear_fit(problem, np.zeros(len(raw), bool), state)
    assert_allclose(fit.residual, noise @ left @ raw, atol=1e-7)
    assert_allclose(fit.factored.variance, np.diag(noise - noise @ left @ noise), atol=1e-10)
    assert problem.objective(fit) == pytest.approx(raw @ left @ raw, rel=1e-5)


def test_the_published_quantities_are_those_that_the_residuals_are_from(small):
    problem, state, _ = small
    fit = converge(problem, np.zeros(len(problem.value), bool), state, None, 1e-4)
    metered = ~problem.layout.is_zero
    fitted = fit.quantities[problem.meters.quantity]
    assert_allclose((problem.value - fitted)[metered], fit.residual[metered], atol=1e-5)


@pytest.mark.parametrize("seed", range(3))
def test_the_spread_is_learnt_in_the_first_frame_and_no_good_meter_is_blamed(seed):
    bench, rng = as_built(seed=seed)
    frame = bench.frame(rng=rng, add={"P30from": 25.0})
    estimate = bench.estimate(frame)
    assert estimate.solve.model_spread == pytest.approx(SPREAD, rel=0.35)
    assert (estimate.status, codes(estimate), bench.named(estimate)) == ("ok", [], {"P30from"})
    exact = bench.estimate(frame, model_spread=0)
    assert exact.solve.model_spread == 0
    misses = [abs(e.branches.p_mw - 100 * bench.truth.flows[:, :, 0]) for e in (estimate, exact)]
    assert np.linalg.norm(misses[0]) < 0.7 * np.linalg.norm(misses[1])


def test_flows_still_add_up_at_each_bus():
    bench, rng = as_built()
    estimate, network = bench.estimate(bench.frame(rng=rng)), bench.network
    at = network.nodes.bus[network.branches.nodes].ravel()
    leaving = np.bincount(at, estimate.branches.p_mw.ravel())
    assert estimate.solve.model_spread > 0
    assert_allclose(leaving, estimate.buses.p_mw, atol=1e-6)


@pytest.mark.parametrize("seed", range(3))
def test_an_exact_model_is_taken_as_exact(seed):
    bench = Bench("case118")
    assert bench.estimate(bench.frame(rng=np.random.default_rng(seed))).solve.model_spread == 0


def test_settings_fix_the_spread_and_the_noise_scale():
    bench, rng = as_built()
    solve = bench.estimate(bench.frame(rng=rng), model_spread=0.05, noise_scale=2).solve
    assert (solve.model_spread, solve.scale) == (pytest.approx(0.05), 2)


@pytest.mark.parametrize("method", ["wls", "lnr", "huber"])
def test_the_classical_methods_take_the_model_as_exact(method):
    bench, rng = as_built()
    assert bench.estimate(bench.frame(rng=rng), method=method).solve.model_spread == 0


def test_a_wrong_status_is_still_found():
    bench, rng = as_built()
    estimator = bench.estimator()
    estimator.step(bench.frame(rng=rng))
    estimate = estimator.step(bench.frame(rng=rng, read={"S30": 0}))
    assert [(e.element, e.applied) for e in estimate.topology_errors] == [(30, True)]
    assert not outliers(estimate).any()


def test_standard_deviations_allow_for_the_spread():
    bench, rng = as_built()
    estimate = bench.estimate(bench.frame(rng=rng), deviations=True)
    error = estimate.branches.p_mw - 100 * bench.truth.flows[:, :, 0]
    assert np.std(error / estimate.branches.sd[:, :, 0]) == pytest.approx(1, abs=0.2)


def test_a_restored_estimator_goes_on_exactly():
    bench, rng = as_built()
    one, other = bench.estimator(), bench.estimator()
    for bad in ({}, {"P30from": 25.0}):
        one.step(bench.frame(rng=rng, add=bad))
    other.restore(one.save())
    frame = bench.frame(rng=rng)
    assert_identical(one.step(frame), other.step(frame))
