import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import null_space

from engine.builders import Bench, dense
from gridtrim.engine.measurements.observability import observe
from gridtrim.engine.network import equations


def by_null_space(prepared, available, rng):
    """Branches whose flow the decoupled Jacobian fixes, by Monticelli and Wu's iteration."""
    topology, quantity = prepared.topology, prepared.meters.quantity
    n, (near, far) = len(topology.island), topology.incidence.bus.reshape(-1, 2).T
    incidence = np.eye(n)[near] - np.eye(n)[far]
    flow = incidence * rng.uniform(1, 2, (len(near), 1))
    jacobian = np.r_[np.eye(n), np.repeat(np.r_[incidence.T @ flow, np.repeat(flow, 2, 0)], 2, 0)]
    reach = np.r_[abs(incidence.T), np.repeat(np.eye(len(near)), 2, 0)]
    reach = np.r_[np.zeros((n, len(near))), np.repeat(reach, 2, 0)][quantity] > 0
    active, seen = (quantity >= n) & ((quantity - n) % 2 == 0), np.ones(len(near), bool)
    while True:
        used = available & ~reach[:, ~seen].any(axis=1)
        angles, volts = (
            null_space(np.r_[jacobian[quantity[used & part]], np.zeros((1, n))], 1e-10)
            for part in (active, ~active)
        )
        fixed = np.linalg.norm(volts, axis=1) < 1e-8
        still = (np.linalg.norm(incidence @ angles, axis=1) < 1e-8) & fixed[near] & fixed[far]
        if np.array_equal(still & seen, seen):
            return seen
        seen &= still


@pytest.mark.parametrize("name", ["case14", "case_ieee30", "case57"])
@pytest.mark.parametrize(("flows", "injections"), [(0.1, 0.9), (0.25, 0.6), (0.5, 0.3), (0.02, 1)])
def test_observable_branches_equal_those_of_a_dense_null_space(name, flows, injections):
    prepared, rng = Bench(name).prepared(), np.random.default_rng(0)
    topology, layout = prepared.topology, prepared.problem.layout
    n, quantity = len(topology.island), layout.meters.quantity
    share = np.select([quantity < n, quantity < 3 * n], [0.3, injections], flows)
    for _ in range(10):
        available = rng.random(len(quantity)) < share
        observability = observe(topology, layout.meters, np.ones(n, bool), available)
        assert observability.seen.tolist() == by_null_space(prepared, available, rng).tolist()


@pytest.mark.parametrize("seed", range(10))
def test_the_used_rows_fix_every_estimated_bus_and_touch_no_other(seed):
    bench, rng = Bench("case_ieee30"), np.random.default_rng(seed)
    lost = {name: np.nan for name in bench.index if rng.random() < 0.6}
    problem = bench.prepared(bench.frame(read=lost)).problem
    topology, pattern = problem.topology, problem.layout.pattern
    state = np.stack([np.radians(bench.truth.va_deg), bench.truth.vm_pu], axis=1)
    jacobian = equations.build_jacobian(topology.incidence, topology.admittance, pattern, state)
    h = dense(pattern, jacobian, len(state))[problem.observability.used]
    assert np.linalg.matrix_rank(h[:, ~problem.held.ravel()]) == np.count_nonzero(~problem.held)
    assert_allclose(h[:, np.repeat(problem.observability.island < 0, 2)], 0)
