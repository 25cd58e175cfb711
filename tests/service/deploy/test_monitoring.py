"""A real Prometheus scrapes a real service, and tells a real Alertmanager."""

import json
from itertools import count

from gridtrim.schemas.times import format_time, parse_time
from service.deploy.stack import DEPLOY, alertmanager, prometheus
from service.support import eventually, serve

CLEAN, OVERWHELMED = 4, 5  # scans of the recording
DASHBOARD = json.loads((DEPLOY / "grafana/dashboards/gridtrim.json").read_text())


def query(server, expression):
    answer = server.get("/api/v1/query", params={"query": expression}).json()
    assert answer["status"] == "success", answer
    return [float(sample["value"][1]) for sample in answer["data"]["result"]]


def assert_every_panel_has_data(server, grid):
    for panel in DASHBOARD["panels"]:
        for target in panel["targets"]:
            expression = target["expr"].replace("$grid", grid).replace("$__rate_interval", "1m")
            assert query(server, expression), expression


def test_a_breakdown_pages_and_clears_and_the_dashboard_shows_it(recorded, tmp_path):
    start, seqs = parse_time(recorded.snapshots[0][0]["time"]), count(1)

    def send(scan):
        seq = next(seqs)
        stamp = {"time": format_time(start + 2 * (seq - 1))}
        snapshots = [snapshot | stamp for snapshot in recorded.snapshots[scan]]
        served.http.post("/v1/snapshots", json=snapshots).raise_for_status()
        status = served.result(seq)["status"]
        eventually(lambda: query(server, "gridtrim:frames") == [seq])
        return status

    def pages():
        wanted = {"filter": 'alertname="GridtrimBreakdown"', "receiver": "page"}
        return manager.get("/api/v2/alerts", params=wanted).json()

    with (
        serve(tmp_path, *recorded.model) as served,
        alertmanager(tmp_path) as manager,
        prometheus(tmp_path, recorded.case, served.http, manager) as server,
    ):
        eventually(lambda: query(server, "up") == [1])
        assert [send(scan) for scan in range(OVERWHELMED + 1)][-1] == "breakdown"

        # One bad frame, scraped again and again, is still one frame.
        seen = 'gridtrim:condition:frames{condition="breakdown"}'
        eventually(lambda: sum(query(server, f"count_over_time({seen}[1m])")) >= 4)
        assert query(server, seen) == [1] and not pages()

        assert [send(OVERWHELMED), send(OVERWHELMED)] == ["breakdown"] * 2
        (page,) = eventually(pages)
        assert page["labels"]["grid"] == recorded.case and "instance" not in page["labels"]
        assert_every_panel_has_data(server, recorded.case)

        assert send(CLEAN) != "breakdown"
        eventually(lambda: not pages())
        rules = server.get("/api/v1/rules").json()["data"]["groups"][0]["rules"]
        assert {rule["health"] for rule in rules} == {"ok"}
