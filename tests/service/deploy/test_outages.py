"""Every alert rule, on a process that starts again after a short outage and after a long one.

The fault is there from the new process's first sample, and its counters begin at zero.
"""

import pytest
import yaml

from service.deploy.stack import DEPLOY, output_of
from service.deploy.test_rules import ALERTS

STEP_S, BEFORE, AFTER = 10, 30, 64  # and samples before and after the outage
NOW, START = (
    "now",
    "start",
)  # a series that follows the clock, and one that holds the restart's time
COUNTING = "0+5"
HEALTHY = {
    "up": 1, "active": 1, "frames_total": "1+5", "stale_after_seconds": 30, "rtus": 9,
    "live_rtus": 9, "last_estimate_timestamp_seconds": NOW, "frame_age_seconds": 1,
    "lag_seconds": 1, "max_lag_seconds": 30, "bus_configured": 1, "bus_connected": 1,
    "history_healthy": 1,
}  # fmt: skip
# By alert: the instance, and its series that differ from the healthy ones, or else from 0.
FAULTS = {
    "Breakdown": ("a", {"breakdown": 1}),
    "EstimateStale": ("a", {"last_estimate_timestamp_seconds": 0}),
    "FeedLate": ("a", {"lag_seconds": 900}),
    "Down": ("ab", {"up": 0}),
    "NoLeader": ("a", {"active": 0}),
    "TwoLeaders": ("b", {"active": 1}),
    "RtuFailed": ("a", {"failed_rtus": 1}),
    "RtuSilent": ("a", {"live_rtus": 8}),
    "WrongStatus": ("a", {"topology_errors": 1}),
    "ModelError": ("a", {"model_errors": 1}),
    "Unobservable": ("a", {"unobservable_buses": 1}),
    "ClockSkew": ("a", {"skewed_rtus": 1}),
    "SkippingFrames": ("a", {"skipped_frames_total": COUNTING}),
    "EstimatorErrors": ("a", {"estimator_errors_total": COUNTING}),
    "RejectingInput": ("a", {"rejected_total": COUNTING}),
    "SnapshotsLost": ("a", {"last_loss_timestamp_seconds": START}),
    "InstanceDown": ("b", {"up": 0}),
    "BusDisconnected": ("b", {"bus_connected": 0}),
    "ReplicaStale": ("r", {"frame_age_seconds": 900}),
    "ModelDiffers": ("b", {"model_differs": 1}),
    "ReloadRefused": ("a", {"last_refused_reload_timestamp_seconds": START}),
    "HistoryDegraded": ("a", {"history_healthy": 0}),
    "Overload": ("a", {"overloads": 1}),
    "VoltageViolation": ("a", {"voltage_violations": 1}),
    "GatewayDown": ("g", {"up": 0}),
    "GatewayLinkDown": ("g", {"gateway_links_up": 1}),
    "GatewayPointsUnheard": ("g", {"gateway_unheard_points": 1}),
    "GatewayBacklog": ("g", {"gateway_queue_age_seconds": 90}),
}


WAITS = {"GatewayPointsUnheard": AFTER}  # in samples; seven minutes do for the others


def samples(value, first, count):
    start_s = first * STEP_S
    return f"{({NOW: f'{start_s}+{STEP_S}', START: start_s}).get(value, value)}x{count}"


def series_of(instance, fault, gap):
    job = {"r": "gridtrim-replica", "g": "gridtrim-gateway"}.get(instance, "gridtrim")
    healthy = dict.fromkeys(fault, 0) | HEALTHY | {"active": int(instance == "a")}
    if instance == "r":
        healthy = {k: healthy[k] for k in ("up", "frame_age_seconds", "stale_after_seconds")}
    if instance == "g":
        healthy = dict.fromkeys(fault, 0) | {"up": 1, "gateway_links": 2, "gateway_links_up": 2}
    for name, value in healthy.items():
        outage = f"0x{gap - 1}" if name == "up" else f"stale _x{gap - 1}"
        after = samples(fault.get(name, value), BEFORE + gap, AFTER)
        yield {
            "series": f"{'gridtrim_' * (name != 'up')}{name}"
            f'{{grid="n", job="{job}", instance="{instance}"}}',
            "values": f"{samples(value, 0, BEFORE - 1)} {outage} {after}",
        }


def case(alert, gap):
    """With no alert, nothing is wrong after the outage, and nothing may fire."""
    instances, fault = FAULTS.get(alert, ("", {}))
    which = f', alertname="Gridtrim{alert}"' if alert else ""
    check = {
        "expr": f'count(ALERTS{{alertstate="firing"{which}}}) or vector(0)',
        "eval_time": f"{(BEFORE + gap + (WAITS.get(alert, 42) if alert else 1)) * STEP_S}s",
        "exp_samples": [{"labels": "{}", "value": int(bool(alert))}],
    }
    series = [
        s for each in "abrg" for s in series_of(each, fault if each in instances else {}, gap)
    ]
    return {"interval": f"{STEP_S}s", "input_series": series, "promql_expr_test": [check]}


@pytest.mark.parametrize("outage_s", [20, 3600])
def test_every_alert_fires_after_an_outage(tmp_path, outage_s):
    assert {f"Gridtrim{name}" for name in FAULTS} == set(ALERTS)
    tests = {
        "rule_files": [str(DEPLOY / "prometheus/alerts.yml")],
        "evaluation_interval": f"{STEP_S}s",
        "tests": [case(alert, outage_s // STEP_S) for alert in (None, *FAULTS)],
    }
    (file := tmp_path / "tests.yml").write_text(yaml.safe_dump(tests))
    output_of("promtool", "test", "rules", file)
