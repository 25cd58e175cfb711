from dataclasses import replace

import numpy as np
import pytest

from engine.builders import Bench, Truth, assert_near, codes, warning
from gridtrim.engine.problem.estimate import Cause

pytestmark = pytest.mark.parametrize("seed", range(3))
WARM = pytest.mark.parametrize("warm", [False, True], ids=["cold", "tracking"])


def started(seed, warm):
    bench, rng = Bench("case_ieee30"), np.random.default_rng(seed)
    estimator = bench.estimator()
    for _ in range(2 * warm):
        estimator.step(bench.frame(rng=rng))
    return bench, estimator, rng


@WARM
@pytest.mark.parametrize("bus", [2, 4, 6])
@pytest.mark.parametrize(
    ("gain", "cause", "words"),
    [
        (0, Cause.RTU_ZERO, "zero"),
        (-1, Cause.RTU_REVERSED, "reversed"),
        (2, Cause.RTU_SCALED, "times"),
    ],
)
def test_a_failed_rtu_is_one_warning(gain, cause, words, bus, warm, seed):
    bench, estimator, rng = started(seed, warm)
    own = bench.powers_of(f"R{bus}")
    glaring = {name for name in own if abs((gain - 1) * bench.true(name)) > 10}
    for age in range(3):
        frame = bench.frame(rng=rng)
        frame.values[[bench.index[name] for name in own]] *= gain
        estimate = estimator.step(frame)
        notice = warning(estimate, "rtu_failed")
        told = [code for code in codes(estimate) if code != "search_budget"]
        assert (estimate.status, told) == ("ok", ["rtu_failed"])
        assert f"R{bus} " in notice.message and words in notice.message
        assert (notice.buses, notice.since) == ((bus,), frame.time - 2 * age)
        assert glaring <= bench.named(estimate) <= set(own)
        assert set(bench.causes(estimate).values()) == {cause}
        assert_near(estimate, bench.truth)
    assert codes(estimator.step(bench.frame(rng=rng))) == []


def test_a_frozen_rtu_is_one_warning(seed):
    bench, estimator, rng = started(seed, warm=True)
    last, own = bench.frame(rng=rng), ["V5", *bench.powers_of("R5")]
    estimator.step(last)
    frozen = {name: last.values[bench.index[name]] for name in own}
    truth = Truth(bench.network, more_load={5: -50})
    for _ in range(3):
        estimate = estimator.step(bench.frame(truth, rng=rng, read=frozen))
        assert "R5 is frozen" in warning(estimate, "rtu_failed").message
        assert {"P5", "P5to", "P8from"} <= bench.named(estimate) <= set(own)
        assert set(bench.causes(estimate).values()) == {Cause.RTU_FROZEN}
        assert_near(estimate, truth)


@WARM
@pytest.mark.parametrize("point", ["P1from", "P5", "P15to"])
@pytest.mark.parametrize(
    ("gain", "cause"),
    [(-1, Cause.REVERSED), (1000, Cause.WRONG_UNIT), (0, Cause.ZERO), (1.7, Cause.GROSS_ERROR)],
)
def test_a_single_meter_carries_its_cause(gain, cause, point, warm, seed):
    bench, estimator, rng = started(seed, warm)
    frame, at = bench.frame(rng=rng), bench.index[point]
    values = np.where(np.arange(len(frame.values)) == at, gain, 1) * frame.values
    estimate = estimator.step(replace(frame, values=values))
    assert bench.causes(estimate) == {point: cause} and codes(estimate) == []
    assert estimate.points.estimated[at] == pytest.approx(bench.true(point), abs=3)
    assert estimate.points.since[at] == frame.time


@WARM
@pytest.mark.parametrize("bus", [6, 22, 28])
def test_a_false_zero_injection_is_released_and_named(bus, warm, seed):
    bench, estimator, rng = started(seed, warm)
    truth = Truth(bench.network, more_load={bus: 30 + 10j})
    for _ in range(2):
        estimate = estimator.step(bench.frame(truth, rng=rng))
        assert warning(estimate, "zero_injection").buses == (bus,) and not bench.named(estimate)
        assert estimate.buses.p_mw[bus - 1] == pytest.approx(-30, abs=5)
    estimate = estimator.step(bench.frame(rng=rng))
    assert codes(estimate) == [] and abs(estimate.buses.p_mw[bus - 1]) < 0.02
