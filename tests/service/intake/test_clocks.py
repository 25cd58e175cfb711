"""Wrong clocks, gaps and restarts."""

from itertools import pairwise

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from service.bench import YEAR, Bench

TIMES = list(range(0, 40, 2))
both_ways = pytest.mark.parametrize("live", [True, False], ids=["live", "replay"])


@both_ways
@pytest.mark.parametrize("error", [3601.3, -3600, 70 * YEAR, -56 * YEAR, 17, -17])
@pytest.mark.parametrize(("rtus", "wrong"), [("ABC", "A"), ("ABC", "C"), ("AB", "A"), ("AB", "B")])
def test_a_clock_that_is_wrong_from_the_start(live, error, rtus, wrong):
    bench = Bench(rtus, live)
    for time in TIMES:
        bench.scan(time, errors={wrong: error})
        if live and time >= 6:
            assert bench.times[-1] == time
    bench.drain()
    assert bench.times == TIMES
    assert bench.values(f"{wrong}.p")[1:] == TIMES[1:]
    assert bench.skewed[1:] == [wrong] * 19
    assert bench.closed[-1].skew[rtus.index(wrong)] == pytest.approx(error, abs=1e-3)


@pytest.mark.parametrize("wrong", "ABC")
@pytest.mark.parametrize("error", [3600, -3600])
def test_a_clock_that_goes_wrong_and_is_mended(wrong, error):
    bench = Bench(live=False)
    for time in TIMES:
        bench.scan(time, errors={wrong: error if 10 <= time < 20 else 0})
    bench.drain()
    assert bench.times == bench.values(f"{wrong}.p") == TIMES
    assert bench.skewed == [""] * 5 + [wrong] * 5 + [""] * 10


@both_ways
@pytest.mark.parametrize("wrong", "AC")
def test_a_clock_that_stands_still(live, wrong):
    bench = Bench(live=live)
    for time in TIMES:
        bench.scan(time, errors={wrong: -56 * YEAR - time})
    bench.drain()
    assert bench.times == TIMES
    assert bench.values(f"{wrong}.p")[2:] == TIMES[2:]


@pytest.mark.parametrize("rtus", ["AB", "ABC"])
@pytest.mark.parametrize("error", [6, -6])
def test_a_clock_that_is_a_little_off_makes_nobody_else_late(rtus, error):
    bench = Bench(rtus)
    for time in TIMES:
        bench.scan(time, errors={"A": error})
    bench.until(50)
    assert [t for t in bench.times if 0 <= t <= 36] == TIMES[:-1]
    assert bench.values("B.p")[bench.times.index(0) :][:19] == TIMES[:-1]


@both_ways
def test_a_drifting_clock_does_not_take_the_others_with_it(live):
    bench, times = Bench(live=live), list(range(0, 200, 2))
    for time in times:
        bench.scan(time, errors={"B": time / 5})
    bench.drain()
    assert bench.times[:100] == bench.values("A.p")[:100] == bench.values("C.p")[:100] == times
    assert 0 <= times[-1] - bench.values("B.p")[99] <= 2
    assert bench.skewed[-1] == "B"


@both_ways
def test_a_wrong_clock_that_is_left_alone_keeps_the_time_of_the_others(live):
    bench, times = Bench("AB", live), list(range(0, 100, 2))
    for time in times:
        bench.scan(time, "AB" if time < 10 else "B", {"B": YEAR})
    bench.drain()
    assert bench.times == times


def test_a_wrong_clock_that_came_first_is_outvoted():
    bench = Bench()
    for time in TIMES:
        bench.scan(time, "A" if time < 10 else "ABC", {"A": YEAR})
    bench.until(40)
    assert bench.times[-10:] == bench.values("A.p")[-10:] == TIMES[-10:]
    assert (bench.skewed[-1], bench.closed[-1].rewinds) == ("A", 1)


@both_ways
@pytest.mark.parametrize("errors", [{}, {"A": YEAR}, {"C": -3000}])
def test_gaps_are_no_wrong_clocks(live, errors):
    bench, times = Bench(live=live), [0, 2, 4, 7200, 7202, 7230, 8100, 9000, 9002]
    for time in times:
        bench.scan(time, errors=errors)
    bench.drain()
    assert bench.times == bench.values("B.p") == times
    assert set("".join(bench.skewed)) == set(errors)


def test_a_lone_scan_between_two_gaps_has_its_frame():
    bench = Bench(live=False)
    for time, rtus in ((0, "ABC"), (2, "ABC"), (600, "B"), (1200, "ABC")):
        bench.scan(time, rtus)
    bench.drain()
    assert (bench.times, bench.counts.restamped) == ([0, 2, 600, 1200], 0)


@both_ways
def test_a_minority_that_returns_after_a_gap_is_followed(live):
    bench = Bench(live=live)
    for time in (0, 2, *range(600, 640, 2)):
        bench.scan(time, "ABC" if time < 600 else "A")
    bench.drain()
    assert bench.times == [0, 2, *range(600, 640, 2)]


def test_a_feed_that_restarts_with_older_stamps_starts_afresh():
    bench = Bench()
    bench.send("A", 0, v=1.05, s=0)
    for time in TIMES:
        bench.scan(time)
    for time in TIMES:
        bench.until(50 + time)
        bench.scan(time)
    assert bench.times == bench.values("B.p") == TIMES + TIMES
    assert [closed.rewinds for closed in bench.closed] == [0] * 20 + [1] * 20
    assert (bench.values("A.v")[19:21], bench.values("A.s")[-1]) == ([1.05, None], 0)


def test_an_old_snapshot_that_is_delivered_again_changes_nothing():
    bench = Bench()
    bench.send("A", 0, s=1)
    for time in TIMES:
        bench.scan(time)
        if time == 10:
            bench.send("A", 11, s=0)
        if time == 30:
            bench.send("A", 0, s=1, p=0)
    assert bench.values("A.s") == [1] * 6 + [0] * 14
    assert bench.counts.restamped == 0


def test_an_rtu_that_sends_its_backlog_is_only_late():
    bench = Bench()
    for time in TIMES:
        bench.scan(time, "ABC" if time < 4 else "AB")
    for time in range(4, 42, 2):
        bench.send("C", time, p=time)
    bench.scan(40, "AB")
    assert (bench.times[-1], bench.values("C.p")[-1]) == (40, 40)
    assert (bench.counts.restamped, bench.counts.rewinds) == (0, 0)


STAMP = st.one_of(st.integers(0, 60), st.sampled_from([-YEAR, 900, 902, YEAR]), st.floats(0, 2e4))


@settings(derandomize=True, deadline=None, max_examples=200)
@given(st.lists(st.tuples(st.sampled_from("ABC"), STAMP, st.sampled_from([0, 0, 1, 30]))))
def test_after_any_disorder_a_sound_feed_gets_its_frames(noise):
    bench = Bench()
    for rtu, stamp, pause in noise:
        bench.until(bench.now + pause)
        bench.send(rtu, stamp, p=-1)
    for time in range(50_000, 50_040, 2):
        bench.until(bench.now + 2)
        for rtu in "ABC":
            bench.send(rtu, time, p=time)
    order = [(closed.rewinds, closed.frame.time) for closed in bench.closed]
    assert all(before < after for before, after in pairwise(order))
    assert bench.times[-5:] == bench.values("A.p")[-5:] == list(range(50_030, 50_040, 2))
    assert bench.skewed[-1] == ""
