"""The HTTP routes, on a service in this process."""

import json
import threading
from contextlib import ExitStack

import pytest

from gridtrim.engine.estimator import Estimator
from gridtrim.engine.formats.networks import load_network
from gridtrim.schemas import views
from gridtrim.schemas.audit import Audit
from gridtrim.service.api import snapshots
from service.local import Api
from service.support import PATIENCE_S, eventually

VIEWS = {
    "state": views.StateView,
    "outliers": views.OutliersView,
    "warnings": views.WarningsView,
    "topology": views.TopologyView,
    "subsystems": views.SubsystemsView,
    "points": views.PointsView,
}


def test_before_the_first_estimate(api):
    for name in ("estimate", *VIEWS):
        assert api.http.get(f"/v1/{name}").status_code == 503
    codes = [api.http.get(path).status_code for path in ("/healthz", "/readyz", "/docs", "/")]
    assert codes == [200, 503, 200, 200]
    assert api.metrics()["gridtrim_frame_age_seconds"] == float("inf")
    samples = [line for line in api.http.get("/metrics").text.splitlines() if line[0] != "#"]
    assert all(line.startswith("gridtrim_") and 'grid="case_ieee30"' in line for line in samples)


@pytest.mark.parametrize("name", VIEWS)
def test_each_view_is_its_model_and_a_part_of_the_result(api, name):
    api.feed(0, 1)
    response, result = api.http.get(f"/v1/{name}"), api.get("/v1/estimate")
    view = VIEWS[name].model_validate_json(response.content, strict=True)
    assert view.model_dump(mode="json", exclude_unset=True) == response.json()
    assert all(
        response.json()[key] == result[key] for key in result.keys() & response.json().keys()
    )
    assert (view.seq, view.stale) == (2, False)
    described = api.get("/openapi.json")["paths"][f"/v1/{name}"]["get"]["responses"]["200"]
    assert VIEWS[name].__name__ in json.dumps(described)


def test_subsystems_come_with_the_audit_that_check_gives(api, recorded, gridtrim):
    api.feed(0)
    live = api.get("/v1/subsystems")
    check = json.loads(gridtrim("check", *recorded.model, "--json")[1])
    assert live["islands"] == [{"id": 1, "buses": list(range(1, 31))}] and live["advice"]
    assert all(live[name] == check[name] for name in Audit.model_fields)


def test_topology(api, recorded):
    api.feed(3)
    topology = api.get("/v1/topology")
    assert topology["islands"] == [{"id": 1, "buses": list(range(1, 31))}]
    assert [branch["id"] for branch in topology["open_branches"]] == recorded.scans[
        3
    ].planted.branches


def test_points_are_filtered_and_paged(api, recorded):
    api.feed(0, 1)

    def names(**query):
        return [row["point"] for row in api.get("/v1/points", **query)["points"]]

    assert names(limit=100) + names(offset=100) == recorded.points.name
    assert names(rtu="S1") == list(recorded.snapshots[0][0]["values"])
    flows = [name for name in recorded.points.name if name.startswith("S1.p_flow")]
    assert names(rtu="S1", kind="p_flow") == names(search="s1.P_FLOW") == flows
    assert names(point=flows[0]) == flows[:1]
    outliers = api.get("/v1/outliers")["outliers"]
    assert names(verdict="outlier") == [outlier["point"] for outlier in outliers]
    page = api.get("/v1/points", order="score", limit=1)
    [row], worst = page["points"], max(outliers, key=lambda outlier: outlier["score"])
    assert row.items() >= worst.items() and row["residual"] == row["measured"] - row["estimated"]
    assert page["total"] == len(recorded.points.name)
    for query in ("limit=0", "offset=-1", "verdict=bad", "kind=vm%0A", "verdit=outlier"):
        assert api.http.get(f"/v1/points?{query}").status_code == 422


def test_an_old_estimate_is_stale_and_not_ready(api):
    api.feed(0)
    assert api.http.get("/readyz").status_code == 200
    api.service.serving.stale_s = 0
    assert api.get("/v1/state")["stale"] and "stale" in api.get("/readyz")["detail"]


