"""A grid's worst day: the frame's budget, silent and frozen regions, and hopeless frames."""

from dataclasses import replace

import numpy as np
import pytest

from engine.builders import Bench, Truth, assert_identical, codes, outliers, warning
from gridtrim.engine.problem.estimate import BusQuality, Stage

DARK = (25, 26, 27, 29, 30)  # of IEEE 30; branches 33 and 36 feed them
REGION = [f"R{bus}" for bus in DARK]


class Day:
    """IEEE 30 after some calm frames. Every step is checked against a restored estimator's."""

    def __init__(self, **settings):
        self.bench, self.rng = Bench("case_ieee30"), np.random.default_rng(0)
        self.estimator, self.restored = (self.bench.estimator(**settings) for _ in range(2))
        self.last = None
        for _ in range(5):
            assert self.step(self.frame()).status == "ok"

    def of(self, rtus):
        points = self.bench.points
        return np.isin(np.array(points.rtu_names)[points.rtu], rtus)

    def frame(self, truth=None, silent=(), **errors):
        new, names = self.bench.frame(truth, rng=self.rng, **errors), self.bench.points.rtu_names
        old, held = self.last or replace(new, polled=np.zeros(len(names))), self.of(silent)
        return replace(
            new,
            values=np.where(held, old.values, new.values),
            sampled=np.where(held, old.sampled, new.sampled),
            polled=np.where(np.isin(names, silent), old.polled, new.time),
        )

    def step(self, frame):
        self.restored.restore(self.estimator.save())
        self.last, estimate = frame, self.estimator.step(frame)
        assert_identical(estimate, self.restored.step(frame))
        return estimate


def good_buses(estimate):
    return set(estimate.buses.labels.id[estimate.buses.quality == BusQuality.GOOD].tolist())


def test_an_area_that_is_cut_off_with_its_rtus_silent_is_never_good():
    day = Day()
    truth = Truth(day.bench.network, [33, 36])
    for k in range(20):
        frame = day.frame(truth, silent=REGION)
        if k >= 10:  # past their maximum age
            frame.values[day.of(REGION) & day.bench.points.analog] = np.nan
        good = good_buses(day.step(frame))
        assert good.isdisjoint(DARK)
    assert len(good) >= 23
    assert [day.step(day.frame()).status for _ in range(3)][-1] == "ok"


def test_stations_that_fall_silent_while_nothing_changes_keep_their_estimate():
    day = Day()
    assert {day.step(day.frame(silent=REGION)).status for _ in range(8)} == {"ok"}


@pytest.mark.parametrize("whole", [False, True])
def test_a_region_that_repeats_every_digit_is_frozen(whole):
    day = Day()
    stuck, held = day.of(REGION) | whole, day.last.values
    for k in range(8):
        frame = day.frame(Truth(day.bench.network, more_load={30: -k, 5: -5 * k}))
        estimate = day.step(replace(frame, values=np.where(stuck, held, frame.values)))
        assert ("frozen" in codes(estimate)) == (k >= 2) and estimate.topology_errors == ()
    assert warning(estimate, "frozen").since == frame.time - 10 and "rtu_silent" not in codes(
        estimate
    )
    assert good_buses(estimate).isdisjoint(DARK) and bool(good_buses(estimate)) != whole
    assert day.step(day.frame()).status == "ok"


def test_a_front_end_that_always_repeats_between_slow_polls_is_not_frozen():
    bench, rng = Bench("case_ieee30"), np.random.default_rng(0)
    estimator, held = bench.estimator(), None
    for k in range(60):
        frame = bench.frame(rng=rng)
        held = frame.values if k % 5 == 0 else held
        assert "frozen" not in codes(estimator.step(replace(frame, values=held)))


def test_a_hopeless_frame_is_not_searched_and_leaves_no_trace():
    day = Day()
    frame = day.frame()
    hit = (day.rng.random(len(frame.values)) < 0.6) & day.bench.points.analog
    frame.values[hit] = day.rng.uniform(-300, 300, hit.sum())
    estimate = day.step(frame)
    assert estimate.status in ("breakdown", "failed") and not good_buses(estimate)
    assert estimate.solve.pockets == estimate.solve.searched == 0
    assert codes(day.step(day.frame())) == []


def test_what_the_budget_does_not_reach_is_doubted_and_the_next_frames_go_on():
    day = Day(effort=0.1)
    points = day.bench.points
    powers = [name for name in points.name if name[0] in "PQ"]
    errors = dict.fromkeys(day.rng.choice(powers, 22, replace=False).tolist(), 11.0)
    exact, estimates = day.bench.exact(day.bench.truth), []
    for _ in range(12):
        estimates.append(estimate := day.step(day.frame(add=errors)))
        off = (abs(estimate.points.estimated - exact) > 8 * points.sigma) & points.analog
        assert good_buses(estimate).isdisjoint(
            int(points.rtu_names[k][1:]) for k in points.rtu[off]
        )
    assert "budget ran out" in warning(estimates[0], "search_budget").message
    assert day.bench.named(estimates[-1]) == set(errors) and estimates[-1].status == "ok"


@pytest.mark.parametrize(
    ("settings", "stage"),
    [
        ({}, Stage.JUMP),
        ({"cold": True}, Stage.SUBSYSTEM),
        ({"cold": True, "without": ("subsystems",)}, Stage.POCKET),
    ],
)
def test_an_outlier_says_which_stage_found_it(settings, stage):
    day = Day(**settings)
    for _ in range(2):
        estimate = day.step(day.frame(add={"P3from": 40}, read={"V7": 3.0}))
        found = estimate.points.found_by
        assert (found[day.bench.index["P3from"]], found[day.bench.index["V7"]]) == (
            stage,
            Stage.PLAUSIBILITY,
        )
        assert not found[~outliers(estimate)].any()
