"""Overrides and reloads, on a service in this process."""

import json
import logging
import shutil
import signal
from contextlib import ExitStack

import pytest

from gridtrim.schemas.errors import InputError
from gridtrim.service.live import overrides
from gridtrim.service.live.data_directory import DataDirectory, open_data_directory
from gridtrim.service.live.overrides import OverrideStore
from service.local import Api
from service.support import eventually, serve

VERSION_1 = """{"version": 1, "overrides": [{"action": "force_status", "target": "S1.status.1",
"closed": false, "reason": "stuck", "operator": "", "id": "a", "since": "2026-01-05T08:00:00Z",
"expires": "2999-01-05T08:00:00Z"}]}"""


def override(api, action, target, **more):
    body = {"action": action, "target": target, "reason": "<b>test", "expires_in_s": 600}
    return api.http.post("/v1/overrides", json=body | more)


def point(api, name):
    return api.get("/v1/points", point=name)["points"][0]


def messages(api, code):
    return [w["message"] for w in api.get("/v1/warnings")["warnings"] if w["code"] == code]


def test_a_point_is_out_of_use_until_its_override_is_removed(api, caplog):
    key = override(api, "disable_point", "S9.vm", operator="desk 2").json()["id"]
    assert override(api, "disable_point", "S9.vm", operator="desk 2").json()["id"] == key
    api.feed(0)
    assert point(api, "S9.vm")["verdict"] == "missing" and point(api, "S9.vm")["estimated"]
    [message] = messages(api, "override")
    assert message.startswith("Point S9.vm is out of use") and message.endswith("<b>test (desk 2)")
    assert message in caplog.text and api.metrics()["gridtrim_overrides"] == 1
    assert [api.http.delete(f"/v1/overrides/{key}").status_code for _ in range(2)] == [204, 404]
    api.feed(2)
    assert point(api, "S9.vm")["verdict"] == "good" and not messages(api, "override")


def test_an_override_expires(api, caplog):
    override(api, "disable_point", "S9.vm", expires_in_s=0.01)
    eventually(lambda: not api.get("/v1/overrides")["overrides"])
    api.feed(0)
    assert point(api, "S9.vm")["verdict"] == "good" and "expired" in caplog.text


def test_a_failed_rtu_that_is_out_of_use_has_no_outliers(api, recorded):
    rtu = min(recorded.bad(1)).partition(".")[0]
    override(api, "disable_rtu", rtu)
    api.feed(0, 1)
    assert (
        not api.get("/v1/outliers")["outliers"] and not api.get("/v1/topology")["assumed_statuses"]
    )


def test_a_forced_status_holds_against_its_point_and_the_analogs(api):
    api.feed(0)
    override(api, "force_status", "S1.status.1", closed=False)
    for number in (2, 4):
        api.feed(number)
        topology = api.get("/v1/topology")
        assert [branch["id"] for branch in topology["open_branches"]] == [1]
        [error] = topology["topology_errors"]
        assert (error["element"], error["estimated"], error["applied"]) == (1, "closed", False)
        assert topology["status"] != "ok"


@pytest.mark.parametrize(
    ("action", "target", "more", "status"),
    [
        ("disable_point", "nobody", {}, 409),
        ("disable_rtu", "S9.vm", {}, 409),
        ("disable_point", "S1.status.1", {}, 409),
        ("force_status", "S9.vm", {"closed": True}, 409),
        ("force_status", "S1.status.1", {}, 422),
        ("disable_point", "S9.vm", {"reason": " "}, 422),
        ("disable_point", "S9.vm", {"expires_in_s": 1e12}, 422),
    ],
)
def test_an_override_that_does_not_fit_is_refused(api, action, target, more, status):
    assert override(api, action, target, **more).status_code == status
    assert not api.get("/v1/overrides")["overrides"]


def test_overrides_are_limited(api, monkeypatch):
    monkeypatch.setattr(overrides, "MAX_OVERRIDES", 1)
    assert [override(api, "disable_rtu", rtu).status_code for rtu in ("S1", "S2")] == [201, 409]


def test_an_override_works_though_it_cannot_be_stored(recorded, tmp_path):
    with ExitStack() as stack:
        api = Api(stack, recorded, DataDirectory(tmp_path, True))
        override(api, "disable_rtu", "S1")
        assert api.get("/v1/overrides")["durable"]
        (tmp_path / "overrides.partial").symlink_to("/dev/full")
        assert override(api, "disable_rtu", "S2").status_code == 201
        assert not api.get("/v1/overrides")["durable"]
    assert [each.target for each in OverrideStore(DataDirectory(tmp_path, True)).in_force()] == [
        "S1"
    ]


def test_stored_overrides_of_version_1_open_and_later_ones_are_refused(tmp_path):
    (file := tmp_path / "overrides.json").write_text(VERSION_1)
    assert OverrideStore(DataDirectory(tmp_path, True)).in_force()[0].closed is False
    for text, remedy in ((VERSION_1.replace(": 1,", ": 3,"), "upgrade"), ("{", "mend or delete")):
        file.write_text(text)
        with pytest.raises(InputError, match=f"overrides.json.*{remedy}"):
            OverrideStore(DataDirectory(tmp_path, True))


def test_two_services_never_share_a_folder(caplog):
    with open_data_directory("g", None) as first, open_data_directory("g", None) as second:
        assert (first.is_persistent, second.is_persistent) == (
            True,
            False,
        ) and "another service" in caplog.text
        with (
            pytest.raises(InputError, match="another service"),
            open_data_directory("g", first.folder),
        ):
            pass


def test_a_reload_keeps_what_is_held_and_a_bad_one_changes_nothing(recorded, tmp_path, caplog):
    caplog.set_level(logging.INFO)
    points = shutil.copy(recorded.points_file, tmp_path / "points.csv")
    header, *rows = points.read_text().splitlines()
    with ExitStack() as stack:
        api = Api(stack, recorded, points=points)
        api.feed(2, 3)
        before = api.get("/v1/topology")
        assert api.http.post("/v1/reload").json() == {"model": before["model"], "changed": False}
        points.write_text("\n".join([header, rows[0].replace(",MW,", ",volts,"), *rows[1:]]))
        refusal = api.http.post("/v1/reload")
        assert refusal.status_code == 409 and "line 2" in refusal.json()["detail"]
        points.write_text("\n".join([header, *reversed(rows[1:])]))
        assert api.http.post("/v1/reload").json()["changed"]
        silent = [s | {"time": "2026-01-05T08:00:08Z", "values": {}} for s in recorded.snapshots[3]]
        api.http.post("/v1/snapshots", json=silent)
        after = eventually(lambda: (view := api.get("/v1/topology"))["seq"] == 3 and view)
    assert after["model"] != before["model"] and after["status"] == "ok"
    assert after["open_branches"] == before["open_branches"] != []


def test_an_override_survives_a_kill_and_a_hangup_reloads(recorded, tmp_path):
    with serve(tmp_path, *recorded.model) as served:
        made = override(served, "disable_point", "S9.vm").json()
    with serve(tmp_path, *recorded.model) as served:
        assert served.http.get("/v1/overrides").json() == {"overrides": [made], "durable": True}
        served.process.send_signal(signal.SIGHUP)
        assert "unchanged" in json.dumps(eventually(lambda: served.events("reloaded")))
