"""Units, quality, statuses and time."""

from dataclasses import replace

import numpy as np
import pytest

from engine.builders import (
    Bench,
    Truth,
    assert_near,
    assert_state,
    case,
    codes,
    full_metering,
    meter,
    warning,
)
from gridtrim.engine.measurements.frame import Quality
from gridtrim.engine.problem.estimate import Verdict


def test_units_scale_and_offset():
    plain, rows = Bench("case_ieee30"), full_metering(case("case_ieee30"))
    changes = {
        "V2": ({"unit": "kV", "sigma": 0.5}, 132 * plain.true("V2")),
        "P2": ({"unit": "kW", "sigma": 1000}, 1000 * plain.true("P2")),
        "Q2": ({"unit": "pu", "sigma": 0.01}, plain.true("Q2") / 100),
        "P1to": ({"scale": -1}, plain.true("P1to")),
        "P1from": ({"scale": 0.1, "offset": -50}, plain.true("P1from")),
    }
    bench = Bench("case_ieee30", rows | {n: rows[n] | more for n, (more, _) in changes.items()})
    raw = {
        n: (v - more.get("offset", 0)) / more.get("scale", 1) for n, (more, v) in changes.items()
    }
    estimate = bench.estimate(bench.frame(read=raw))
    assert bench.named(estimate) == set()
    for name, (_, value) in changes.items():
        assert estimate.points.measured[bench.index[name]] == pytest.approx(value)
        assert estimate.points.estimated[bench.index[name]] == pytest.approx(value, rel=1e-3)


@pytest.mark.parametrize(
    ("quality", "verdict", "score"),
    [
        (Quality.GOOD, Verdict.OUTLIER, 10),
        (Quality.SUSPECT, Verdict.GOOD, 1),
        (Quality.SUBSTITUTED, Verdict.GOOD, 1),
        (Quality.INVALID, Verdict.MISSING, np.nan),
    ],
)
def test_quality(quality, verdict, score):
    bench = Bench("case14")
    points = bench.estimate(bench.frame(add={"P3to": 10}, quality={"P3to": quality})).points
    at = bench.index["P3to"]
    assert points.verdict[at] == verdict
    assert points.score[at] == pytest.approx(score, rel=0.01, nan_ok=True)
    assert points.estimated[at] == pytest.approx(bench.true("P3to"), abs=0.1)


def test_an_unknown_status_is_the_files_and_an_invalid_one_its_last_value():
    bench = Bench("case14")
    truth = Truth(bench.network, opened=[5])
    frame = bench.frame(truth, read={"S3": np.nan}, quality={"S5": Quality.INVALID})
    estimate = bench.estimate(frame)
    assert bench.named(estimate, Verdict.ASSUMED) == {"S3", "S5"}
    assert np.flatnonzero(~estimate.branches.closed.all(axis=1)).tolist() == [4]
    assert_state(estimate, truth)


def test_a_valid_status_outranks_an_invalid_twin():
    bench = Bench("case14", full_metering(case("case14")) | {"twin": meter("status", 5)})
    frame = bench.frame(read={"twin": 0}, quality={"twin": Quality.INVALID})
    assert bench.estimate(frame).branches.closed.all()


@pytest.mark.parametrize("branch", [1, 3, 7, 10, 13])
@pytest.mark.parametrize("refreshed", [0, 0.5])
def test_analogs_older_than_a_switching_are_settling_and_no_outliers(branch, refreshed):
    bench, rng = Bench("case14"), np.random.default_rng(branch)
    estimator, truth, before = (
        bench.estimator(),
        Truth(bench.network, [branch]),
        bench.frame(rng=rng),
    )
    estimator.step(before)
    after, status = bench.frame(truth, rng=rng), bench.index[f"S{branch}"]
    after.sampled[status] = after.time - 1
    old = bench.points.analog & (rng.random(14) >= refreshed)[bench.points.rtu]
    values = np.where(old, before.values, after.values)
    sampled = np.where(old, before.sampled, after.sampled)
    estimate = estimator.step(replace(after, values=values, sampled=sampled))
    assert bench.named(estimate) == set() and not estimate.branches.closed[branch - 1].any()
    assert estimate.status == "degraded"
    assert set(codes(estimate)) - {"search_budget"} == {"settling"}
    fresh = bench.frame(truth, rng=rng)
    fresh.sampled[status] = after.time - 1
    estimate = estimator.step(fresh)
    assert (estimate.status, codes(estimate), bench.named(estimate)) == ("ok", [], set())
    assert_near(estimate, truth)


def test_a_silent_rtu_is_one_warning():
    bench = Bench("case14")
    estimate = bench.estimate(
        bench.frame(read=dict.fromkeys(["V4", *bench.powers_of("R4")], np.nan))
    )
    assert "R4" in warning(estimate, "rtu_silent").message and estimate.status == "ok"
    assert_state(estimate, bench.truth)
