import gc
import resource
import sqlite3
import sys
from contextlib import closing
from dataclasses import asdict, replace
from pathlib import Path
from zipfile import ZipFile

import numpy as np
import pytest

from gridtrim.engine.problem.estimate import Notice, Verdict
from gridtrim.schemas.errors import InputError
from gridtrim.service.api.history_queries import meter_health
from gridtrim.service.history import case_store
from gridtrim.service.history.archive import archived_frames
from gridtrim.service.history.availability import AvailabilityRecord
from gridtrim.service.history.database import FILE, open_to_read
from gridtrim.service.history.statistics import DAY, HOUR, Sum, period_start
from gridtrim.service.model import make_model
from service.history.staged import STALE_S, Staged, override


def span(event):
    return event.start.timestamp(), event.end and event.end.timestamp(), event.ending


def test_each_kind_of_event_starts_and_ends(tmp_path):
    grid = Staged(tmp_path, "case_ieee30")
    points, values = grid.model.points, grid.step().frame.values
    rtu, unused = points.rtu_names[3], points.rtu_names[9]
    lost = np.where(points.analog & (points.rtu == 3), np.nan, values)
    silent = grid.step(overrides=(override("disable_rtu", unused),), values=lost)
    wrong, gross, _ = grid.step("false_open"), grid.step("gross"), grid.step()
    [quiet], [hand] = grid.events(kind=["rtu_silent"]), grid.events(kind=["override"])
    assert span(quiet) == span(hand) == (silent.frame.time, wrong.frame.time, "cleared")
    assert (quiet.subject, hand.subject) == (rtu, unused)  # one that is out of use is not silent
    assert quiet.meters == np.count_nonzero(points.analog & (points.rtu == 3))
    [status] = grid.events(kind=["wrong_status"])
    assert status.subject == wrong.findings()["topology_errors"][0]["name"]
    began = {e.subject for e in grid.events(kind=["outlier"]) if span(e)[0] == gross.frame.time}
    assert began == {outlier["point"] for outlier in gross.findings()["outliers"]} != set()
    grid.step(values=np.where(points.analog & (points.rtu > 8), np.nan, values))
    assert grid.events(kind=["unobservable"], open=True)[0].buses


@pytest.mark.parametrize("cut", ["kill", "rewind"])
def test_an_interrupted_event_ends_at_its_last_frame(tmp_path, cut):
    grid = Staged(tmp_path)
    hand = (override("disable_rtu", grid.model.points.rtu_names[2]),)
    first, last = (grid.step(overrides=hand).frame.time for _ in range(2))
    if cut == "kill":
        grid.restart()
    grid.step(overrides=hand, time=(resumed := first + (DAY if cut == "kill" else -DAY)))
    spans = list(map(span, grid.events(kind=["override"])))
    assert spans == [(resumed, None, None), (first, last, "interrupted")]


def reversed_points(points):
    columns = {name: column[::-1] for name, column in asdict(points).items() if name != "rtu_names"}
    return replace(points, **columns | {"name": ["new", *columns["name"][1:]]})


@pytest.mark.parametrize("period_s", [DAY, 9 * DAY])
def test_statistics_match_the_frames_across_hours_and_a_reload(tmp_path, period_s):
    grid, states = Staged(tmp_path), []
    for fault in ["gross", "clean", "heavy"] * 3:
        states.append(grid.estimate(fault).estimate.points)
        grid.write(HOUR / 3.5 if fault == "gross" else 2)
    meters = grid.model.points.analog
    signed = np.array([np.copysign(s.score, s.measured - s.estimated)[meters] for s in states])
    sums = grid.writer.sums(grid.model, *period_start(grid.now, period_s))
    health = meter_health(sums[:, meters])
    assert health["mean"] == pytest.approx(signed.mean(axis=0), abs=1e-4)
    assert health["rms"] == pytest.approx(np.sqrt((signed**2).mean(axis=0)), rel=1e-5)
    assert health["worst"] == pytest.approx(abs(signed).max(axis=0), rel=1e-5)
    assert (sums[Sum.OUTLIERS] == sum(s.verdict == Verdict.OUTLIER for s in states)).all()
    other = make_model("other", grid.model.network, reversed_points(grid.model.points))
    moved = grid.writer.sums(other, *period_start(grid.now, period_s))
    assert np.array_equal(moved[:, 1:], sums[:, -2::-1])
    assert not moved[:, 0].any()


