import json

import pytest

from gridtrim.engine.formats.networks import load_network
from gridtrim.schemas.network import json_schema
from gridtrim.service.cli import main


def test_convert_writes_a_network_and_spares_a_filled_template(tmp_path, capsys):
    out, points = str(tmp_path / "grid.json"), tmp_path / "points.csv"
    words = ["convert", "case14", "--out", out, "--points-template", str(points)]
    assert main(words) == 0
    assert main(["check", out, "--points", str(points), "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["unobservable_buses"] == []
    points.write_text("filled in")
    assert main(words) == 2 and points.read_text() == "filled in"
    assert main([*words, "--force"]) == 0
    assert main(["convert", out, "--out", out]) == 2


def test_schema(capsys):
    assert main(["schema"]) == 0
    assert json.loads(capsys.readouterr().out) == json_schema()


def test_estimate_exports_its_last_frame(recorded, tmp_path):
    out, case = tmp_path / "out.jsonl", tmp_path / "last.m"
    assert main([*recorded.replay, "--out", str(out), "--export", str(out)]) == 2
    assert main([*recorded.replay, "--out", str(out), "--export", str(case)]) == 0
    last = json.loads(out.read_text().splitlines()[-1])
    assert load_network(case).buses.vm_pu.tolist() == [bus["vm_pu"] for bus in last["buses"]]
    made, used = (sum(row["p_mw"] for row in last[key]) for key in ("generators", "loads"))
    assert made - used == pytest.approx(sum(bus["p_mw"] for bus in last["buses"]), abs=0.01)
