"""A real nats-server and a real `gridtrim serve`."""

import json
import signal
import subprocess

import numpy as np
import pytest

from gridtrim.schemas.results import Announcement, StateChunk
from gridtrim.service.app.demo.server import nats_server
from service.messaging.listening import listening
from service.support import GRIDTRIM, comparable, eventually, free_port, serve, tool

SUBJECT = "gridtrim.case_ieee30"
FAILED_RTU, BREAKER, OVERWHELMED = 1, 3, 5  # scans of the recording


@pytest.fixture(scope="module")
def replayed(recorded):
    """In a new process: a kernel that was just compiled may round unlike one that is loaded."""
    out = subprocess.check_output([*GRIDTRIM, *recorded.replay, "--out", "-"])
    return [comparable(json.loads(line)) for line in out.splitlines()]


def assert_state(served, scan):
    buses = served.http.get("/v1/state").json()["buses"]
    np.testing.assert_allclose([bus["vm_pu"] for bus in buses], scan.vm_pu, atol=0.01)
    np.testing.assert_allclose([bus["va_deg"] for bus in buses], scan.va_deg, atol=0.5)


def test_snapshots_in_on_nats_and_results_out_on_http(recorded, replayed, nats_url, tmp_path):
    with (
        listening(nats_url) as nats_client,
        serve(tmp_path, *recorded.model, "--nats", nats_url, "--wait-s", "3") as served,
    ):
        assert served.http.get("/healthz").json() == {"bus": "connected", "role": "active"}
        assert served.http.get("/readyz").status_code == 503
        assert served.metrics()["gridtrim_last_estimate_timestamp_seconds"] == 0
        nats_client.publish(
            f"{SUBJECT}.scada.x", b"{not json", {"rtu": "nobody", "time": "2026-01-05T08:00:00Z"}
        )
        for number, scan in enumerate(recorded.scans):
            nats_client.publish(f"{SUBJECT}.scada.any.depth", *recorded.snapshots[number])
            result = served.result(number + 1)
            assert comparable(result) == replayed[number]
            assert served.metrics()["gridtrim_breakdown"] == (number == OVERWHELMED)
            if number == OVERWHELMED:
                assert served.metrics()["gridtrim_doubted_buses"] > 0
                continue
            assert_state(served, scan)
            outliers = served.http.get("/v1/outliers").json()["outliers"]
            flagged = {o["point"] for o in outliers if o["score"] > 5}  # beyond what noise can do
            assert recorded.bad(number) <= flagged <= set(scan.planted.points)
            assert bool(flagged) == (number == FAILED_RTU)
            opened = [b["id"] for b in served.http.get("/v1/topology").json()["open_branches"]]
            assert opened == scan.planted.branches and bool(opened) == (number == BREAKER)

        metrics = served.metrics()
        assert metrics["gridtrim_rejected_total malformed"] == 1
        assert metrics["gridtrim_rejected_total unknown_rtu"] == 1
        assert (
            metrics["gridtrim_late_snapshots_total"]
            == metrics["gridtrim_skipped_frames_total"]
            == 0
        )
        exposition = served.http.get("/metrics").content
        subprocess.run([tool("promtool"), "check", "metrics"], input=exposition, check=True)
        assert served.stop() == 0
        assert [entry["reason"] for entry in served.events("rejected")] == [
            "malformed",
            "unknown_rtu",
        ]
        assert len(served.events("stopped")) == 1
        assert nats_client.on(f"{SUBJECT}.interrogate") == [{"grid": "case_ieee30"}]


def test_a_fed_recording_comes_back_on_nats_as_its_replay(
    recorded, replayed, nats_url, tmp_path, gridtrim
):
    with listening(nats_url) as nats_client, serve(tmp_path, *recorded.model, "--nats", nats_url):
        fed = gridtrim("feed", "--snapshots", recorded.file, "--nats", nats_url, "--speed", 8)
        assert fed[0] == 0 and "to the grid case_ieee30" in fed[2]
        eventually(lambda: len(nats_client.on(f"{SUBJECT}.state")) == len(replayed))
    for summary, state, result in zip(
        nats_client.on(f"{SUBJECT}.estimate"),
        nats_client.on(f"{SUBJECT}.state"),
        replayed,
        strict=True,
    ):
        assert not Announcement.model_validate(summary).truncated and "buses" not in summary
        assert StateChunk.model_validate(state).chunks == 1
        assert comparable(summary | state) == result | {"chunk": 1, "chunks": 1}


def test_the_service_outlasts_its_nats_server(recorded, tmp_path):
    port = free_port()
    url = f"nats://me:sesame@127.0.0.1:{port}"
    with serve(tmp_path, *recorded.model, "--nats", url) as served:
        for number in range(2):
            eventually(lambda: served.http.get("/healthz").json()["bus"] == "disconnected")
            with nats_server(tool("nats-server"), port) as plain, listening(plain) as nats_client:
                eventually(lambda: served.metrics()["gridtrim_bus_connected"])
                nats_client.publish(f"{SUBJECT}.scada.all", recorded.snapshots[number])
                assert served.result(number + 1)["time"] == recorded.snapshots[number][0]["time"]
        eventually(lambda: len(served.events("bus_disconnected")) == 2)
        assert served.stop(signal.SIGINT) == 0
        assert "sesame" not in served.log_file.read_text()


def test_a_restart_has_a_later_epoch_and_the_same_model(recorded, tmp_path, monkeypatch):
    monkeypatch.setenv("GRIDTRIM_TOKEN", "sesame")
    results = []
    for _ in range(2):
        with serve(tmp_path, *recorded.model, "--wait-s", "0", "--log-level", "debug") as served:
            assert served.http.get("/v1/estimate").status_code == 401
            served.http.headers["Authorization"] = "Bearer sesame"
            assert served.http.post("/v1/snapshots", json=recorded.snapshots[0]).status_code == 202
            results.append(served.result(1))
            assert "sesame" not in served.log_file.read_text()
    assert results[0]["epoch"] < results[1]["epoch"]
    assert comparable(results[0]) == comparable(results[1])