def test_receipts(api, recorded, monkeypatch):
    monkeypatch.setattr(snapshots, "MAX_MESSAGE_BYTES", 10_000)
    good = recorded.snapshots[0][0]

    def post(content):
        response = api.http.post("/v1/snapshots", content=content)
        receipt = response.json()
        return response.status_code, receipt["accepted"], [p["reason"] for p in receipt["problems"]]

    assert post("{") == (400, 0, ["malformed"])
    assert post(json.dumps(good | {"rtu": "\ud800"})) == (422, 0, ["unknown_rtu"])
    assert post(" " * 10_001) == post(iter([b" " * 6000] * 2)) == (413, 0, ["too_large"])
    assert post(json.dumps([good, 5])) == (202, 1, ["bad_snapshot"])
    assert api.metrics()["gridtrim_rejected_total too_large"] == 2


def test_a_frame_on_which_the_estimator_raises_costs_only_that_frame(api, monkeypatch, caplog):
    api.feed(0)
    with monkeypatch.context() as broken:
        broken.setattr(Estimator, "step", lambda *_: 1 / 0)
        api.post(1)
        eventually(lambda: api.metrics()["gridtrim_estimator_errors_total"] == 1)
    api.feed(2)
    assert (api.get("/v1/state")["seq"], api.get("/v1/state")["status"]) == (2, "ok")
    assert "ZeroDivisionError" in caplog.text


def test_a_slow_estimator_blocks_nothing_and_skips_to_the_newest_frame(api, recorded, monkeypatch):
    api.feed(0)
    step, entered, release = Estimator.step, threading.Event(), threading.Event()

    def slow(estimator, frame):
        entered.set()
        release.wait(PATIENCE_S)
        return step(estimator, frame)

    monkeypatch.setattr(Estimator, "step", slow)
    api.post(2)
    entered.wait(PATIENCE_S)
    api.post(3)  # a breaker opens, and is not reported again
    silent = [
        item | {"time": "2026-01-05T08:00:08Z", "values": {}} for item in recorded.snapshots[3]
    ]
    api.http.post("/v1/snapshots", json=silent)
    age = api.get("/v1/state")["age_s"]
    eventually(lambda: api.get("/v1/state")["age_s"] > age + 2.1)
    release.set()
    eventually(lambda: api.get("/v1/state")["time"] == "2026-01-05T08:00:08Z")
    assert api.metrics()["gridtrim_skipped_frames_total"] == 1
    assert [b["id"] for b in api.get("/v1/topology")["open_branches"]] == recorded.scans[
        3
    ].planted.branches


def test_the_state_is_exported_once_there_is_one(recorded, tmp_path):
    with ExitStack() as stack:
        api = Api(stack, recorded)
        assert api.http.get("/v1/export.m").status_code == 503
        api.feed(0)
        for name in (names := [f"export.{suffix}" for suffix in ("m", "raw", "xiidm", "json")]):
            (tmp_path / name).write_bytes(api.http.get(f"/v1/{name}").content)
        voltages = [bus["vm_pu"] for bus in api.get("/v1/state")["buses"]]
    for name in names:
        assert sorted(load_network(tmp_path / name).buses.vm_pu) == pytest.approx(sorted(voltages))


@pytest.mark.parametrize("name", ["estimate", "export.m", "state", "warnings"])
def test_a_result_is_sent_once_to_who_keeps_its_tag(api, name):
    api.feed(0)
    held = {"If-None-Match": f'"other", {api.http.get(f"/v1/{name}").headers["etag"]}'}
    again = api.http.get(f"/v1/{name}", headers=held)
    assert (again.status_code, again.content) == (304, b"")
    assert float(again.headers["gridtrim-age-s"]) >= 0
    api.feed(1)
    assert api.http.get(f"/v1/{name}", headers=held).status_code == 200


def test_a_tag_does_not_hide_that_a_part_turned_stale(api):
    api.feed(0)
    held = {"If-None-Match": api.http.get("/v1/state").headers["etag"]}
    api.service.serving.stale_s = 0
    assert api.http.get("/v1/state", headers=held).json()["stale"]


@pytest.mark.parametrize("name", ["estimate", "state"])
def test_gzip_changes_nothing_but_the_encoding(api, name):
    api.feed(0)
    offers = "br, gzip", "gzip;q=0.5", "gzip;q=0", "identity"
    answers = [api.http.get(f"/v1/{name}", headers={"Accept-Encoding": each}) for each in offers]
    assert [a.headers.get("content-encoding") for a in answers] == ["gzip", "gzip", None, None]
    assert all(a.json() | {"age_s": 0} == answers[-1].json() | {"age_s": 0} for a in answers)
