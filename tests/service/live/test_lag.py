"""How far the readings are behind the clock, on a real estimator and its replica."""

import math
import time
from contextlib import ExitStack

import pytest

from gridtrim.schemas.settings import MonitoringSettings
from gridtrim.schemas.times import parse_time
from service.support import serve


@pytest.fixture
def start(recorded, nats_url, tmp_path):
    def both(*words):
        words = *words, "--nats", nats_url, "--grid", recorded.case, "--stale-scans", "1000"
        (folder := tmp_path / "replica").mkdir()
        estimator = stack.enter_context(serve(tmp_path, *recorded.model, *words))
        return estimator, stack.enter_context(serve(folder, *words, command="replica"))

    with ExitStack() as stack:
        yield both


def test_a_late_feed_lags_and_is_still_fresh_and_ready(recorded, start):
    servers = start("--max-lag-s", "600")
    assert all(math.isnan(served.metrics()["gridtrim_lag_seconds"]) for served in servers)
    for seq, delay in enumerate((22 * 60, 0), 1):
        servers[0].http.post("/v1/snapshots", json=recorded.stamped(0, time.time() - delay))
        for served in servers:
            stamp, before = parse_time(served.result(seq)["time"]), time.time()
            state, ready = served.http.get("/v1/state"), served.http.get("/readyz")
            kept = served.http.get("/v1/state", headers={"If-None-Match": state.headers["etag"]})
            points, metrics = served.http.get("/v1/points"), served.metrics()
            lags = [answer.json()["lag_s"] for answer in (state, ready, points)]
            lags += float(kept.headers["gridtrim-lag-s"]), metrics["gridtrim_lag_seconds"]
            assert all(before - 0.001 <= stamp + lag <= time.time() for lag in lags)
            assert (state.json()["lagging"], state.json()["stale"]) == (delay > 0, False)
            assert (ready.status_code, kept.status_code) == (200, 304)
            assert metrics["gridtrim_max_lag_seconds"] == 600


def test_a_recording_has_no_lag(recorded, start, monkeypatch):
    monkeypatch.setenv("GRIDTRIM_RECORDED_FEED", "true")
    servers = start()
    servers[0].http.post("/v1/snapshots", json=recorded.stamped(0, time.time() - 86_400))
    for served in servers:
        served.result(1)
        state = served.http.get("/v1/state")
        assert (state.json()["lag_s"], state.json()["lagging"]) == (None, False)
        assert served.http.get("/readyz").json()["lag_s"] is None
        assert "gridtrim-lag-s" not in state.headers
        assert math.isnan(served.metrics()["gridtrim_lag_seconds"])


def test_the_default_limit_allows_for_a_slow_scan():
    assert [MonitoringSettings().max_lag(scan_s) for scan_s in (2, 60)] == [30, 300]
