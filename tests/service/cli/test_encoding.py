"""`--encoding`, on files in cp1250 with an RTU named after a Polish city."""

import json
import signal

import pytest

from gridtrim.engine.formats.text import EncodingNote
from gridtrim.service.library import estimate
from service.messaging.listening import listening
from service.support import eventually, serve

CITY, MISREAD = "Łódź", "£ódŸ"


class Files:
    """A points file, a recording and a CSV export, all in cp1250."""

    def __init__(self, recorded, folder):
        def saved(name, text):
            text = text.replace("S9.", f"{CITY}.").replace("S9,", f"{CITY},")
            (folder / name).write_bytes(text.replace('"S9"', f'"{CITY}"').encode("cp1250"))
            return folder / name

        self.points = saved("points.csv", recorded.points_file.read_text())
        self.snapshots = saved("snapshots.jsonl", recorded.file.read_text())
        self.export = saved("export.csv", "time,point,value\n2026-01-05T08:00:00Z,S9.vm,1.05\n")
        self.model = [recorded.case, "--points", self.points]
        self.replay = [*self.model, "--snapshots", self.snapshots]
        self.scan = json.loads(json.dumps(recorded.snapshots[0]).replace('"S9', f'"{CITY}'))


@pytest.fixture
def files(recorded, tmp_path):
    return Files(recorded, tmp_path)


def test_each_file_that_is_not_unicode_gets_one_note(files, gridtrim):
    status, _, err = gridtrim("estimate", *files.replay)
    notes = [line for line in err.splitlines() if "not Unicode" in line]
    assert status == 0 and len(notes) == 2
    for note, path in zip(notes, (files.points, files.snapshots), strict=True):
        assert note.startswith(f"gridtrim: {path} ") and "1252" in note and "--encoding" in note


@pytest.mark.parametrize("command", ["check", "parameters", "estimate", "compare"])
def test_a_given_encoding_needs_no_note(files, gridtrim, command):
    more = {"parameters": ["--branches", 1], "compare": ["--methods", "wls"]}.get(command, [])
    words = files.replay if command in ("estimate", "compare") else files.model
    status, _, err = gridtrim(command, *words, *more, "--encoding", "cp1250")
    assert status == 0 and "not Unicode" not in err and "left out" not in err


def test_the_variable_names_the_encoding_too(files, gridtrim, monkeypatch, tmp_path):
    (stations := tmp_path / "stations.csv").write_bytes(f"rtu,cost\n{CITY},2\n".encode("cp1250"))
    words = "calibrate", "plan", *files.model, "--stations", stations, "--out", "-"
    assert MISREAD in str(json.loads(gridtrim(*words)[1]))
    monkeypatch.setenv("GRIDTRIM_ENCODING", "cp1250")
    _, out, err = gridtrim(*words)
    assert CITY in str(json.loads(out)) and not err


def test_a_network_is_converted_with_its_names(gridtrim, tmp_path):
    network = json.loads(gridtrim("convert", "example", "--out", "-")[1]) | {"name": CITY}
    (path := tmp_path / "in.json").write_bytes(
        json.dumps(network, ensure_ascii=False).encode("cp1250")
    )
    _, out, _ = gridtrim("convert", path, "--out", "-", "--encoding", "cp1250")
    assert json.loads(out)["name"] == CITY


def test_an_unknown_encoding_is_refused(files, gridtrim):
    status, _, err = gridtrim("check", *files.model, "--encoding", "polish")
    assert status == 2 and err.startswith("gridtrim: --encoding: 'polish' is no known encoding")


def test_a_feed_sends_the_names_as_utf8(files, gridtrim, nats_url):
    words = "--snapshots", files.export, "--points", files.points, "--encoding", "cp1250"
    with listening(nats_url) as client:
        assert gridtrim("feed", *words, "--nats", nats_url, "--grid", "g")[0] == 0
        [snapshot] = eventually(lambda: client.on("gridtrim.g.scada"))
    assert (snapshot["rtu"], snapshot["values"]) == (CITY, {f"{CITY}.vm": 1.05})


def test_the_library_takes_it_or_warns(recorded, files):
    paths = recorded.case, files.points, files.snapshots
    given = next(estimate(*paths, encoding="cp1250"))
    with pytest.warns(EncodingNote, match="--encoding"):
        assert next(estimate(*paths)).model != given.model


def test_it_holds_for_a_reload_and_a_saved_case(files, gridtrim, tmp_path):
    with serve(tmp_path, *files.model, "--encoding", "cp1250", "--wait-s", "0") as served:
        assert not served.http.post("/v1/reload").json()["changed"]
        assert served.http.post("/v1/snapshots", json=files.scan).json()["rejected"] == 0
        model = served.result(1)["model"]
        assert served.http.get("/v1/points", params={"rtu": CITY}).json()["total"] > 0
        (case := tmp_path / "case.zip").write_bytes(served.http.get("/v1/history/case").content)
        assert not served.events("encoding_note")
    for words in ([], ["--encoding", "cp1250"]):
        status, out, err = gridtrim("estimate", "--case", case, "--out", "-", *words)
        assert (status, json.loads(out)["model"], err) == (0, model, "")


def test_the_service_logs_the_note_at_each_reading(files, tmp_path):
    with serve(tmp_path, *files.model) as served:
        served.process.send_signal(signal.SIGHUP)
        eventually(lambda: served.events("reloaded"))
        first, second = (event["message"] for event in served.events("encoding_note"))
    assert first == second and "--encoding" in first
