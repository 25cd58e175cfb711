import numpy as np
import pytest
from numpy.testing import assert_allclose

from engine.builders import Bench
from gridtrim.engine.problem.least_squares import FEW_ROWS, linearise


@pytest.mark.parametrize("seed", range(3))
def test_updated_variances_and_steps_equal_fresh_ones(seed):
    bench, rng = Bench("case57"), np.random.default_rng(seed)
    problem = bench.prepared().problem
    state = np.stack([np.radians(bench.truth.va_deg), bench.truth.vm_pu], axis=1)
    factored, excluded = linearise(problem, state, problem.weight), ~problem.tested
    for _ in range(5):
        excluded = excluded.copy()
        excluded[rng.choice(np.flatnonzero(~problem.layout.is_zero), 3)] ^= True
        factored = factored.reweighed(problem, problem.weights(excluded))
    fresh, residual = linearise(problem, state, factored.weight), rng.random(len(excluded))
    assert factored.updates > FEW_ROWS[0]
    assert_allclose(factored.variance, fresh.variance, rtol=1e-6)
    assert_allclose(factored.solve(residual)[0], fresh.solve(residual)[0], atol=1e-8)
