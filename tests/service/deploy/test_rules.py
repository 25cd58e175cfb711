"""The alert rules, their runbook, and where Alertmanager sends them."""

import re

import pytest

from service.deploy.stack import ALERTMANAGER, DEPLOY, ROOT, alertmanager, output_of, read_yaml
from service.support import eventually

RULES = read_yaml(DEPLOY / "prometheus/alerts.yml")["groups"][0]["rules"]
ALERTS = {rule["alert"]: rule for rule in RULES if "alert" in rule}


@pytest.fixture
def exported(api):
    return {re.sub("_(bucket|count|sum)$", "", key.split()[0]) for key in api.metrics()}


def named_in(path, pattern=r"gridtrim_\w+"):
    return set(re.findall(pattern, (ROOT / path).read_text()))


@pytest.mark.parametrize(
    "words", ["check config prometheus.yml cluster.yml", "test rules alerts_test.yml"]
)
def test_promtool(words):
    output_of("promtool", *words.split(), cwd=DEPLOY / "prometheus")


def test_every_alert_fires_in_a_unit_test():
    assert named_in("deploy/prometheus/alerts_test.yml", r'alertname="(\w+)"') == set(ALERTS)


@pytest.mark.parametrize("path", ["deploy/prometheus/alerts.yml", "docs/runbook.md"])
def test_the_metrics_that_are_named_exist(exported, path):
    assert set() < named_in(path) <= exported


def test_the_manual_lists_every_metric(exported):
    assert named_in("docs/api.md") == exported


def test_every_alert_links_to_its_entry_in_the_runbook():
    entries = named_in("docs/runbook.md", r"## (Gridtrim\w+)\n\n\*\*(\w+)")
    assert entries == {(name, rule["labels"]["severity"].title()) for name, rule in ALERTS.items()}
    for name, rule in ALERTS.items():
        assert rule["annotations"]["runbook"] == f"docs/runbook.md#{name.lower()}"


def test_amtool():
    output_of("amtool", "check-config", ALERTMANAGER)


def test_a_cause_mutes_its_effects_in_its_own_grid(tmp_path):
    causes = {"down": "Down", "leaderless": "NoLeader", "stale": "EstimateStale"}
    effects = {"Breakdown", "EstimateStale", "ReplicaStale", "InstanceDown"}
    posted = [
        {"labels": {"alertname": name, "grid": grid} | ALERTS[name]["labels"]}
        for grid, cause in causes.items()
        for name in (f"Gridtrim{short}" for short in {cause, *effects})
    ]
    heard = {
        ("down", "GridtrimDown", "page"),
        ("leaderless", "GridtrimNoLeader", "page"),
        ("leaderless", "GridtrimInstanceDown", "ticket"),
        ("stale", "GridtrimEstimateStale", "page"),
        ("stale", "GridtrimInstanceDown", "ticket"),
    }
    with alertmanager(tmp_path) as manager:

        def unmuted():
            alerts = manager.get("/api/v2/alerts?inhibited=false").json()
            return {
                (a["labels"]["grid"], a["labels"]["alertname"], a["receivers"][0]["name"])
                for a in alerts
            }

        manager.post("/api/v2/alerts", json=posted).raise_for_status()
        eventually(lambda: unmuted() == heard)
