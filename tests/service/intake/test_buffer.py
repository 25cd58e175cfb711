"""When frames close, and what is in them."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gridtrim.service.intake import buffer
from service.bench import Bench


def started(**options):
    bench = Bench(**options)
    bench.scan(0)
    bench.until(1.5)
    assert bench.times == [0]
    return bench


def test_the_first_frame_waits_and_later_ones_close_on_the_last_rtu():
    bench = Bench()
    bench.scan(0)
    bench.until(0.9)
    assert bench.times == []
    bench.until(1.1)
    bench.scan(2, "AB")
    assert bench.times == [0]
    bench.scan(2, "C")
    assert bench.times == [0, 2]


def test_rtus_out_of_phase_share_the_frame_that_follows_them():
    bench = Bench()
    for start in (0, 2, 4):
        for rtu, phase in zip("ABC", (0.1, 1.0, 1.9), strict=True):
            bench.scan(start + phase, rtu)
    assert bench.times == [2, 4, 6]
    assert bench.values("A.p") == [0.1, 2.1, 4.1]
    assert bench.values("C.p") == [1.9, 3.9, 5.9]
    assert bench.counts.late == 0


def test_a_late_value_enters_the_next_frame_and_revises_nothing():
    bench = started()
    bench.scan(2, "AB")
    bench.until(2.9)
    assert bench.times == [0]
    bench.until(3.1)
    bench.send("C", 2, p=2, v=1.05)
    bench.scan(4)
    assert bench.times == [0, 2, 4]
    assert (bench.values("C.p"), bench.values("C.v")) == ([0, 0, 4], [None, None, 1.05])
    assert bench.counts.late == 1


def test_a_snapshot_of_a_later_frame_stays_out_of_the_open_one():
    bench = started()
    bench.scan(2, "AB")
    bench.send("A", 4, p=4)
    bench.send("C", 2, p=2)
    bench.scan(4, "BC")
    assert (bench.times, bench.values("A.p")) == ([0, 2, 4], [0, 2, 4])


def test_the_newest_stamp_wins_in_whatever_order_it_comes():
    bench = started()
    bench.send("A", 1.9, p=19, s=0)
    bench.send("A", 1.2, p=12, s=1)
    bench.scan(2, "BC")
    bench.send("A", 1.2, p=12, s=1)
    bench.send("A", 4)
    bench.scan(4, "BC")
    assert (bench.values("A.p"), bench.values("A.s")) == ([0, 19, 19], [None, 0, 0])


def test_repeats_and_empty_scans_give_no_frame():
    bench = started()
    bench.scan(0)
    bench.scan(6)
    bench.until(60)
    assert bench.times == [0, 6]


def test_a_silent_rtu_is_waited_for_until_it_is_lost():
    bench = started(max_age_s=5)
    closed_at_once = []
    for time in (2, 4, 6, 8, 10):
        bench.scan(time, "AB")
        closed_at_once.append(bench.times[-1] == time)
    assert closed_at_once == [False, False, False, True, True]
    assert bench.values("C.p") == [0, 0, 0, None, None, None]
    assert [closed.live_rtus for closed in bench.closed] == [3, 3, 3, 2, 2, 2]


def test_scans_of_a_tenth_of_a_second_keep_their_frames():
    bench = Bench(scan_s=0.1, live=False)
    for number in range(200):
        bench.scan(number / 10)
    bench.drain()
    assert bench.values("B.p") == [number / 10 for number in range(200)]


@pytest.mark.parametrize("live", [True, False])
def test_few_frames_stay_open_however_fast_the_feed(live):
    bench = Bench(live=live)
    for time in range(0, 400, 2):
        for rtu in "ABC" if time % 6 else "AB":
            bench.send(rtu, time, p=time)
        assert time // 2 - len(bench.closed) <= 12


def test_a_flood_with_one_stamp_is_bounded(monkeypatch):
    monkeypatch.setattr(buffer, "SPARE_READINGS", 0)
    bench = started()
    for _ in range(500):
        bench.send("A", 2, p=2)
        bench.send("A", 0, v=1)
    bench.scan(4)
    bench.until(6)
    assert bench.counts.overflow == 500 - 41
    assert (bench.values("B.p"), bench.values("A.v")) == ([0, 0, 4], [None, 1, 1])


RTU = st.tuples(st.integers(1, 20), st.integers(0, 8))  # its phase and its delay, in tenths


@settings(derandomize=True, deadline=None, max_examples=150)
@given(
    st.lists(RTU, min_size=4, max_size=4),
    st.sets(st.tuples(st.integers(1, 9), st.sampled_from("ABCD")), max_size=12),
)
def test_live_and_replay_agree_with_the_definition(rtus, missed):
    sent = sorted(
        (2 * scan + (phase + delay) / 10, 2 * scan + phase / 10, rtu)
        for scan in range(10)
        for rtu, (phase, delay) in zip("ABCD", rtus, strict=True)
        if (scan, rtu) not in missed
    )
    frames = sorted({2 * np.ceil(stamp / 2) for _, stamp, _ in sent})
    for live in (True, False):
        bench = Bench("ABCD", live)
        for arrival, stamp, rtu in sent:
            bench.until(arrival)
            bench.send(rtu, stamp, p=stamp)
        bench.drain()
        assert (bench.times, bench.counts.late, bench.counts.restamped) == (frames, 0, 0)
        for name in "ABCD":
            stamps = [stamp for _, stamp, rtu in sent if rtu == name]
            assert bench.values(f"{name}.p") == [max(s for s in stamps if s <= t) for t in frames]
