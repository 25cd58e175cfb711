import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import least_squares

from engine.builders import Bench, assert_near, case, full_metering, meter


@pytest.mark.parametrize("seed", range(3))
def test_wls_equals_a_general_least_squares_solver(seed):
    bench = Bench("case14", full_metering(case("case14")) | {"free": meter("free_inj", 7)})
    frame = bench.frame(rng=np.random.default_rng(seed))
    problem = bench.prepared(frame).problem

    def misfit(x):
        quantities = problem.measure(np.r_[0, x].reshape(-1, 2))
        return (problem.value - quantities[problem.meters.quantity]) / problem.sigma

    best = least_squares(misfit, np.tile([0.0, 1.0], 14)[1:], xtol=1e-14, ftol=1e-14)
    estimate = bench.estimate(frame, method="wls")
    assert_allclose(estimate.buses.vm_pu, best.x[0::2], atol=1e-7)
    assert_allclose(np.radians(estimate.buses.va_deg[1:]), best.x[1::2], atol=1e-7)
    assert estimate.solve.objective == pytest.approx(2 * best.cost)


@pytest.mark.parametrize("seed", range(3))
def test_wls_detects_bad_data_and_lnr_removes_them(seed):
    bench, errors = Bench("case14"), {"P3from": 30.0, "Q13to": -25.0}
    frame = bench.frame(rng=np.random.default_rng(seed), add=errors)
    plain, cleaned = (bench.estimate(frame, method=method) for method in ("wls", "lnr"))
    assert bench.named(plain) == set() and plain.status == "degraded"
    assert bench.named(cleaned) == set(errors) and cleaned.status == "ok"
    assert_near(cleaned, bench.truth)
