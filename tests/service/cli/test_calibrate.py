"""From a recording to a calibrated estimate, as the manual goes."""

import json

import pytest

from gridtrim.service.cli import main
from gridtrim.service.library import estimate

VERSION_1 = """{"format": "gridtrim-calibration", "version": 1, "model": "", "trusted": ["S2"],
"curves": [{"point": "S9.vm", "unit": "pu", "a": 0.0, "b": 1.1, "c": 0.0, "low": 1.0, "high": 1.1,
"intervals": {"b": [1.09, 1.11]}, "method": "propagation", "frames": 99, "before": 25.0,
"uncertainty": 0.1}], "refused": [{"point": "S8.vm", "reason": "its reading never changes"}]}"""
PLAN_1 = """{"format": "gridtrim-plan", "version": 1, "field": ["S2"], "calibrated": [],
"trusted_points": ["S9.vm"], "cost": 1, "bound": 1, "order": [["S1"]], "unreached": []}"""


@pytest.fixture(scope="module")
def day(tmp_path_factory):
    out = tmp_path_factory.mktemp("day")
    for words in (
        f"simulate case14 --plan full --out {out} --frames 1",
        f"calibrate plan case14 --points {out}/points.csv --out {out}/plan.json",
        f"simulate case14 --plan full --out {out} --frames 240 --day 1 --miscalibrated 0.8 "
        f"--gross 0.02 --field-calibrated {out}/plan.json",
    ):
        assert main(words.split()) == 0
    return out


def files(day):
    return "case14", "--points", day / "points.csv", "--snapshots", day / "snapshots.jsonl"


def results(day, **settings):
    return list(estimate("case14", day / "points.csv", day / "snapshots.jsonl", **settings))


def test_the_curves_of_a_day_leave_fewer_outliers(gridtrim, day):
    curves, page = day / "curves.json", day / "curves.html"
    status, out, _ = gridtrim(
        "calibrate",
        "fit",
        *files(day),
        "--plan",
        day / "plan.json",
        "--out",
        curves,
        "--report",
        page,
    )
    assert status == 0 and out.startswith("From 240 frames")
    worst = json.loads(curves.read_text())["curves"][0]["point"]
    assert page.read_text().split("<h2>")[1].startswith(worst) and "<svg" in page.read_text()
    plain, corrected = results(day), results(day, calibration=curves)
    counts = [sum(len(result.outliers) for result in run) for run in (plain, corrected)]
    assert counts[1] < counts[0] / 2
    assert all(outlier.raw is None for result in plain for outlier in result.outliers)


def test_version_1_opens_and_results_show_both_readings(gridtrim, day, tmp_path):
    (tmp_path / "c.json").write_text(VERSION_1.replace('"b": 1.1,', '"b": 1.2,'))
    out = gridtrim("estimate", *files(day), "--calibration", tmp_path / "c.json", "--out", "-")[1]
    [outlier] = [k for k in json.loads(out.splitlines()[-1])["outliers"] if k["point"] == "S9.vm"]
    assert outlier["measured"] == pytest.approx(1.2 * outlier["raw"])
    (tmp_path / "p.json").write_text(PLAN_1)
    words = "--plan", tmp_path / "p.json", "--out", tmp_path / "o.json", "--frames", 30
    assert gridtrim("calibrate", "fit", *files(day), *words)[0] == 0


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"version": 1', '"version": 2', "upgrade gridtrim"),
        ("S9.vm", "S99.vm", "'S99.vm' is no analog"),
        ('"pu"', '"kV"', "fit it again"),
        ('"b": 1.1', '"b": "x"', "valid number"),
        ("}]}", "", "c.json"),
    ],
)
def test_a_bad_file_is_named(gridtrim, day, tmp_path, old, new, message):
    (tmp_path / "c.json").write_text(VERSION_1.replace(old, new))
    status, _, error = gridtrim("estimate", *files(day), "--calibration", tmp_path / "c.json")
    assert status == 2 and message in error


def test_the_plan_heeds_a_spreadsheet_of_stations(gridtrim, day, tmp_path):
    table = tmp_path / "stations.csv"
    table.write_text(
        "RTU;Cost;State\r\nS1;;Calibrated\r\nS4;;unvisitable\r\nS6;90,5;\r\n", "utf-16"
    )
    words = "calibrate", "plan", "case14", "--points", day / "points.csv", "--stations", table
    plan = json.loads(gridtrim(*words, "--out", "-")[1])
    assert plan["calibrated"] == ["S1"] and not {"S4", "S6"} & set(plan["field"])
    table.write_text("rtu,cost\nS1,-1\nS77,2\n")
    status, _, error = gridtrim(*words)
    assert status == 2 and "positive" in error and "S77" in error
