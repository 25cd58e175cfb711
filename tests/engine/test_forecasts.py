"""Feeders with a few meters, and the split of a bus's injection whose meters have failed."""

import numpy as np
import pytest

from engine.builders import (
    Bench,
    Truth,
    assert_state,
    case,
    codes,
    full_metering,
    meter,
    network_of,
    outliers,
    with_fields,
)
from gridtrim.engine.problem.estimate import BusQuality

LOADS = range(2, 8)


def feeder():
    """Six loads of 2 MW in a row: meters at the head, an ammeter on each line, and forecasts."""
    network = with_fields(
        network_of([(k, k + 1) for k in range(6)]),
        branches={"impedance": np.full(6, 0.1 + 0.05j)},
        loads={"power": np.full(6, 0.02 + 0.006j)},
    )
    rows = {"V": meter("vm", 1)}
    for part, sigma in (("p", 0.6), ("q", 0.2)):
        rows[part] = meter(f"{part}_flow", 1, "from", sigma=0.1)
        rows |= {f"{part}{k}": meter(f"{part}_load", k, sigma=sigma, pseudo=1) for k in LOADS}
    rows |= {f"I{k}": meter("im", k, "from", unit="pu", sigma=0.001) for k in range(1, 7)}
    return Bench(network, rows)


def test_forecasts_count_with_their_own_sigma():
    bench, rng = feeder(), np.random.default_rng(0)
    estimator = bench.estimator()
    for _ in range(100):
        estimate = estimator.step(bench.frame(rng=rng))
        assert codes(estimate) == ["pseudo"] and not outliers(estimate).any()
        assert abs(estimate.buses.p_mw[1:] + 2).max() < 0.7
        assert abs(estimate.buses.q_mvar[1:] + 0.6).max() < 0.8


@pytest.mark.parametrize("factor", [0.1, 4])
def test_forecasts_that_are_all_wrong_outvote_no_meter_and_set_no_noise_scale(factor):
    bench = feeder()
    wrong = {f"{part}{k}": factor * bench.true(f"{part}{k}") for part in "pq" for k in LOADS}
    estimate = bench.estimate(bench.frame(read=wrong))
    assert codes(estimate) == ["pseudo"] and not outliers(estimate).any()
    assert estimate.branches.p_mw[0, 0] == pytest.approx(bench.true("p"), abs=0.3)


def test_the_flat_voltages_of_an_unsolved_file_are_no_measurements():
    network = case("case69")
    rows = {"V": meter("vm", 1)} | {k: meter(f"{k}_flow", 1, "from", sigma=0.01) for k in "pq"}
    bench = Bench(network, rows)
    assert bench.truth.vm_pu.min() < 0.92
    assert_state(bench.estimate(bench.frame(), pseudo="case"), bench.truth, 1e-3, 0.02)


def test_a_failed_rtu_leaves_the_last_good_split_and_says_that_only_the_sum_is_known():
    network = case("case14")
    rows = {name: row for name, row in full_metering(network).items() if name not in ("P2", "Q2")}
    for kind in ("p_gen", "q_gen", "p_load", "q_load"):
        rows[kind] = meter(kind, 2, rtu="R2")
    bench = Bench(network, rows)
    truth = Truth(network, more_load={2: 130})
    estimator, restored = bench.estimator(), bench.estimator()
    good = estimator.step(bench.frame(truth, add={"p_gen": 100, "p_load": 100})).equipment()
    assert (good.generator_quality[1], good.load_quality[0]) == (BusQuality.GOOD,) * 2
    for _ in range(3):
        restored.restore(estimator.save())
        frame = bench.frame(truth, read=dict.fromkeys(bench.powers_of("R2"), 0.0))
        for each in (estimator, restored):
            state = each.step(frame).equipment()
            assert state.generator_power[1].real == pytest.approx(140, abs=1)
            assert state.load_power[0].real == pytest.approx(251.7, abs=1)
            assert (state.generator_quality[1], state.load_quality[0]) == (BusQuality.DOUBTED,) * 2
