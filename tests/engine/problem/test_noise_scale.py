"""Real sigmas are guesses."""

from dataclasses import replace

import numpy as np
import pytest

from engine.builders import assert_state, codes, estimator_for, outliers, simulated, warning
from gridtrim.engine.measurements.points import Kind
from gridtrim.engine.problem.noise_scale import robust_scale

SEEDS = range(4)


@pytest.mark.parametrize("scale", [1 / 3, 1, 3])
@pytest.mark.parametrize("count", [1400, 20000])
@pytest.mark.parametrize("gross", [0, 0.3])
def test_the_robust_scale_is_the_deviation_of_the_good_residuals(scale, count, gross):
    rng = np.random.default_rng(0)
    good, wrong = scale * rng.standard_normal(count), rng.random(count) < gross
    residuals = (good + 100 * wrong) * (rng.random(count) < 0.8)
    assert robust_scale(residuals) == pytest.approx(scale, rel=0.08)


def test_no_residuals_believe_the_sigmas():
    assert robust_scale(np.zeros(9)) == robust_scale(np.zeros(0)) == 1


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("noise", [1 / 3, 3])
def test_wrong_sigmas_are_reported_and_neither_blind_it_nor_reject_good_meters(noise, seed):
    simulator = simulated("case118", "full", seed, noise=noise)
    estimator, points = estimator_for(simulator), simulator.points
    for _ in range(3):
        estimate = estimator.step(simulator.scan().frame)
        assert estimate.solve.scale == pytest.approx(noise, rel=0.15)
        assert outliers(estimate).sum() <= 1
        assert f"{estimate.solve.scale:.2g}" in warning(estimate, "noise_scale").message
    scan, wrong = simulator.scan(), np.flatnonzero(points.kind == Kind.VM)[10 * seed]
    values = scan.exact.copy()
    values[wrong] += 9 * max(noise, 1) * points.sigma[wrong]
    values = np.where(np.arange(len(values)) == wrong, values, scan.frame.values)
    assert outliers(estimator.step(replace(scan.frame, values=values)))[wrong]


@pytest.mark.parametrize("seed", SEEDS)
def test_right_sigmas_are_believed(seed):
    simulator = simulated("case118", seed=seed)
    estimate = estimator_for(simulator).step(simulator.scan().frame)
    assert (estimate.solve.scale, codes(estimate)) == (1, [])


@pytest.mark.parametrize("seed", SEEDS)
def test_heavy_tails_lose_only_the_tail(seed):
    simulator, rng = simulated("case118", "full", seed), np.random.default_rng(seed)
    estimator, points = estimator_for(simulator), simulator.points
    for _ in range(4):
        scan, error = simulator.scan(), rng.standard_t(3, len(points.name)) * points.analog
        estimate = estimator.step(replace(scan.frame, values=scan.exact + error * points.sigma))
        assert outliers(estimate).mean() < 0.04
        assert 1 <= estimate.solve.scale < 1.6
        assert estimate.status != "breakdown"
        assert_state(estimate, scan, vm_pu=0.01, va_deg=0.7)
