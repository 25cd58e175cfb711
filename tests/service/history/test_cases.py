import json
from dataclasses import replace
from pathlib import Path
from zipfile import ZipFile

import numpy as np
import pytest

from gridtrim.engine.measurements.points import Kind
from gridtrim.service.history import case_replay
from gridtrim.service.history.archive import archived_frames
from gridtrim.service.history.case import zip_case
from gridtrim.service.history.case_replay import read_case, replay_case
from service.history.staged import Staged, override

FIXTURE = Path(__file__).with_name("case-v1.zip")


def leaves(value, path=""):
    if not isinstance(value, dict | list):
        return {path: value}
    items = value.items() if isinstance(value, dict) else enumerate(value)
    return {
        k: v
        for key, item in items
        if key != "timing_ms"
        for k, v in leaves(item, f"{path}/{key}").items()
    }


@pytest.mark.parametrize("substations", [False, True])
def test_a_case_of_any_frame_replays_to_the_same_result(tmp_path, substations):
    grid = Staged(tmp_path, "case_ieee30", substations)
    points = grid.model.points
    status = points.name[np.flatnonzero(points.kind == Kind.STATUS)[0]]
    hand = override("force_status", status, False), override("disable_rtu", points.rtu_names[3])
    wrong = "breaker_false_open" if substations else "false_open"
    faults = ["gross", "rtu_zero", "switching", wrong, "clean", "conforming", "clean"] * 3
    results = [grid.estimate(f, hand if 12 < k < 20 else ()) for k, f in enumerate(faults)]
    assert any(result.estimate.topology_errors for result in results)
    for k in (0, 3, 15, 16, 17, 18, 20):
        (file := tmp_path / "case.zip").write_bytes(
            zip_case(grid.recent.case(results[k].frame.time))
        )
        case = read_case(file)
        again = list(replay_case(case, case.settings))
        assert len(again) == k % 16 + 1
        old, new = (leaves(json.loads(p.result_json())) for p in (results[k], again[-1]))
        assert new.keys() == old.keys()
        for key in (key for key in old if new[key] != old[key]):
            assert new[key] == pytest.approx(old[key], rel=1e-9, abs=1e-9), (k, key)


def test_a_frame_that_was_not_recorded_starts_a_keyframe(tmp_path):
    grid = Staged(tmp_path)
    grid.estimate()
    kept, grid.recent = grid.recent, type(grid.recent)()
    grid.estimate()
    assert len(kept.add(grid.estimate()).frames) == 1


def test_flags_override_the_settings_of_a_version_1_case(gridtrim):
    def outliers(*flags):
        status, out, _ = gridtrim("estimate", "--case", FIXTURE, "--out", "-", *flags)
        assert status == 0
        return len(json.loads(out.splitlines()[-1])["outliers"])

    assert outliers() == outliers("--pseudo", "last") == outliers("--cold") > 0
    assert outliers("--method", "wls") == 0
    assert "leave out --points" in gridtrim("estimate", "--case", FIXTURE, "--points", "p")[2]


@pytest.mark.parametrize(
    ("member", "change", "cause"),
    [
        ("case.json", lambda b: b.replace(b'"version": 1', b'"version": 2'), "upgrade"),
        ("case.json", lambda b: b"[]", "damaged"),
        ("points.csv", lambda b: b + b"\n", "changed"),
        ("frames.bin", lambda b: b[:-1], "damaged"),
        ("tracking.npz", lambda b: b[:99], "damaged"),
        ("frames.bin", lambda b: bytes(2**21), "over the limit"),
    ],
)
def test_a_bad_case_is_refused(gridtrim, tmp_path, monkeypatch, member, change, cause):
    monkeypatch.setattr(case_replay, "MAX_BYTES", 2**20)
    with ZipFile(FIXTURE) as old, ZipFile(tmp_path / "bad.zip", "w") as new:
        for name in old.namelist():
            new.writestr(name, change(old.read(name)) if name == member else old.read(name))
    status, _, error = gridtrim("estimate", "--case", tmp_path / "bad.zip")
    assert (status, cause in error, "bad.zip" in error) == (2, True, True)


def test_the_times_of_polls_are_stored(tmp_path):
    grid = Staged(tmp_path, archive_s=1)
    frame, points = grid.estimate().frame, grid.model.points
    polled = frame.time - np.r_[np.inf, np.arange(len(points.rtu_names) - 1)]
    case = grid.recent.case(frame.time)
    frames = [case.frames[0]._replace(frame=replace(frame, polled=p)) for p in (polled, None)]
    (tmp_path / "case.zip").write_bytes(zip_case(case._replace(frames=tuple(frames))))
    stored = [saved.frame.polled for saved in read_case(tmp_path / "case.zip").frames]
    np.testing.assert_equal(stored, [polled, None])
    grid.write(2, frame=frames[0].frame)
    np.testing.assert_equal(next(archived_frames(tmp_path, points)).polled, polled)
