"""Noise swings a bus behind a large impedance, and the grid's Jacobian outlasts that."""

import numpy as np
import pytest

from engine.builders import Bench, full_metering, network_of, with_fields
from gridtrim.engine.problem.gauss_newton import STALE_DRIFT

RING, LEAVES = [(0, 1), (1, 2), (2, 3), (3, 0), (0, 2)], [(1, 4), (5, 3)]
METERINGS = {
    "full": (),
    "no voltage": ("V5", "V6"),
    "only at the leaf": ("P6from", "Q6from", "P7to", "Q7to"),
    "only at the grid": ("P6to", "Q6to", "P7from", "Q7from", "P5", "Q5", "P6", "Q6"),
}


def loose_bench(without=()):
    network = network_of(RING + LEAVES)
    network = with_fields(
        network,
        branches={"impedance": np.r_[np.full(5, 0.01 + 0.1j), [0.3 + 8j] * 2]},
        loads={"power": np.r_[np.full(3, 0.2 + 0.05j), [-0.01 + 0j] * 2]},
    )
    return Bench(network, {n: row for n, row in full_metering(network).items() if n not in without})


@pytest.mark.parametrize("without", METERINGS.values(), ids=METERINGS)
def test_one_jacobian_serves_most_frames_and_gives_the_least_squares_flows(without):
    bench, rng = loose_bench(without), np.random.default_rng(0)
    estimator, origins, angles, apart = bench.estimator(), [], [], []
    for _ in range(40):
        estimate = estimator.step(frame := bench.frame(rng=rng))
        exact = bench.estimate(frame, method="wls")
        assert estimate.status == "ok"
        origins.append(estimator.previous.factored.state)
        angles.append(estimator.previous.state[4, 0] - estimator.previous.state[1, 0])
        moved = (estimate.points.estimated - exact.points.estimated) / bench.points.sigma
        if not bench.named(estimate):  # noise reaches four sigmas now and then
            apart.append(abs(moved[bench.points.analog]).max())
    assert np.median(abs(np.diff(angles))) > STALE_DRIFT
    assert len({id(origin) for origin in origins}) <= 4
    assert len(apart) > 35 and np.median(apart) < 0.1 and max(apart) < 0.3


def test_only_leaves_behind_a_large_impedance_are_loose():
    def loose(bench):
        return np.flatnonzero(bench.prepared().problem.layout.leaves.noise_swing).tolist()

    assert loose(loose_bench()) == [4, 5]
    assert loose(Bench("case14")) == []


@pytest.mark.parametrize("point", ["P6from", "Q6to", "P6"])
def test_a_gross_error_at_a_loose_leaf_is_found(point):
    bench, rng = loose_bench(), np.random.default_rng(1)
    estimator = bench.estimator()
    for _ in range(3):
        estimator.step(bench.frame(rng=rng))
    error = 20 * bench.points.sigma[bench.index[point]]
    estimate = estimator.step(bench.frame(rng=rng, add={point: error}))
    assert (estimate.status, bench.named(estimate)) == ("ok", {point})
