"""The alert rules, their runbook, and where Alertmanager sends them."""

import re

import pytest

from gridtrim.service.gateways.config import read_config
from gridtrim.service.gateways.gateway import Gateway
from gridtrim.service.gateways.metrics import gateway_metrics
from gridtrim.service.gateways.outbox import Outbox
from service.deploy.stack import ALERTMANAGER, DEPLOY, ROOT, alertmanager, output_of, read_yaml
from service.gateways.field import write_config
from service.support import eventually, metrics_of

RULES = read_yaml(DEPLOY / "prometheus/alerts.yml")["groups"][0]["rules"]
ALERTS = {rule["alert"]: rule for rule in RULES if "alert" in rule}


@pytest.fixture
def exported(api):
    return {re.sub("_(bucket|count|sum)$", "", key.split()[0]) for key in api.metrics()}


@pytest.fixture
def of_a_gateway(tmp_path):
    plan = read_config(write_config(tmp_path, "c37118", 1, idcode=1), needs_points=False)
    metrics = gateway_metrics("g", Gateway(plan, Outbox("g", 1, False), None))
    return {name for name in metrics_of(metrics.exposition().decode()) if "gateway" in name}


def named_in(path, pattern=r"gridtrim_\w+"):
    return set(re.findall(pattern, (ROOT / path).read_text()))


@pytest.mark.parametrize(
    "words", ["check config prometheus.yml cluster.yml iec104.yml", "test rules alerts_test.yml"]
)
def test_promtool(words):
    output_of("promtool", *words.split(), cwd=DEPLOY / "prometheus")


def test_every_alert_fires_in_a_unit_test():
    assert named_in("deploy/prometheus/alerts_test.yml", r'alertname="(\w+)"') == set(ALERTS)


@pytest.mark.parametrize("path", ["deploy/prometheus/alerts.yml", "docs/runbook.md"])
def test_the_metrics_that_are_named_exist(exported, of_a_gateway, path):
    assert set() < named_in(path) <= exported | of_a_gateway


def test_the_manual_lists_every_metric(exported, of_a_gateway):
    assert named_in("docs/gateways.md") == of_a_gateway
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