def test_the_archive_is_read_by_name_while_it_is_written(tmp_path):
    grid = Staged(tmp_path, archive_s=6)
    frames = [grid.step().frame for _ in range(4)]
    reader = archived_frames(tmp_path, reversed_points(grid.model.points))
    read = [next(reader)]
    frames += [grid.step().frame for _ in range(3)]
    for new, old in zip([*read, *reader], frames[::3], strict=True):
        assert new.time == old.time
        assert np.isnan(new.values[0])
        assert new.values[1:] == pytest.approx(old.values[-2::-1], rel=1e-7)
        assert np.array_equal(new.sampled[1:], old.sampled[-2::-1])
    with pytest.raises(InputError, match="--data"):
        next(archived_frames(tmp_path / "none", grid.model.points))


def test_downtime_is_a_gap(tmp_path):
    grid = Staged(tmp_path)
    grid.estimate()
    grid.write(0)
    grid.restart()
    grid.write(60)
    for _ in range(6):
        grid.write(10)
    with closing(open_to_read(tmp_path)) as db:
        whole = AvailabilityRecord(db, 0, grid.now, STALE_S).period(0, grid.now + 60)
        assert (whole.ok, whole.gap_s, whole.availability) == (8, 60, 0.5)
        assert AvailabilityRecord(db, 0, grid.now + 99, STALE_S).gaps[0] == (grid.now, None)


def test_age_and_size_are_bounded(tmp_path):
    grid = Staged(tmp_path, "case118", history_mb=1, history_days=1, archive_s=1)
    frame = grid.step("gross").frame
    for k in range(400):
        grid.write(10, frame=replace(frame, time=frame.time + 2 * k))
    grid.writer.write([], grid.now, is_last=True)
    kept = [each.time for each in archived_frames(tmp_path, grid.model.points)]
    assert (50 < len(kept) < 400, kept[-1]) == (True, frame.time + 798)
    assert sum(file.stat().st_size for file in tmp_path.iterdir()) < 2**20
    assert grid.events()
    grid.writer.write([], grid.now + DAY + 1)
    assert grid.events() == list(archived_frames(tmp_path, grid.model.points)) == []


def test_cases_are_limited_in_rate_and_number(tmp_path, monkeypatch):
    monkeypatch.setattr(case_store, "MAX_CASES", 2)
    (tmp_path / "cases").mkdir()
    (mine := tmp_path / "cases" / "mine.zip").touch()
    grid = Staged(tmp_path)
    grid.estimate()
    for k in range(5):
        grid.write(30, warnings=(Notice("breakdown", "", (k,), k),), case=grid.recent.case(None))
    breakdowns = grid.events(kind=["breakdown"])
    assert [bool(event.case) for event in breakdowns] == [True, False, True, False, False]
    assert mine.exists()


def test_it_recovers_from_a_full_disk_and_from_a_lock(tmp_path):
    grid = Staged(tmp_path, archive_s=1)
    grid.step("gross")
    before, limits = grid.events(), resource.getrlimit(resource.RLIMIT_FSIZE)
    grid.estimate("gross")
    resource.setrlimit(resource.RLIMIT_FSIZE, (0, limits[1]))
    try:
        for _ in range(2):
            with pytest.raises(sqlite3.OperationalError):
                grid.write()
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    grid.write()
    assert [e.subject for e in grid.events(open=False)] == [e.subject for e in before] != []
    with closing(sqlite3.connect(tmp_path / FILE)) as other:
        other.execute("BEGIN EXCLUSIVE")
        with pytest.raises(sqlite3.OperationalError, match="locked"):
            grid.write()
    grid.write()
    assert grid.events(open=True)


def test_version_1_opens_and_a_newer_file_is_left_alone(tmp_path):
    with ZipFile(Path(__file__).with_name("history-v1.zip")) as fixture:
        fixture.extractall(tmp_path)
    grid = Staged(tmp_path, "example")
    grid.writer.write([], grid.now, is_last=True)
    assert grid.events(kind=["outlier"])
    assert len(list(archived_frames(tmp_path, grid.model.points))) == 1
    assert grid.writer.sums(grid.model, HOUR, 0)[Sum.FRAMES].max() == 2
    for pragma, cause in (("user_version = 2", "upgrade"), ("application_id = 0", "another")):
        with closing(sqlite3.connect(tmp_path / FILE)) as db:
            db.execute(f"PRAGMA {pragma}")
        content = (tmp_path / FILE).read_bytes()
        with pytest.raises(InputError, match=cause):
            grid.step()
        assert (tmp_path / FILE).read_bytes() == content


def test_memory_is_flat(tmp_path):
    grid, blocks = Staged(tmp_path), []
    for _ in range(3):
        for _ in range(400):
            grid.step("gross")
        gc.collect()
        blocks.append(sys.getallocatedblocks())
    assert blocks[2] - blocks[1] < 2000  # the caches of times are still filling
