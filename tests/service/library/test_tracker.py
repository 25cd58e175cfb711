from datetime import UTC, datetime
from typing import get_args

import numpy as np
import pandas as pd
import pytest

import gridtrim
from gridtrim.engine.measurements.frame import Quality
from gridtrim.schemas.errors import InputError
from gridtrim.schemas.settings import FrameSettings
from gridtrim.schemas.tables import TableName
from gridtrim.schemas.times import format_time
from gridtrim.service.intake.buffer import FrameBuffer
from gridtrim.service.intake.decoder import SnapshotDecoder
from gridtrim.service.intake.held_values import ScanRows
from gridtrim.service.intake.scans import ScanBuffer
from service.support import comparable

FORMS = {
    "dict": lambda values, _: values,
    "series": lambda values, _: pd.Series(values),
    "array": lambda values, names: np.array([values[name] for name in names]),
    "list": lambda values, names: [values[name] for name in names],
}


@pytest.fixture
def tracker(recorded):
    with gridtrim.Tracker(recorded.case, recorded.points_file) as tracker:
        yield tracker


def values_of(scan):
    return {name: value for snapshot in scan for name, value in snapshot["values"].items()}


@pytest.mark.parametrize("form", FORMS)
def test_it_equals_a_replay(tracker, recorded, expected, form):
    for scan, wanted in zip(recorded.snapshots, expected, strict=True):
        result = tracker.step(FORMS[form](values_of(scan), tracker.points), scan[0]["time"])
        ours, theirs = (comparable(each.to_pydantic().model_dump()) for each in (result, wanted))
        assert ours == theirs


def test_scans_are_held_as_the_frame_buffer_holds_snapshots(recorded):
    points, settings, rng = recorded.points, FrameSettings(max_age_s=5), np.random.default_rng(0)
    quick, slow = ScanBuffer(points, settings), FrameBuffer(points, settings, None)
    decoder, size, frames = SnapshotDecoder(points), len(points.name), []
    for time in range(1000, 1120, 2):
        is_up = rng.random(len(points.rtu_names)) < 0.4
        rows = rng.permutation(np.flatnonzero(is_up[points.rtu] & (rng.random(size) < 0.7)))
        values = rng.choice([0.0, 1.0, 1.0, 0.5, np.nan, np.inf], len(rows))
        codes = rng.choice(4, len(rows), p=[0.7, 0.1, 0.1, 0.1]) * (time % 4 > 0)
        scan = ScanRows.of(points, rows), values, codes if codes.any() else None
        frames.append(quick.frame(time, *scan).frame)
        for rtu in np.unique(points.rtu[rows]):
            own = {points.name[rows[k]]: k for k in np.flatnonzero(points.rtu[rows] == rtu)}
            snapshot = {
                "rtu": points.rtu_names[rtu],
                "time": format_time(time),
                "values": {name: values[k].item() for name, k in own.items()},
                "quality": {name: Quality(codes[k]).name for name, k in own.items()},
            }
            slow.add(decoder.report(snapshot, pytest.fail))
    for ours, theirs in zip(frames, slow.drain(), strict=True):
        for field in "time", "values", "quality", "sampled", "polled":
            np.testing.assert_array_equal(getattr(ours, field), getattr(theirs.frame, field), field)


def test_values_are_held_lost_and_qualified(tracker, recorded):
    values = values_of(recorded.snapshots[0])
    one, other, third = list(values)[:3]
    tracker.step(values, 0)
    result = tracker.step({one: None, other: values[other]}, quality={other: "suspect"})
    points = result.to_pandas("points").set_index("point")
    assert result.time == datetime(1970, 1, 1, 0, 0, 2, tzinfo=UTC)
    assert points.quality[[one, other, third]].tolist() == ["invalid", "suspect", "good"]
    assert points.measured[third] == values[third]
    assert tracker.step({}, pd.Timestamp("2026-01-05", tz="UTC")).status == "failed"


def test_a_wrong_step_changes_nothing(tracker, recorded, expected):
    first, second = recorded.snapshots[:2]
    tracker.step(values := values_of(first), first[0]["time"])
    name = tracker.points[0]
    for arguments, message in [
        ((7,), "^values: got int; give a dict"),
        (([1.0],), f"give one value for each of the {len(values)} points"),
        (({name + "x": 1.0},), f"is no point; use a name such as '{name}'"),
        (({name: "1.0"},), "reads '1.0'; give a number"),
        ((pd.Series({name: "high"}),), "reads 'high'; give a number"),
        ((values, first[0]["time"]), "^time: .* is not after the last"),
        ((values, datetime(2027, 1, 1)), 'timezone="UTC"'),
        ((values, np.nan), "is no time; give a datetime"),
        ((values, None, {name: "fine"}), "^quality: .* good, suspect"),
        (({}, None, {name: "good"}), "give its value"),
    ]:
        with pytest.raises(InputError, match=message):
            tracker.step(*arguments)
    result = tracker.step(values_of(second))
    assert (result.time, result.buses) == (expected[1].time, expected[1].buses)
    tracker.close()
    with pytest.raises(InputError, match="closed"):
        tracker.step(values)


def test_a_result_outlasts_its_array_and_its_tables(tracker, recorded, expected):
    array = recorded.scans[0].frame.values.copy()
    result = tracker.step(array)
    array[:] = 0
    tracker.step(array)
    table = result.to_pandas()
    table.loc[:, ["vm_pu", "id"]] = 0
    assert result.buses == expected[0].buses
    assert result.to_pandas("points").equals(expected[0].to_pandas("points"))


@pytest.mark.parametrize("name", sorted(set(get_args(TableName)) - {"points"}))
def test_to_pandas_has_what_the_json_has(expected, name):
    for result in expected:
        table, rows = result.to_pandas(name), result.to_pydantic().model_dump()[name]
        assert len(table) == len(rows) and len(table.columns) > 3
        for key in set(table.columns) - {"buses", "reported_closed"}:
            assert [None if pd.isna(c) else c for c in table[key]] == [row[key] for row in rows]


def test_a_result_is_short_to_print_and_says_what_it_has(expected):
    result = expected[1]
    assert repr(result).startswith("<case_ieee30 at 2026-") and len(repr(result)) < 120
    assert f"outliers={len(result.outliers)}" in repr(result)
    with pytest.raises(InputError, match="'bus' is no table; use buses, branches"):
        result.to_pandas("bus")
    with pytest.raises(AttributeError, match=r"it has .*outliers"):
        result.outlier  # noqa: B018


def test_a_name_that_is_given_twice_is_refused(tracker):
    with pytest.raises(gridtrim.InputError, match="is given 2 times"):
        tracker.step(pd.Series([1.0, 1.1], index=tracker.points[:1] * 2))
