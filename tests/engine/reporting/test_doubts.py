import numpy as np
import pytest

from engine.builders import Bench, codes, estimator_for, simulated, warning
from gridtrim.engine.problem.estimate import BusQuality, Verdict


@pytest.mark.parametrize("seed", range(5))
def test_two_meters_that_disagree_are_alternatives_and_the_doubt_stays_local(seed):
    bench, alternatives = Bench("case14"), {"P17from", "P17to"}
    lost = ["P20from", "P20to", "Q20from", "Q20to", "P14", "P9", "P13", "Q14", "Q9", "Q13", "V14"]
    read = dict.fromkeys([*lost, "Q17to"], np.nan)
    frame = bench.frame(rng=np.random.default_rng(seed), read=read, add={"P17to": -12})
    estimate = bench.estimate(frame)
    notice = warning(estimate, "ambiguous")
    assert estimate.status == "degraded" and all(name in notice.message for name in alternatives)
    assert {9, 14} <= set(notice.buses) <= {9, 13, 14}
    assert bench.named(estimate) | bench.named(estimate, Verdict.QUESTIONABLE) == alternatives
    doubted = np.flatnonzero(estimate.buses.quality == BusQuality.DOUBTED) + 1
    assert tuple(doubted) == notice.buses


@pytest.mark.parametrize("seed", range(8))
def test_an_overwhelmed_cycle_is_right_or_doubted_and_recovers(seed):
    simulator = simulated("case118", seed=seed)
    estimator, points = estimator_for(simulator), simulator.points
    simulator.plant("overwhelm")
    scan = simulator.scan()
    estimate = estimator.step(scan.frame)
    wrong = abs(estimate.points.estimated - scan.exact) > 8 * points.sigma
    assert estimate.status in ("degraded", "breakdown") or not wrong.any()
    assert np.mean(estimate.buses.quality == BusQuality.DOUBTED) < 0.3
    simulator.plant("clean")
    assert codes(estimator.step(simulator.scan().frame)) == []


@pytest.mark.parametrize("seed", range(5))
def test_a_subsystem_with_no_good_meter_breaks_down(seed):
    bench, rng = Bench("case_ieee30"), np.random.default_rng(seed)
    names = [name for bus in (25, 27, 29, 30) for name in bench.powers_of(f"R{bus}")]
    errors = {name: rng.choice([-1, 1]) * rng.uniform(15, 60) for name in names}
    estimate = bench.estimate(bench.frame(rng=rng, add=errors))
    named = {bus for notice in estimate.warnings for bus in notice.buses}
    assert estimate.status == "breakdown" and {29, 30} <= named and 1 not in named
