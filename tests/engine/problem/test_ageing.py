"""Report by exception and slow scans: old readings, held verdicts and held doubts."""

from dataclasses import replace

import numpy as np
import pytest

from engine.builders import Bench, Truth, assert_identical, case, codes, full_metering, outliers
from gridtrim.engine.measurements.meters import Terms
from gridtrim.engine.problem import ageing
from gridtrim.engine.problem.estimate import Verdict


class Feed:
    """Polled RTUs send what has moved by half a sigma. Statuses come at once."""

    def __init__(self, bench):
        self.bench, self.estimator, self.last = bench, bench.estimator(), None

    def frame(self, truth=None, skip=(), **errors):
        points, new = self.bench.points, self.bench.frame(truth, **errors)
        is_polled = ~np.isin(points.rtu_names, skip)
        if (old := self.last) is None:
            self.last = replace(new, polled=np.full(len(is_polled), new.time))
            return self.last
        sent = (abs(new.values - old.values) > points.sigma / 2) & (
            is_polled[points.rtu] | ~points.analog
        )
        self.last = replace(
            new,
            values=np.where(sent, new.values, old.values),
            sampled=np.where(sent, new.time, old.sampled),
            polled=np.where(is_polled, new.time, old.polled),
        )
        return self.last

    def step(self, *args, **more):
        return self.estimator.step(self.frame(*args, **more))


@pytest.fixture
def feed():
    feed = Feed(Bench("case_ieee30"))
    feed.step()
    feed.step()
    return feed


def test_a_load_step_at_a_station_that_is_not_yet_polled_blames_no_meter(feed):
    truth = Truth(feed.bench.network, more_load={7: 40 + 10j})
    for _ in range(3):
        estimate = feed.step(truth, skip=["R7"])
        assert not outliers(estimate).any() and "rtu_failed" not in codes(estimate)
        assert "P7" in feed.bench.named(estimate, Verdict.SETTLING)
        assert estimate.buses.p_mw[6] == pytest.approx(100 * truth.power[6, 0], abs=2)
    assert feed.step(truth).status == "ok"


def test_a_tap_step_is_not_held_against_old_readings():
    network = case("case_ieee30")
    tap = {"rtu": "R4", "kind": "tap", "element": 15, "unit": "pu"}
    feed = Feed(bench := Bench(network, full_metering(network) | {"T": tap}))
    ratio = network.branches.ratio.copy()
    feed.step()
    ratio[14] += 0.05
    truth = Truth(replace(network, branches=replace(network.branches, ratio=ratio)))
    for skip in (bench.points.rtu_names, []):
        estimate = feed.step(truth, skip=skip)
        assert not outliers(estimate).any() and estimate.model_errors == ()
    assert estimate.status == "ok"


def test_a_failed_rtu_is_caught_in_the_frame_in_which_its_readings_arrive(feed):
    zeros = dict.fromkeys(feed.bench.powers_of("R6"), 0.0)
    assert "rtu_failed" in codes(feed.step(read=zeros))


def test_a_wrong_status_is_found_though_no_reading_is_sent_again(feed):
    found = [feed.step(read={"S6": 0}) for _ in range(7)]
    assert not any(outliers(estimate).any() for estimate in found)
    assert [(e.element, e.applied) for e in found[-1].topology_errors] == [(6, True)]
    assert found[-1].status == "ok"


def test_a_chronic_bad_meter_stays_named_through_a_switching_beside_it():
    feed = Feed(bench := Bench("case_ieee30"))
    opened = Truth(bench.network, opened=[6])
    poll = [(None, ["R4"])] * 3 + [(None, [])]  # R4 is a slow station
    for truth, skip in [(None, []), *poll] + [(opened, ["R4"])] * 3 + [(opened, [])] * 6:
        assert bench.named(feed.step(truth, skip=skip, add={"Q7from": 30.0})) == {"Q7from"}


def test_an_outlier_is_rejected_at_five_sigmas_and_comes_back_at_three(feed):
    named = [bool(outliers(feed.step(add={"P7from": e})).any()) for e in (2, 4.5, 7, 4.5, 2.5)]
    assert named == [False, False, True, True, False]


def test_a_restored_estimator_knows_how_old_each_reading_is(feed):
    truth, other = Truth(feed.bench.network, more_load={7: 40}), feed.bench.estimator()
    feed.step(truth, skip=["R7"])
    other.restore(feed.estimator.save())
    frame = feed.frame(truth, skip=["R7"])
    assert_identical(feed.estimator.step(frame), other.step(frame))


@pytest.mark.parametrize("seed", range(5))
def test_the_kernels_equal_their_definitions(seed):
    rng, count = np.random.default_rng(seed), 60
    rtu, is_analog = rng.integers(8, size=count), rng.random(count) < 0.8
    sampled = rng.choice([-np.inf, 90.0, 96.0, 98.0, 100.0], count, p=[0.1, 0.4, 0.2, 0.2, 0.1])
    scan_s, polled = rng.choice([np.nan, 2.0, 10.0], count), rng.choice([90.0, 98.0, 100.0], 8)
    polls, before = ageing._Polls(rtu, is_analog, scan_s, sampled, polled), np.minimum(sampled, 98)
    sent = np.array([sampled[is_analog & (rtu == own)].max(initial=-np.inf) for own in rtu])
    is_held = is_analog & np.isfinite(sampled) & (sampled <= before)
    is_old = is_held & (np.maximum(sent, polled[rtu] - np.nan_to_num(scan_s)) <= 98)
    np.testing.assert_array_equal(ageing.unconfirmed(polls, before, 98.0), [is_held, is_old])

    heard = np.minimum(polled[rtu], 100 - np.fmax(scan_s, 4))
    read = np.maximum.reduce([sampled, sent - ageing.REPORT_LAG_S, heard])
    read[np.isinf(sampled)] = -np.inf
    np.testing.assert_array_equal(ageing.vouched_at(polls, 100.0, 4.0), read)

    of_points = ageing.Ageing(*(rng.random((4, count)) < 0.3), rng.random(count))
    terms = Terms(np.array([0, 1, 1, 4, 9]), rng.integers(count, size=9), rng.normal(size=9))
    of_rows = ageing.aged_rows(of_points, terms)
    for row, own in enumerate(np.split(np.arange(9), terms.start[1:-1])):
        points = terms.point[own]
        assert [of[row] for of in of_rows[:4]] == [of[points].any() for of in of_points[:4]]
        assert of_rows.variance[row] == pytest.approx(
            terms.factor[own] ** 2 @ of_points.variance[points]
        )
