import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from engine.builders import Bench, Truth, case, full_metering, with_fields

# No meter ties the neighbours of buses 4 and 9 together, and none is on branch 7.
UNMETERED = {"P4", "Q4", "P9", "Q9", "P7from", "P7to", "Q7from", "Q7to"}


@pytest.fixture(scope="module")
def bench():
    rows = full_metering(case("case14"))
    return Bench("case14", {name: row for name, row in rows.items() if name not in UNMETERED})


def values(estimate):
    buses, branches = estimate.buses, estimate.branches
    flows = np.stack([branches.p_mw, branches.q_mvar], axis=2).ravel()
    return np.r_[np.c_[buses.vm_pu, buses.va_deg, buses.p_mw, buses.q_mvar].ravel(), flows]


def deviations(estimate):
    return np.r_[estimate.buses.sd.ravel(), estimate.branches.sd.ravel()]


def test_they_equal_dense_algebra_without_the_outlier(bench):
    frame = bench.frame(add={"P3from": 40.0})
    estimate, problem = (
        bench.estimate(frame, method="lnr", deviations=True),
        bench.prepared().problem,
    )
    state = np.c_[np.radians(estimate.buses.va_deg), estimate.buses.vm_pu]
    nudges = 1e-6 * np.eye(28)[1:].reshape(-1, 14, 2)
    jacobian = np.array([problem.measure(state + d) - problem.measure(state - d) for d in nudges]).T
    jacobian, meters = jacobian / 2e-6, problem.meters
    weight = np.where(problem.layout.is_zero, 1e4, 1.0) * problem.weight
    weight[meters.quantity == 3 * 14 + 2 * 4] = 0.0  # the outlier
    h = jacobian[meters.quantity]
    covariance = np.linalg.inv(h.T @ (weight[:, None] * h))
    sd = np.sqrt(abs(np.einsum("ij,jk,ik->i", jacobian, covariance, jacobian)))
    angles = np.degrees(np.sqrt(np.r_[0, np.diag(covariance)][0::2]))
    buses = np.c_[sd[:14], angles, 100 * sd[14:42].reshape(-1, 2)]
    assert bench.named(estimate) == {"P3from"}
    assert_allclose(estimate.buses.sd[:, :2], buses[:, :2], rtol=0.005)
    assert_allclose(estimate.buses.sd, buses, rtol=0.005, atol=1e-3)
    assert_allclose(estimate.branches.sd.ravel(), 100 * sd[42:], rtol=0.005)


def test_they_equal_the_scatter_of_400_noisy_frames(bench):
    estimator, rng = bench.estimator(deviations=True), np.random.default_rng(0)
    estimates = [estimator.step(bench.frame(rng=rng)) for _ in range(400)]
    claimed = np.median([deviations(estimate) for estimate in estimates], axis=0)
    scatter = np.std([values(estimate) for estimate in estimates], axis=0)
    assert_allclose(scatter[claimed > 0], claimed[claimed > 0], rtol=0.13)  # 3.7 standard errors
    assert scatter[claimed == 0].max() < 0.01 and np.count_nonzero(claimed == 0) == 3


def test_what_is_not_estimated_has_none_and_the_setting_changes_nothing_else(bench):
    frame = bench.frame(Truth(bench.network, opened=[14]), read={"V8": 0.0})
    plain, estimate = bench.estimate(frame), bench.estimate(frame, deviations=True)
    assert plain.buses.sd is None and plain.branches.sd is None
    assert_array_equal(values(plain), values(estimate))
    assert np.isnan(estimate.buses.sd[7]).all()
    assert_array_equal(np.isnan(deviations(estimate)), np.isnan(values(estimate)))


def test_a_failed_frame_has_none(bench):
    frame = bench.frame(read=dict.fromkeys(bench.index, np.nan))
    assert np.isnan(deviations(bench.estimate(frame, deviations=True))).all()


def test_a_branch_of_almost_no_impedance_is_the_limit_of_a_short_one():
    def shorted(reactance):
        impedance = case("case14").branches.impedance.copy()
        impedance[6] = 1j * reactance
        flat = {"vm_pu": np.ones(14), "va_rad": np.zeros(14)}
        return with_fields(case("case14"), branches={"impedance": impedance}, buses=flat)

    bench, found = Bench(shorted(1e-5)), []
    for reactance in (1e-5, 1e-10):
        bench.network = shorted(reactance)
        found.append(deviations(bench.estimate(bench.frame(), method="wls", deviations=True)))
    assert_allclose(*found, rtol=0.01, atol=1e-5)
