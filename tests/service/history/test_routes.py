import csv
import io
import json
import signal
from contextlib import ExitStack

import pytest

from gridtrim.service.api.history_queries import as_csv
from gridtrim.service.live.data_directory import DataDirectory
from service.local import Api
from service.support import eventually, serve


def written(api, frames):
    def count():
        whole = api.get("/v1/history/availability")["whole"]
        return sum(whole[status] for status in ("ok", "degraded", "breakdown", "failed"))

    eventually(lambda: count() == frames)


def test_a_failed_rtu_and_a_breakdown_are_remembered(api, recorded, gridtrim, tmp_path):
    api.feed(*range(6))
    live = api.get("/v1/estimate")
    api.feed(6)
    written(api, 7)
    times = [scan[0]["time"] for scan in recorded.snapshots]

    [failed] = api.get("/v1/history/events", kind="rtu_failed", until=times[2])["events"]
    assert (failed["start"], failed["end"], failed["ending"]) == (times[1], times[2], "cleared")
    assert failed["meters"] >= len(recorded.bad(1))
    assert api.get("/v1/history/events", rtu=failed["rtu"], until=times[2])["total"] == 1
    [broken] = api.get("/v1/history/events", kind="breakdown", since=times[5])["events"]
    assert broken["buses"]
    everything = api.get("/v1/history/events")["events"]
    assert api.get("/v1/history/events", offset=1, limit=1)["events"] == everything[1:2]
    assert api.get("/v1/history/events", before=everything[0]["id"])["events"] == everything[1:]
    lasting = [event for event in everything if event["end"] is None]
    assert api.get("/v1/history/events", open=True)["events"] == lasting
    assert api.get("/v1/history/events", open=False)["total"] == len(everything) - len(lasting)

    listed = api.get("/v1/history/cases")
    assert (listed["recent"], listed["saved"][0]["name"]) == (times, broken["case"])
    for route in (f"cases/{broken['case']}", f"case?time={times[5]}"):
        (tmp_path / "case.zip").write_bytes(api.http.get(f"/v1/history/{route}").content)
        status, out, _ = gridtrim("estimate", "--case", tmp_path / "case.zip", "--out", "-")
        again = json.loads(out.splitlines()[-1])
        assert status == 0
        for key in ("grid", "model", "epoch", "seq", "time", "status", "warnings", "outliers"):
            assert again[key] == live[key]

    meters = api.get("/v1/history/meters", limit=1000)["meters"]
    shares = [meter["outlier_share"] for meter in meters]
    assert shares == sorted(shares, reverse=True)
    assert recorded.bad(1) <= {meter["point"] for meter in meters if meter["last_cause"]}
    sheet = csv.DictReader(
        io.StringIO(api.http.get("/v1/history/meters.csv").content.decode("utf-8-sig"))
    )
    assert [row["point"] for row in sheet] == [meter["point"] for meter in meters]

    point = meters[0]["point"]
    [row] = api.get("/v1/points", point=point)["points"]
    trend = api.get("/v1/history/trend", point=point)
    assert trend["time"] == times
    assert trend["series"]["measured"][-1] == pytest.approx(row["measured"])
    for table, key, each in (("bus", "buses", "q_mvar"), ("branch", "branches", "p_to_mw")):
        series = api.get("/v1/history/trend", **{table: live[key][3]["id"]})["series"]
        assert series[each][5] == pytest.approx(live[key][3][each])


def test_bad_requests_get_a_clear_answer(api):
    answers = {
        "events?kind=gremlin": 422,
        "events?since=yesterday": 422,
        "events?since=0001-01-01T00:00:00Z&subject=%00'": 200,
        "meters?period_s=nan": 422,
        "meters?period_s=3e8": 200,
        "meters.csv?limt=3": 422,
        "availability?step_s=61": 422,
        "availability?period_s=3e8&step_s=60&offset=99999999999": 200,
        "gaps": 200,
        "trend": 422,
        "trend?bus=1&branch=1": 422,
        "trend?branch=0": 404,
        "trend?point=nothing": 404,
        "case": 404,
        "cases/lock": 422,
        "cases/breakdown-1.zip": 404,
    }
    assert {path: api.http.get(f"/v1/history/{path}").status_code for path in answers} == answers
    assert "/v1/history/case" in api.get("/openapi.json")["paths"]


def test_a_corrupt_file_is_left_alone_and_the_estimate_goes_on(recorded, tmp_path, caplog):
    (file := tmp_path / "history.sqlite").write_bytes(content := b"not a database" * 500)
    with ExitStack() as stack:
        api = Api(stack, recorded, DataDirectory(tmp_path, True))
        api.feed(0, 1)
        eventually(lambda: api.metrics()["gridtrim_history_lost_frames_total"] == 2)
        answer = api.http.get("/v1/history/events")
        assert (answer.status_code, "move it away" in answer.text) == (503, True)
        assert api.metrics()["gridtrim_history_healthy"] == 0
        assert api.metrics()["gridtrim_history_errors_total"] >= 2
        assert caplog.text.count("move it away") == 1
        assert api.http.get("/v1/history/case").status_code == 200
        assert file.read_bytes() == content
        file.rename(tmp_path / "old")
        api.feed(2)
        eventually(lambda: api.metrics()["gridtrim_history_healthy"])
        written(api, 1)


@pytest.mark.parametrize("name", ["=cmd()", "+1", "-1", "@a", " =a", "\t=a", "a;=cmd()", 'a;"=b'])
def test_a_name_stays_text_in_a_spreadsheet(name):
    numbers = dict.fromkeys(("frames", "availability", "outlier_share", "mean", "rms", "worst"), -1)
    text = as_csv(
        [{"point": name, "rtu": "R", "kind": "vm", "last_cause": None} | numbers]
    ).decode()
    for delimiter in ",;\t":
        [_, row] = csv.reader(io.StringIO(text), delimiter=delimiter)
        assert not any(cell.strip(' "').startswith(tuple("=+-@")) for cell in row if cell != "-1")
    assert ",-1," in text


def test_events_outlive_a_killed_service(recorded, tmp_path):
    def failures():
        return served.http.get("/v1/history/events?kind=rtu_failed").json()["events"]

    words = *recorded.model, "--data", str(tmp_path / "data"), "--wait-s", "0"
    with serve(tmp_path, *words) as served:
        for number in (0, 1):
            served.http.post("/v1/snapshots", json=recorded.snapshots[number])
            served.result(number + 1)
        [event] = eventually(failures)
        served.stop(signal.SIGKILL)
    with serve(tmp_path, *words) as served:
        assert event["end"] is None
        assert failures() == [event | {"end": event["start"], "ending": "interrupted"}]
