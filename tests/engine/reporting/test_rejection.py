"""The explanation of an outlier, against estimates that are made again."""

from dataclasses import replace

import numpy as np
import pytest

from gridtrim.engine.estimator import Estimator
from gridtrim.engine.formats.networks import load_network
from gridtrim.engine.measurements.points import Kind
from gridtrim.engine.problem.estimate import Verdict
from gridtrim.engine.simulation.simulator import Simulator
from gridtrim.schemas.estimation import EstimatorSettings


def spoiled(plan, kind, number):
    network = load_network("case14")
    simulator = Simulator(network, plan, seed=2)
    clean, points = simulator.scan().frame, simulator.points
    bad, values = np.flatnonzero(points.kind == kind)[number], clean.values.copy()
    values[bad] += 30 * points.sigma[bad]

    def estimate(values, method="wls", **settings):
        options = EstimatorSettings(method=method, model_spread=0, **settings)
        with Estimator(network, points, options) as estimator:
            return estimator.step(replace(clean, values=values))

    return bad, values, estimate


@pytest.mark.parametrize("kind", [Kind.P_FLOW, Kind.Q_INJ, Kind.VM])
def test_each_witness_implies_the_value_at_which_it_would_fit(kind):
    bad, values, estimate = spoiled("full", kind, 3)
    found = estimate(values, "lts")
    why, good = found.rejection(bad), (bad + 1) % len(values)
    assert found.points.verdict[bad] == Verdict.OUTLIER and found.rejection(good) is None
    assert len(why.witnesses) > 1 and sum(each.share for each in why.witnesses) <= 1
    assert why.sigma == pytest.approx(why.witnesses[0].sigma * why.witnesses[0].share ** 0.5)
    # Believing the meter moves its estimate, and the witness's by its gain.
    believed = estimate(values).points.estimated
    moved = believed - found.points.estimated
    for witness in [each for each in why.witnesses if len(each.points) == 1][:3]:
        (other,) = witness.points
        residual = found.points.measured[other] - found.points.estimated[other]
        shift = residual * moved[bad] / moved[other]
        assert witness.implied - found.points.estimated[bad] == pytest.approx(shift, rel=0.05)


def test_the_next_best_explanation_fits_when_its_meters_are_left_out():
    explained = 0
    for number in range(17):
        bad, values, estimate = spoiled("lean", Kind.P_FLOW, number)
        why = estimate(values, "lts").rejection(bad)
        if why and why.instead and all(len(each.points) for each in why.instead):
            values[np.concatenate([each.points for each in why.instead])] = np.nan
            assert np.nanmax(estimate(values).points.score) < 4
            explained += 1
    assert explained >= 3
