"""The costs by which two topologies are compared."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from engine.builders import Bench
from gridtrim.engine.methods.registry import method_for
from gridtrim.engine.methods.solver import FrameSolver
from gridtrim.engine.problem.model import GridModel
from gridtrim.engine.runtime.budget import FrameBudget
from gridtrim.engine.runtime.pool import Pool
from gridtrim.engine.status_errors.topology_cost import bus_costs
from gridtrim.schemas.estimation import EstimatorSettings


@pytest.mark.parametrize("frames_before", [0, 1, 3])
def test_a_trial_that_changes_nothing_gains_nothing(frames_before):
    bench, rng = Bench("case_ieee30"), np.random.default_rng(0)
    estimator, errors = bench.estimator(), {"P3from": 30, "Q20from": -8, "P30from": 7, "Q12": 7}
    estimator.step(bench.frame(rng=rng))
    for _ in range(frames_before):
        estimator.step(bench.frame(rng=rng, add=errors))
    model = GridModel(bench.network, bench.points, EstimatorSettings())
    solver = FrameSolver(model, method_for(model), estimator.previous, FrameBudget(Pool(1), 1e9))
    base = solver.solve(bench.prepared(bench.frame(rng=rng, add=errors)))
    trial = solver.with_statuses(base, np.zeros(0, np.int64), np.zeros(30, bool))
    assert base.outcome.fit.excluded.sum() >= 3
    before, after = (bus_costs(model, each, 1.0, 16.0, 8.0) for each in (base, trial))
    assert_allclose(after, before, atol=0.05)
