import csv
import json
import sys

import numpy as np
import pandas as pd
import pyarrow.parquet
import pytest

from gridtrim.engine.formats.networks import load_network
from gridtrim.engine.formats.points import write_points
from gridtrim.engine.simulation.simulator import Simulator
from gridtrim.schemas.tables import DEFAULT_TABLES, columns_of, type_of
from gridtrim.service.results import csv_table, parquet_table

READERS = {"csv": pd.read_csv, "PARQUET": pd.read_parquet}


@pytest.fixture
def rated(recorded, gridtrim, tmp_path):
    """The command for the recording on a network with low ratings and odd names."""
    gridtrim("convert", recorded.case, "--out", path := tmp_path / "grid.json")
    network = json.loads(path.read_text())
    for branch in network["branches"][::2]:
        branch["rating_mva"] = 30
    network["buses"][0]["name"], network["buses"][1]["name"] = "=1+1", 'Süd, "alt";@x\ny'
    path.write_text(json.dumps(network))
    return ["estimate", path, *recorded.replay[2:]]


@pytest.mark.parametrize("extension", READERS)
def test_a_table_has_what_the_json_has(rated, gridtrim, tmp_path, monkeypatch, extension):
    monkeypatch.setattr(parquet_table, "GROUP_ROWS", 150)
    monkeypatch.setattr(csv_table, "STEP_ROWS", 16)
    results = list(map(json.loads, gridtrim(*rated, "--deviations", "--out", "-")[1].splitlines()))
    gridtrim(*rated, "--deviations", "--out", path := tmp_path / f"r.{extension}")
    whole = READERS[extension](path)
    assert pd.to_datetime(whole.time).is_monotonic_increasing
    for name in DEFAULT_TABLES:
        table = whole[whole.table == name]
        rows = [
            row | {"time": r["time"], "status": r["status"]} for r in results for row in r[name]
        ]
        assert len(table) == len(rows) > 0
        for key in ["time", "status", *columns_of([name], True)]:
            cells, wanted = table[key], [row.get(key) for row in rows]
            if type_of(key) == "number":
                np.testing.assert_allclose(cells, np.array(wanted, float), rtol=2e-7, atol=1e-30)
            elif type_of(key) == "time":
                assert list(pd.to_datetime(cells)) == list(pd.to_datetime(wanted))
            else:
                cells = [None if pd.isna(cell) else cell for cell in cells]
                if extension == "csv" and key == "name":
                    cells = [cell.replace("'", "") for cell in cells]
                assert cells == wanted
    assert whole.loading.max() > 100 and whole.vm_sd_pu.notna().any()


def test_parquet_is_written_in_groups_with_types_and_a_version(
    rated, gridtrim, tmp_path, monkeypatch
):
    monkeypatch.setattr(parquet_table, "GROUP_ROWS", 150)
    gridtrim(*rated, "--out", path := tmp_path / "r.parquet")
    metadata, types = pyarrow.parquet.read_metadata(path), pd.read_parquet(path).dtypes
    assert metadata.num_row_groups > 3 and metadata.metadata[b"gridtrim.tables.version"] == b"1"
    assert (types["id"], types["from_closed"], types["vm_pu"]) == ("Int64", "boolean", "float32")


def test_chosen_tables_and_text_that_is_no_formula(rated, gridtrim, tmp_path):
    gridtrim(*rated, "--out", path := tmp_path / "r.csv", "--tables", "buses", "warnings")
    with path.open(encoding="utf-8-sig", newline="") as file:
        rows = list(csv.DictReader(file))
    assert [row["name"] for row in rows[:2]] == ["'=1+1", 'Süd, "alt";\'@x\ny']
    assert {row["table"] for row in rows} == {"buses", "warnings"} and "loading" not in rows[0]
    assert any(row["code"] == "breakdown" and row["buses"] for row in rows)
    status, _, error = gridtrim(*rated, "--out", tmp_path / "r.jsonl", "--tables", "buses")
    assert status == 2 and ".parquet or .csv" in error


@pytest.mark.parametrize("extension", READERS)
def test_a_failed_run_leaves_the_old_file(recorded, gridtrim, tmp_path, extension):
    (broken := tmp_path / "in.jsonl").write_text(recorded.file.read_text() + "{\n")
    (path := tmp_path / f"r.{extension}").write_text("old")
    assert gridtrim(*recorded.replay[:-1], broken, "--out", path)[0] == 2
    assert path.read_text() == "old" and set(tmp_path.iterdir()) == {broken, path}


def test_parquet_names_its_extra(recorded, gridtrim, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    status, _, error = gridtrim(*recorded.replay, "--out", tmp_path / "r.parquet")
    assert status == 2 and "gridtrim[parquet]" in error and not list(tmp_path.iterdir())


def test_parquet_takes_under_a_tenth_of_the_json(gridtrim, tmp_path):
    simulator = Simulator(network := load_network("case118"))
    write_points(points := tmp_path / "points.csv", network, simulator.points)
    scans = (simulator.snapshots(simulator.scan()) for _ in range(100))
    (recording := tmp_path / "in.jsonl").write_text("\n".join(map(json.dumps, scans)))
    outputs = tmp_path / "r.jsonl", tmp_path / "r.parquet"
    for out in outputs:
        gridtrim("estimate", "case118", "--points", points, "--snapshots", recording, "--out", out)
    assert outputs[1].stat().st_size < outputs[0].stat().st_size / 10
    assert pd.read_parquet(outputs[1]).time.nunique() == 100
