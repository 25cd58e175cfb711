"""The guide's commands on a utility's files, and contingency analysis of what it exports."""

import csv
import re
import shutil
import subprocess
import sys
from pathlib import Path

import openpyxl

from manual import DOCS, blocks, commands_of
from service.station import RAW, rows_of, tags
from service.support import serve

GUIDE = DOCS / "guide.md"


def test_from_a_raw_file_and_a_spreadsheet_to_a_service(gridtrim, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    scans, book = [tags(load=load) for load in (1.0, 0.9, 0.8)], openpyxl.Workbook()
    for row in rows_of(scans[0]):
        book.active.append(row)
    book.save("tags.xlsx")
    shutil.copy(RAW, "model.raw")
    readings = [
        {name: row[-1] * (-1 if name == "B3-L1.p" else 1) for name, row in each.items()}
        for each in scans
    ]
    with open("night.csv", "w", newline="") as file:
        rows = (
            [f"2026-01-05T08:00:0{2 * k}Z", *values.values()] for k, values in enumerate(readings)
        )
        csv.writer(file).writerows([["time", *scans[0]], *rows])
    *commands, last = (words[1:] for words in commands_of(GUIDE))
    statuses, outputs, notes = zip(*(gridtrim(*words) for words in commands), strict=True)
    assert set(statuses) == {0} and blocks(GUIDE, "")[0].strip() in notes[0]
    assert "reversed: B3-L1.p" in outputs[2] and Path("solved.raw").read_text().endswith("Q\n")
    with serve(tmp_path, *last[1:]) as server:
        server.http.post(
            "/v1/snapshots",
            json={"rtu": "SCADA", "time": "2026-01-05T08:00:00Z", "values": readings[0]},
        )
        result = server.result(1)
        Path("state.xiidm").write_bytes(server.http.get("/v1/export.xiidm").content)
    assert result["status"] == "ok" and not result["outliers"]
    printed = subprocess.check_output(
        [sys.executable, "-c", blocks(DOCS / "import-export.md", "python")[0]], text=True
    )
    assert re.search(r"L-1-2-1 +L-1-3-1 +CURRENT", printed)  # the other line takes it all
