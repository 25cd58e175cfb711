"""Parts that too few meters see, and what may fill them."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from engine.builders import Bench, Truth, assert_state, case, full_metering, meter, warning
from gridtrim.engine.problem.estimate import BusQuality, Verdict

# All that sees bus 14, which hangs between buses 9 and 13.
FLOWS = [f"{part}{branch}{end}" for part in "PQ" for branch in (17, 20) for end in ("from", "to")]
LOST = dict.fromkeys([*FLOWS, "V14", "P14", "Q14", "P9", "Q9", "P13", "Q13"], np.nan)
FORECASTS = {
    f"{part}{bus}guess": meter(f"{part.lower()}_inj", bus, pseudo=1, rtu="plan")
    for part in "PQ"
    for bus in (4, 14)
}


def with_forecasts():
    return Bench("case14", full_metering(case("case14")) | FORECASTS)


def assert_only_bus_14_is(quality, estimate, truth):
    assert estimate.buses.quality.tolist() == [BusQuality.GOOD] * 13 + [quality]
    assert warning(estimate, quality.name.lower()).buses == (14,) and estimate.status == "degraded"
    assert_allclose(estimate.buses.vm_pu[:13], truth.vm_pu[:13], atol=1e-4)
    assert_allclose(estimate.buses.va_deg[:13], truth.va_deg[:13], atol=5e-3)


@pytest.mark.parametrize("method", ["lts", "wls"])
def test_what_is_unobservable_is_null_until_its_meters_return(method):
    bench = with_forecasts()
    estimator = bench.estimator(method=method, pseudo="none")
    for _ in range(2):
        estimate = estimator.step(bench.frame(read=LOST))
        assert_only_bus_14_is(BusQuality.UNOBSERVABLE, estimate, bench.truth)
        assert np.isnan([estimate.buses.vm_pu[13], estimate.buses.va_deg[13]]).all()
        assert np.flatnonzero(np.isnan(estimate.branches.p_mw[:, 0])).tolist() == [16, 19]
        assert_state(estimator.step(bench.frame()), bench.truth)


def test_a_forecast_fills_a_gap_and_spoils_nothing():
    bench = with_forecasts()
    estimate = bench.estimate(bench.frame(read=LOST, add={"P14guess": -30, "P4guess": 80}))
    assert_only_bus_14_is(BusQuality.PSEUDO, estimate, bench.truth)
    assert estimate.buses.p_mw[13] == pytest.approx(-44.9, abs=0.1)
    assert bench.named(estimate, Verdict.PSEUDO) == {"P14guess", "Q14guess"}
    assert bench.named(estimate) == set()


def test_a_forecast_never_outvotes_a_meter():
    bench = with_forecasts()
    estimate = bench.estimate(bench.frame(add=dict.fromkeys(FORECASTS, 50)))
    assert estimate.status == "ok" and bench.named(estimate, Verdict.UNUSED) == set(FORECASTS)
    assert_state(estimate, bench.truth)


@pytest.mark.parametrize(("pseudo", "more_mw"), [("last", 10), ("case", 0)])
def test_the_last_estimate_or_the_case_fills_a_gap(pseudo, more_mw):
    bench = Bench("case14")
    estimator, truth = bench.estimator(pseudo=pseudo), Truth(bench.network, more_load={14: more_mw})
    assert estimator.step(bench.frame(truth)).status == "ok"
    for _ in range(3):
        estimate = estimator.step(bench.frame(truth, read=LOST))
        assert_only_bus_14_is(BusQuality.PSEUDO, estimate, truth)
        assert estimate.buses.p_mw[13] == pytest.approx(-14.9 - more_mw, abs=0.2)


def test_critical_meters_are_untested():
    bench = Bench("case14")
    lost = {name: np.nan for name in LOST if name not in ("P17from", "Q17from")}
    estimate = bench.estimate(bench.frame(read=lost, add={"P17from": 20}))
    assert bench.named(estimate, Verdict.UNTESTED) == {"P17from", "Q17from"}
    assert estimate.branches.p_mw[16, 0] == pytest.approx(bench.true("P17from") + 20, abs=0.05)
    assert bench.named(bench.estimate(bench.frame()), Verdict.UNTESTED) == set()
