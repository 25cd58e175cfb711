"""`gridtrim check` with a recording, on points files with mistakes put in."""

import csv
import json

import numpy as np
import pytest

from service.station import rows_of, tags, write


def matching(gridtrim, arguments, *more):
    status, out, error = gridtrim("check", *arguments, "--json", "--add", 0, *more)
    assert status == 0, error
    return {(found["code"], *sorted(found["points"])) for found in json.loads(out)["matching"]}


def last_result(gridtrim, arguments):
    return json.loads(gridtrim("estimate", *arguments, "--out", "-")[1].splitlines()[-1])


def test_four_kinds_of_mistake_at_once(gridtrim, tmp_path):
    scans = [tags(load=load) for load in (1.0, 0.8, 0.6)]
    rows = {row[0]: [*row, "note", ""] for row in rows_of(scans[0])}
    rows["point"][-2:] = "comment", "scale"
    rows["B3-L1.p"][-1], rows["L-1-3-1.p0"][5] = -1, "kW"
    rows["T-2-4-1.p0"][4] = rows["T-2-4-1.q0"][4] = "lv"
    rows["L-1-2-1.p0"][0], rows["L-2-3-1.p0"][0] = "L-2-3-1.p0", "L-1-2-1.p0"
    rows["L-1-3-1.p0"][6] = 500
    arguments, fixed = write(tmp_path, scans, rows.values()), tmp_path / "fixed.csv"
    assert matching(gridtrim, arguments, "--corrected", fixed) == {
        ("reversed", "B3-L1.p"),
        ("scaled", "L-1-3-1.p0"),
        ("wrong_end", "T-2-4-1.p0"),
        ("wrong_end", "T-2-4-1.q0"),
        ("swapped", "L-1-2-1.p0", "L-2-3-1.p0"),
    }
    assert fixed.read_text().count(",note,") == len(scans[0])
    mended = (*arguments[:2], fixed, *arguments[3:])
    assert not matching(gridtrim, mended) and not last_result(gridtrim, mended)["outliers"]


def test_kilovolts_that_are_declared_as_per_unit(gridtrim, tmp_path):
    found = tags()
    rows = [[cell if cell != "kV" else "pu" for cell in row] for row in rows_of(found)]
    arguments = write(tmp_path, [found], rows)
    assert "read in kV throughout" in last_result(gridtrim, arguments)["warnings"][0]["message"]
    assert matching(gridtrim, arguments) == {
        ("scaled", f"{bus}.kv") for bus in ("WEST", "SOUTH", "TOWN")
    }


@pytest.mark.parametrize("share", [0, 0.05, 0.3])
def test_many_reversed_points_are_found_and_no_good_one_is_blamed(gridtrim, tmp_path, share):
    gridtrim(
        "simulate",
        "case_ieee30",
        "--out",
        tmp_path,
        "--frames",
        4,
        "--plan",
        "full",
        "--faults",
        "clean",
    )
    with (path := tmp_path / "points.csv").open() as file:
        header, *rows = csv.reader(file)
    values = {}
    for line in (tmp_path / "snapshots.jsonl").read_text().splitlines():
        values |= json.loads(line)["values"]
    rng = np.random.default_rng(1)
    wrong = {row[0] for row in rows if row[2][0] in "pq" and rng.random() < share}
    telling = {
        row[0] for row in rows if row[0] in wrong and abs(values[row[0]]) > 5 * float(row[6])
    }
    with path.open("w") as file:
        csv.writer(file).writerows(
            [[*header, "scale"], *([*row, -1 if row[0] in wrong else ""] for row in rows)]
        )
    found = matching(
        gridtrim, ("case_ieee30", "--points", path, "--snapshots", tmp_path / "snapshots.jsonl")
    )
    named = {name for code, name, *_ in found if code in ("reversed", "wrong_end")}
    assert {name for _, *names in found for name in names} <= wrong
    assert len(named & telling) >= 0.95 * len(telling)


def test_elements_given_by_position_are_pointed_out(gridtrim, tmp_path):
    arguments = write(
        tmp_path, [found := tags()], [*rows_of(found), ["x", "R", "p_flow", 2, "to", "MW", ""]]
    )
    assert "x: the element is the branch's position" in gridtrim("check", *arguments[:3])[2]
    status, _, error = gridtrim("check", *arguments[:3], "--corrected", tmp_path / "fixed.csv")
    assert status == 2 and "give --snapshots" in error
