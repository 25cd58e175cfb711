"""A calibrated service: both readings, reloading the curves, and a meter that drifts from them."""

import json
from contextlib import ExitStack

import pytest

from gridtrim.service.history.archive import archived_frames
from gridtrim.service.live import drift
from gridtrim.service.live.data_directory import open_data_directory
from service.local import Api
from service.support import eventually


def write_curve(path, gain):
    curve = {"point": "S9.vm", "unit": "pu", "b": gain, "low": 0.9, "high": 1.1}
    path.write_text(json.dumps({"format": "gridtrim-calibration", "version": 1, "curves": [curve]}))


def test_a_meter_that_leaves_its_curve_is_flagged(recorded, tmp_path, monkeypatch):
    monkeypatch.setattr(drift, "SAMPLE_EVERY", 1)
    monkeypatch.setattr(drift, "AVERAGED_SAMPLES", 4)
    write_curve(curves := tmp_path / "curves.json", 1.05)
    with ExitStack() as stack:
        directory = stack.enter_context(open_data_directory("grid", tmp_path / "data"))
        api = Api(stack, recorded, directory, calibration=curves)
        api.feed(0)
        [row] = api.get("/v1/points", point="S9.vm")["points"]
        assert row["measured"] == pytest.approx(1.05 * row["raw"])
        assert api.get("/v1/drift")["total"] == 0
        api.feed(2)
        [meter] = eventually(lambda: api.get("/v1/drift")["meters"])
        assert (meter["point"], meter["rtu"]) == ("S9.vm", "S9") and meter["bias"] > 0
        assert api.metrics()["gridtrim_drifted_meters"] == 1
        assert not api.http.post("/v1/reload").json()["changed"]
        write_curve(curves, 1.0)
        assert api.http.post("/v1/reload").json()["changed"]
        api.feed(4)
        assert api.get("/v1/drift")["total"] == 0
    first = next(archived_frames(tmp_path / "data", recorded.points))
    assert first.values[recorded.points.name.index("S9.vm")] == pytest.approx(row["raw"])
