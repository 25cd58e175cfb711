"""A layout that follows splits and merges, against one that is built and ordered afresh."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from engine.builders import case
from gridtrim.engine.problem.gauss_newton import linear_fit
from gridtrim.engine.problem.model import GridModel
from gridtrim.engine.problem.prepared import prepare_frame
from gridtrim.engine.problem.tracking import cold_state
from gridtrim.engine.simulation.simulator import Simulator
from gridtrim.engine.simulation.substations import expand
from gridtrim.schemas.estimation import EstimatorSettings


@pytest.mark.parametrize("spread", [0.0, 0.03])
def test_a_split_keeps_the_order_and_gives_the_fit_of_a_new_one(spread):
    simulator = Simulator(expand(case("case118")))
    model = GridModel(simulator.network, simulator.points, EstimatorSettings())
    old = normal = prepare_frame(model, simulator.scan().frame, None, None)
    for fault in "bus_split", "bus_split", "false_split":
        simulator.plant(fault)
        old = prepare_frame(model, frame := simulator.scan().frame, old, None, spread=spread)
        layout, restarted = old.problem.layout, prepare_frame(model, frame, None, None)
        assert layout.normal is normal.problem.layout
        assert_array_equal(layout.symbolic[0].order, restarted.problem.layout.symbolic[0].order)

        problems = old.problem, replace(old.problem, layout=replace(layout, normal=None))
        none, state = np.zeros(len(layout.is_zero), bool), cold_state(model, old)
        kept, fresh = (linear_fit(problem, none, state) for problem in problems)
        assert_allclose(kept.normalised, fresh.normalised, atol=1e-4, rtol=1e-5)
        assert len(kept.factored.structure.below) < 1.15 * len(fresh.factored.structure.below)

        _, *by_sorting = np.intersect1d(old.meters.key, normal.meters.key, return_indices=True)
        pairs = set(zip(*old.meters.shared_with(normal.meters), strict=True))
        assert pairs == set(zip(*by_sorting, strict=True))
    simulator.plant("clean")
    whole = prepare_frame(model, simulator.scan().frame, old, None)
    assert whole.problem.layout is normal.problem.layout
