import json

import pandapower.networks
import pytest

from gridtrim.engine.formats.networks import load_network
from gridtrim.schemas.network import json_schema
from gridtrim.service.cli import main
from outside import solve_pandapower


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


def test_pandapowers_measurements_become_points_and_readings(gridtrim, tmp_path):
    net = solve_pandapower(pandapower.networks.example_multivoltage())
    for table, sides in {"line": ["to"], "trafo": ["hv"], "trafo3w": ["hv", "mv", "lv"]}.items():
        for index, row in net[f"res_{table}"].iterrows():
            for side in sides:
                for kind, unit, sigma in ("p", "mw", 1e-4), ("q", "mvar", 1e-4), ("i", "ka", 1e-3):
                    pandapower.create_measurement(
                        net, kind, table, row[f"{kind}_{side}_{unit}"], sigma, index, side
                    )
    for bus in net.load.bus:
        pandapower.create_measurement(net, "v", "bus", net.res_bus.vm_pu[bus], 1e-3, bus)
    pandapower.create_measurement(net, "p", "bus", net.res_bus.p_mw[56], 1e-4, 56)
    pandapower.to_json(net, str(path := tmp_path / "net.json"))
    status, _, error = gridtrim(
        "convert", path, "--out", tmp_path / "grid.json", "--measurements", tmp_path
    )
    assert status == 0 and f"{len(net.measurement)} measurements" in error and "all fit to" in error
    files = "--points", tmp_path / "points.csv", "--snapshots", tmp_path / "snapshots.jsonl"
    result = json.loads(gridtrim("estimate", tmp_path / "grid.json", *files, "--out", "-")[1])
    volts = {bus["id"]: bus["vm_pu"] for bus in result["buses"]}
    assert not result["outliers"]
    assert [volts[k] for k in (36, 44, 56)] == pytest.approx(
        net.res_bus.vm_pu[[36, 44, 56]], abs=1e-5
    )
