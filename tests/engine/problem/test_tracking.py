"""History breaks ties, and never outvotes the present."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from engine.builders import (
    Bench,
    Truth,
    assert_near,
    codes,
    estimator_for,
    outliers,
    simulated,
)

pytestmark = pytest.mark.parametrize("seed", range(3))
# With these lost, only the two P meters of branch 17 see the angle of bus 14.
LOST = dict.fromkeys(["P20from", "P20to", "Q20from", "Q20to", "V14", "Q17to"], np.nan)
LOST |= {f"{part}{bus}": np.nan for part in "PQ" for bus in (9, 13, 14)}


def started(name, seed, **frame):
    bench, rng = Bench(name), np.random.default_rng(seed)
    estimator = bench.estimator()

    def step(truth=None, **more):
        return estimator.step(bench.frame(truth, rng=rng, **frame | more))

    return bench, step


@pytest.mark.parametrize(("bus", "mva"), [(5, 94.2 + 19j), (21, 17.5 + 11.2j), (30, 10.6 + 1.9j)])
def test_a_load_trip_is_followed_in_the_same_frame(bus, mva, seed):
    bench, step = started("case_ieee30", seed)
    for _ in range(4):
        step()
    estimate = step(Truth(bench.network, more_load={bus: -mva}))
    assert estimate.status == "ok" and bench.named(estimate) == set()
    assert estimate.buses.p_mw[bus - 1] == pytest.approx(0, abs=3)


@pytest.mark.parametrize("error", [9, 60])
@pytest.mark.parametrize("good_frames", [0, 3])
def test_a_fault_is_found_from_its_first_frame_and_forgiven_when_repaired(good_frames, error, seed):
    bench, step = started("case_ieee30", seed)
    for _ in range(good_frames):
        step()
    began = bench.time + 2
    for _ in range(20):
        estimate = step(add={"P6from": error})
        assert "P6from" in bench.named(estimate)
        assert estimate.points.since[bench.index["P6from"]] == began
    assert bench.named(step()) == set()


def test_history_breaks_a_tie(seed):
    bench, step = started("case14", seed, read=LOST)
    step()
    for wrong in ("P17to", "P17from"):
        estimate = step(add={wrong: 25})
        assert bench.named(estimate) == {wrong}
        assert step().status == "ok"


@pytest.mark.parametrize("wrong", ["P17from", "P17to"])
def test_a_wrong_choice_does_not_lock_in(wrong, seed):
    """The meter is wrong while it has no witness, so the estimate learns to trust it."""
    bench, step = started("case14", seed, add={wrong: 25})
    other = ({"P17from", "P17to"} - {wrong}).pop()
    for _ in range(3):
        step(read=LOST | {other: np.nan})
    for _ in range(3):
        step(read=LOST)
    estimate = step()
    assert bench.named(estimate) == {wrong} and estimate.status == "ok"
    assert_near(estimate, bench.truth)


@pytest.mark.parametrize("point", ["P6from", "Q12"])
def test_a_slowly_growing_fault_is_found(point, seed):
    bench, step = started("case_ieee30", seed)
    for error in np.arange(0, 16, 0.25):
        estimate = step(add={point: error})
        assert point in bench.named(estimate) or error < 11
    assert bench.named(estimate) == {point} and codes(estimate) == []


def test_a_long_run_does_not_drift_from_a_cold_estimate(seed):
    simulator, alarms = simulated("case_ieee30", seed=seed), 0
    estimator, sigma = estimator_for(simulator), simulator.points.sigma
    for count in range(1, 601):
        frame = simulator.scan().frame
        tracked = estimator.step(frame)
        alarms += tracked.status != "ok" or outliers(tracked).any()
        if count % 50 == 0:
            cold = estimator_for(simulator).step(frame)
            if not (outliers(cold) | outliers(tracked)).any():
                gap = (tracked.points.estimated - cold.points.estimated) / sigma
                assert_allclose(gap, 0, atol=0.2)
    assert alarms <= 18
