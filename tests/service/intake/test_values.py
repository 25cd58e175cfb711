"""What a snapshot's values, quality and faults become in a frame."""

import json
import math
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gridtrim.engine.measurements.frame import Quality
from gridtrim.schemas.snapshots import Snapshot
from gridtrim.service.intake import messages, parsing
from service.bench import START, Bench, points_of, snapshot

GOOD, SUSPECT, SUBSTITUTED, INVALID = Quality


def replayed(*reports, **options):
    """One RTU's reports, a scan apart."""
    bench = Bench("A", live=False, **options)
    for number, report in enumerate(reports):
        bench.send("A", 2 * number, **report)
    bench.drain()
    return bench


def test_empty_snapshots_keep_values_alive():
    bench = replayed({"p": 7}, *[{}] * 30)
    assert (bench.values("A.p"), bench.sampled("A.p")) == ([7] * 31, [0] * 31)
    assert (bench.values("A.v")[-1], bench.sampled("A.v")[-1]) == (None, -math.inf)


def test_a_slow_station_is_silent_only_after_two_of_its_periods():
    points = points_of("AB")
    bench = Bench(points=replace(points, scan_s=np.where(points.rtu == 0, 60, np.nan)))
    for seconds in range(0, 250, 2):
        bench.scan(seconds, "AB" if seconds in (0, 60, 120) else "B")
    bench.drain()
    assert bench.values("A.p") == [0] * 30 + [60] * 30 + [120] * 61 + [None] * 4
    assert [closed.live_rtus for closed in bench.closed] == [2] * 121 + [1] * 4
    assert not any(bench.skewed)


def test_analogs_do_not_outlive_a_silence_but_statuses_do():
    bench = Bench("A", live=False)
    bench.send("A", 0, p=7, v=1.0, s=0)
    bench.send("A", 60, v=1.01)
    bench.drain()
    assert [bench.values(f"A.{point}")[-1] for point in "pvs"] == [None, 1.01, 0]


def test_quality_of_an_analog():
    bench = replayed(
        {"p": 1, "quality": {"p": "suspect"}},
        {},
        {"p": 2},
        {"quality": {"p": "Substituted"}},
        {"p": 3, "quality": {"p": "invalid"}},
        {"quality": {"p": "good"}},
        {"p": 4},
        {"p": None},
    )
    assert bench.values("A.p") == [1, 1, 2, 2, None, None, 4, None]
    expected = [SUSPECT, SUSPECT, GOOD, SUBSTITUTED, INVALID, INVALID, GOOD, INVALID]
    assert (bench.quality("A.p"), bench.rejected) == (expected, [])


def test_a_status_holds_its_last_good_value_and_the_time_of_its_change():
    bench = replayed({"s": None}, {"s": True}, {"s": 1}, {"s": 2}, {"s": False}, {"s": 0.0})
    assert bench.values("A.s") == [None, 1, 1, 1, 0, 0]
    assert bench.quality("A.s") == [INVALID, GOOD, GOOD, INVALID, GOOD, GOOD]
    assert bench.sampled("A.s") == [-math.inf] * 4 + [8, 8]


def test_a_status_is_judged_after_its_scale_and_offset():
    bench = replayed(*({"double_bit": raw} for raw in (1, 0, 2, 3)))
    assert bench.values("double_bit") == [1, 1, 2, 2]
    assert bench.quality("double_bit") == [GOOD, INVALID, GOOD, INVALID]


def test_a_trip_and_reclose_within_one_scan_is_a_change():
    bench = Bench("A", live=False)
    for time, status in ((0, 1), (0.5, 0), (1.25, 1), (2, 1)):
        bench.send("A", time, s=status)
    bench.drain()
    assert (bench.values("A.s"), bench.sampled("A.s")) == ([1, 1], [-math.inf, 1.25])


@pytest.mark.parametrize(
    ("text", "reasons"),
    [
        ("NaN", []),
        ("-Infinity", []),
        ("1e999", []),
        ("9" * 5000, []),
        ('"1.5"', ["bad_value"]),
        ("true", ["bad_value"]),
        ("[1]", ["bad_value"]),
    ],
    ids=lambda value: str(value)[:12],
)
def test_a_bad_value_spoils_only_itself(text, reasons):
    bench = Bench("A", live=False)
    bench.send("A", 0, p=5)
    bench.receive(json.dumps(snapshot("A", 2, p="?", v=1.02)).replace('"?"', text))
    bench.drain()
    assert (bench.values("A.p"), bench.values("A.v")) == ([5, None], [None, 1.02])
    assert [reason for reason, _ in bench.rejected] == reasons


