"""A process that was stopped and continued serves nothing old as fresh."""

import signal
import sys
import time
from contextlib import contextmanager
from itertools import count
from types import SimpleNamespace

import pytest

from gridtrim.service.clock import uptime_s
from gridtrim.service.live.pauses import MAX_DRAIN_S, QUIET_TICKS, PauseWatch
from service.messaging.listening import listening
from service.support import eventually, serve

PAUSE_S = 3  # longer than one scan
ONE_SCAN = "--stale-scans", "1", "--recorded-feed"


@contextmanager
def paused(served):
    """The pause lasts `PAUSE_S` beyond the block."""
    served.process.send_signal(signal.SIGSTOP)
    yield
    time.sleep(PAUSE_S)
    served.process.send_signal(signal.SIGCONT)


def assert_stale(served, seq):
    def first_answer():
        view = served.http.get("/v1/state").json()
        # Until a replica has a result, it passes on the estimator's, which has another limit.
        return (view.get("seq"), view.get("stale_after_s")) == (seq, 2) and view

    view = eventually(first_answer)
    assert view["stale"] and view["age_s"] >= PAUSE_S
    assert served.http.get("/readyz").status_code == 503
    assert served.metrics()["gridtrim_frame_age_seconds"] >= PAUSE_S


def assert_recovers(served, fed, recorded):
    stamps = count(recorded.scans[-1].frame.time, 2)

    def is_ready():
        fed.http.post("/v1/snapshots", json=recorded.stamped(0, next(stamps)))
        time.sleep(0.2)
        return served.http.get("/readyz").status_code == 200

    eventually(is_ready)


def test_a_frame_that_is_solved_after_the_pause_and_a_result_from_before_it(recorded, tmp_path):
    with serve(tmp_path, *recorded.model, *ONE_SCAN, "--wait-s", "2") as served:
        served.http.post("/v1/snapshots", json=recorded.snapshots[0])  # a first frame waits
        with paused(served):
            pass
        assert_stale(served, 1)
        assert served.metrics()["gridtrim_last_estimate_timestamp_seconds"] <= time.time() - PAUSE_S
        assert served.events("paused")

        served.http.post("/v1/snapshots", json=recorded.snapshots[1])
        served.result(2)
        with paused(served):
            pass
        assert_stale(served, 2)
        assert_recovers(served, served, recorded)


def test_snapshots_that_queued_up_during_the_pause(recorded, nats_url, tmp_path):
    words = *recorded.model, *ONE_SCAN, "--nats", nats_url
    with listening(nats_url) as nats_client, serve(tmp_path, *words) as served:
        subject = f"gridtrim.{recorded.case}.scada.all"
        nats_client.publish(subject, recorded.snapshots[0])
        served.result(1)
        with paused(served):
            nats_client.publish(subject, *recorded.snapshots[1])
        assert_stale(served, 2)
        assert_recovers(served, served, recorded)


def test_a_result_that_reached_a_replica_during_its_pause(recorded, nats_url, tmp_path):
    words = "--nats", nats_url, "--grid", recorded.case
    (folder := tmp_path / "replica").mkdir()
    with (
        listening(nats_url) as nats_client,
        serve(tmp_path, *recorded.model, *words) as estimator,
        serve(folder, *words, *ONE_SCAN, command="replica") as replica,
    ):
        with paused(replica):
            estimator.http.post("/v1/snapshots", json=recorded.snapshots[0])
            eventually(lambda: nats_client.on(f"gridtrim.{recorded.case}.state"))
        assert_stale(replica, 1)
        assert_recovers(replica, estimator, recorded)


@pytest.fixture
def resumed():
    """A watch that last ran at 100 s, on a clock that now shows 160 s."""
    clock = SimpleNamespace(now=100.0)
    watch = PauseWatch(lambda: clock.now)
    assert (watch.arrival(), watch.made_at(99.0)) == (100, 100)
    clock.now = 160.0
    return watch, clock


def test_the_queue_has_been_read_once_the_input_is_quiet(resumed):
    watch, _ = resumed
    for ticks, arrival in ((0, 100), (QUIET_TICKS - 1, 100), (QUIET_TICKS, 160)):
        for _ in range(ticks):
            watch.tick()
        assert watch.arrival() == watch.made_at(arrival) == arrival
    assert watch.made_at(99.0) == 99


def test_a_feed_that_is_never_quiet_turns_fresh_too(resumed):
    watch, clock = resumed
    while clock.now <= 160 + MAX_DRAIN_S:
        assert watch.arrival() == 100
        clock.now += 0.25
    assert watch.arrival() == clock.now


@pytest.mark.skipif(sys.platform != "linux", reason="other systems have other clocks")
def test_the_clock_is_the_one_that_counts_a_suspend_of_the_machine(monkeypatch):
    monkeypatch.setattr(time, "clock_gettime", {time.CLOCK_BOOTTIME: 3600.0}.get)
    assert uptime_s() == 3600