@pytest.mark.parametrize(
    ("change", "reason", "words"),
    [
        ({"rtu": "Z\n"}, "unknown_rtu", "'Z\\n' is not in the points file"),
        ({"rtu": None}, "bad_snapshot", '"rtu" is missing'),
        ({"time": START}, "bad_time", '"time" is 1767600000'),
        ({"time": "2026-01-05T08:00:00"}, "bad_time", "has no offset"),
        ({"values": [1]}, "bad_snapshot", "an object keyed by point"),
        ({"values": {"x" * 9999: 1}}, "unknown_point", "xxx...xxx"),
        ({"quality": {"A.p": "fine"}}, "bad_quality", "not one of good, suspect"),
    ],
)
def test_a_bad_snapshot_leaves_the_rest_of_its_array(change, reason, words):
    bench = Bench("AB", live=False)
    bench.receive(json.dumps([snapshot("A", 0, p=1) | change, snapshot("B", 0, p=2)]))
    bench.drain()
    assert (bench.values("A.p"), bench.values("B.p")) == ([None], [2])
    [(found, message)] = bench.rejected
    assert found == reason and words in message and len(message) < 200


@pytest.mark.parametrize(
    ("message", "reason"),
    [
        (b"", "malformed"),
        (b'{"rtu": "\xff"}', "malformed"),
        (b"[" * 100_000, "malformed"),
        (b"7", "bad_snapshot"),
        (b'{"rtu": "A", "time": "2026-01-05T08:00:00Z", "Values": {"A.p": 1}}', "bad_snapshot"),
    ],
    ids=range(5),
)
def test_what_is_no_snapshot(message, reason):
    bench = Bench()
    bench.receive(message)
    assert ([found for found, _ in bench.rejected], bench.counts.reports) == ([reason], 0)


@pytest.mark.parametrize("limit", ["MESSAGE_BYTES", "MESSAGE_SNAPSHOTS", "SNAPSHOT_POINTS"])
def test_limits(monkeypatch, limit):
    monkeypatch.setattr(parsing, f"MAX_{limit}", 1)
    for module in messages, parsing:
        monkeypatch.setattr(module, "STEP_BYTES", 16)
    bench = Bench()
    bench.receive(json.dumps([snapshot("A", 0, p=1, v=1)] * 2))
    assert ({found for found, _ in bench.rejected}, bench.counts.reports) == ({"too_large"}, 0)


ANALOGS = st.sampled_from(["A.v", "A.p"])
READINGS = st.one_of(st.none(), st.integers(-(10**9), 10**9), st.floats(-1e300, 1e300))
WORDS = st.sampled_from([quality.name.lower() for quality in Quality])


@settings(derandomize=True, deadline=None)
@given(st.dictionaries(ANALOGS, READINGS), st.dictionaries(ANALOGS, WORDS))
def test_the_decoder_agrees_with_the_model(values, quality):
    model = Snapshot(rtu="A", time="2026-01-05T09:00:00+01:00", values=values, quality=quality)
    bench = Bench("A", live=False)
    bench.receive(model.model_dump_json())
    bench.drain()
    assert (bench.rejected, bench.closed[0].frame.time) == ([], model.time.timestamp())
    for point, value in model.values.items():
        word = "invalid" if value is None else model.quality.get(point, "good")
        assert bench.values(point) == [None if word == "invalid" else value]
        assert bench.quality(point) == [Quality[word.upper()]]


KEYS = st.sampled_from(["rtu", "time", "values", "quality", "A.p", "A.s", "A", "suspect"])
ANYTHING = st.recursive(
    st.one_of(st.none(), st.booleans(), st.integers(), st.floats(), st.text(max_size=3), KEYS),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(KEYS, inner, max_size=4),
    max_leaves=8,
)


@settings(derandomize=True, deadline=None, max_examples=200)
@given(st.dictionaries(KEYS, ANYTHING))
def test_after_any_json_the_next_frame_is_right(change):
    bench = Bench("A", live=False)
    bench.receive(json.dumps(snapshot("A", 0) | change))
    bench.send("A", 2, p=3, s=1)
    bench.drain()
    assert (bench.times[-1], bench.values("A.p")[-1], bench.values("A.s")[-1]) == (2, 3, 1)
