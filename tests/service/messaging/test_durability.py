"""Real processes die, and nothing that was acknowledged is lost."""

import json
import shutil
import signal
import time
from contextlib import ExitStack, suppress

import pytest

from gridtrim.schemas.times import format_time, parse_time
from gridtrim.service.messaging.connection import NATS_ERRORS
from gridtrim.service.messaging.durable_intake import IN_ORDER_MESSAGES
from service.messaging.listening import listening
from service.messaging.nodes import nodes
from service.support import comparable, eventually, serve

GRID, SCAN_S, START = "case_ieee30", 0.25, 1_767_600_000
SUBJECT, SWITCHING = f"gridtrim.{GRID}", 3
OVERRIDE = {"action": "disable_point", "target": "S9.vm", "reason": "drifts", "expires_in_s": 600}


class Deployment:
    """NATS, its estimators, and a field that reports each change once and never repeats it."""

    def __init__(self, stack, folder, recorded, count=1):
        self._stack, self._folder, self._recorded = stack, folder, recorded
        self.nodes = stack.enter_context(nodes(folder, count))
        self.nats_client = stack.enter_context(listening([node.url for node in self.nodes]))
        self.nats_client.hear_only(f"{SUBJECT}.estimate")
        self._flags = ["--nats", ",".join(n.url for n in self.nodes), "--scan-s", str(SCAN_S)]
        self._context, self._started = self.nats_client.client.jetstream(timeout=1), 0
        self.scans, self.acknowledged = 0, {}
        self._analogs = [n for n in recorded.points.name if "status" not in n and n != "S9.vm"]

    def _serve(self, *words, command="serve"):
        folder, self._started = self.next_data_folder(), self._started + 1
        words = (*words, "--data", str(folder)) if command == "serve" else words
        words += "--stale-scans", "40"
        return self._stack.enter_context(serve(folder, *words, *self._flags, command=command))

    def next_data_folder(self):
        (folder := self._folder / f"process{self._started + 1}").mkdir(exist_ok=True)
        return folder

    def estimator(self, points=None):
        model = self._recorded.case, "--points", str(points or self._recorded.points_file)
        copies = "--bus-replicas", str(len(self.nodes))
        return self._serve(*model, "--jetstream", *copies, "--max-age-s", "1e6")

    def replica(self):
        return self._serve("--grid", GRID, command="replica")

    def snapshots(self, values):
        self.scans += 1
        stamp, rtus = format_time(START + self.scans * SCAN_S), self._recorded.points.rtu_names
        self.acknowledged |= values
        return [
            {"rtu": rtu, "time": stamp, "values": values if rtu == rtus[0] else {}} for rtu in rtus
        ]

    def report(self, values):
        payload = json.dumps(self.snapshots(values)).encode()

        def is_stored():
            with suppress(*NATS_ERRORS):
                return self.nats_client.call(self._context.publish(f"{SUBJECT}.scada.all", payload))

        eventually(is_stored)

    def change_to(self, number):
        scan = self._recorded.scans[number].frame.values.tolist()
        values = dict(zip(self._recorded.points.name, scan, strict=True))
        self.report({k: v for k, v in values.items() if v == v and self.acknowledged.get(k) != v})

    def run_until(self, condition):
        """Each scan nudges another meter, so one that is lost shows in the end."""

        def scan():
            name = self._analogs[self.scans % len(self._analogs)]
            self.report({name: self.acknowledged[name] + 1e-6})
            time.sleep(SCAN_S)
            return condition()

        eventually(scan)

    def results(self):
        return self.nats_client.on(f"{SUBJECT}.estimate")

    def assert_whole(self, served, but=()):
        """It holds all that was acknowledged, and every result came once, in order."""
        begun = START + self.scans * SCAN_S

        def is_current():
            view = served.http.get("/v1/warnings").json()
            codes = [warning["code"] for warning in view.get("warnings", [])]
            return (
                "time" in view and parse_time(view["time"]) > begun and "catching_up" not in codes
            )

        self.run_until(is_current)
        now = format_time(START + self.scans * SCAN_S)
        view = eventually(
            lambda: (v := served.http.get("/v1/points").json()).get("time") == now and v
        )
        held = {row["point"]: row["measured"] for row in view["points"]}
        assert held == self.acknowledged | dict.fromkeys(but)
        ordered = sorted(self.results(), key=lambda result: (result["epoch"], result["seq"]))
        times = [parse_time(result["time"]) for result in ordered]
        assert times == sorted(set(times))
        assert len({(result["epoch"], result["seq"]) for result in ordered}) == len(ordered)


@pytest.fixture
def deployment(recorded, tmp_path, request):
    with ExitStack() as stack:
        yield Deployment(stack, tmp_path, recorded, getattr(request, "param", 1))


def role(served):
    return served.http.get("/healthz").json()["role"]


def begun(deployment):
    served = deployment.estimator()
    deployment.change_to(0)
    deployment.run_until(deployment.results)
    return served


def test_a_service_is_killed_and_resumes_from_the_stream_or_its_checkpoint(deployment):
    served = begun(deployment)
    assert served.http.post("/v1/overrides", json=OVERRIDE).status_code == 201
    served.stop(signal.SIGKILL)
    deployment.change_to(SWITCHING)
    served = deployment.estimator()
    deployment.assert_whole(served, but=["S9.vm"])
    assert served.http.get("/v1/topology").json()["open_branches"]

    assert served.stop() == 0
    deployment.nats_client.call(
        deployment.nats_client.client.jetstream().purge_stream(f"GRIDTRIM_{GRID}")
    )
    served = deployment.estimator()
    deployment.assert_whole(served, but=["S9.vm"])
    assert served.events("resumed") and not served.events("intake_gap")
    assert len({result["epoch"] for result in deployment.results()}) == 3


def test_catching_up_does_not_hold_back_the_present(deployment):
    assert begun(deployment).stop() == 0
    deployment.change_to(SWITCHING)
    idle = json.dumps(deployment.snapshots({})[1]).encode()

    async def flood():
        for _ in range(4 * IN_ORDER_MESSAGES):
            await deployment.nats_client.client.publish(f"{SUBJECT}.scada.x", idle)

    deployment.nats_client.call(flood())
    deployment.report({})
    served = deployment.estimator()
    deployment.assert_whole(served)
    assert served.events("caught_up") and served.metrics()["gridtrim_snapshots_total"] < 30_000
    assert any(w["code"] == "catching_up" for r in deployment.results() for w in r["warnings"])


def test_a_standby_takes_over_and_a_deposed_one_stays_silent(deployment, recorded, tmp_path):
    points = shutil.copy(recorded.points_file, tmp_path / "points.csv")
    active = deployment.estimator(points)
    deployment.change_to(0)
    eventually(lambda: role(active) == "active")
    standby, replica = deployment.estimator(points), deployment.replica()
    assert (role(standby), role(replica)) == ("standby", "replica")
    assert replica.http.post("/v1/overrides", json=OVERRIDE).status_code == 201
    points.write_text(points.read_text().replace("0.004", "0.005"))
    model = standby.http.post("/v1/reload").json()["model"]
    deployment.run_until(lambda: standby.events("reloaded") and standby.events("override"))
    deployment.assert_whole(replica, but=["S9.vm"])
    results = [each.http.get("/v1/estimate").json() for each in (active, standby, replica)]
    eventually(lambda: replica.http.get("/v1/estimate").json() == results[0])

    active.process.send_signal(signal.SIGSTOP)
    deployment.change_to(SWITCHING)
    deployment.run_until(lambda: role(standby) == "active")
    active.process.send_signal(signal.SIGCONT)
    deployment.assert_whole(active, but=["S9.vm"])
    assert role(active) == "standby" and deployment.results()[-1]["model"] == model
    epochs = [result["epoch"] for result in deployment.results()]
    assert epochs == sorted(epochs) and len(set(epochs)) == 2

    standby.stop(signal.SIGKILL)
    deployment.change_to(0)
    deployment.assert_whole(replica, but=["S9.vm"])
    active.stop(signal.SIGKILL)
    assert replica.http.get("/v1/points").status_code == 503
    assert comparable(replica.http.get("/v1/estimate").json())["model"] == model


def test_nats_restarts_with_its_store_and_without(deployment):
    served, [node] = begun(deployment), deployment.nodes
    posted = deployment.snapshots({"S2.vm": deployment.acknowledged["S2.vm"] + 1e-4})
    assert served.http.post("/v1/snapshots", json=posted).json()["accepted"] == len(posted)
    node.kill()
    eventually(lambda: served.http.get("/healthz").json()["bus"] == "disconnected")
    assert served.http.post("/v1/snapshots", json=posted).status_code == 503
    node.start()
    deployment.change_to(SWITCHING)
    deployment.assert_whole(served)
    node.kill()
    shutil.rmtree(node.store)
    node.start()
    deployment.change_to(0)
    deployment.assert_whole(served)


@pytest.mark.parametrize("refill", [0, 40], ids=["shorter", "refilled"])
@pytest.mark.parametrize("restarts", [True, False], ids=["checkpoint", "running"])
def test_the_stream_loses_its_tail(deployment, tmp_path, restarts, refill):
    """With a refill, new messages have taken the lost positions by the time the service looks."""
    served, [node] = begun(deployment), deployment.nodes
    (stream,) = node.store.glob(f"**/streams/GRIDTRIM_{GRID}")
    node.kill()
    shutil.copytree(stream, tmp_path / "synced")
    kept = deployment.scans
    node.start()
    for _ in range(10):
        deployment.report({})
    deployment.assert_whole(served)
    served.stop() if restarts else served.process.send_signal(signal.SIGSTOP)
    node.kill()
    shutil.rmtree(stream)
    shutil.copytree(tmp_path / "synced", stream)
    node.start()
    lost = deployment.scans - kept
    deployment.change_to(SWITCHING)
    for _ in range(refill and lost + refill):
        deployment.report({})
    if restarts:
        served = deployment.estimator()
    served.process.send_signal(signal.SIGCONT)
    (event,) = eventually(lambda: served.events("stream_truncated"))
    assert f"after {kept};" in event["message"]
    deployment.assert_whole(served)


def test_a_checkpoint_fits_the_servers_payload_limit(deployment):
    served, [node] = begun(deployment), deployment.nodes
    node.configure(max_payload=1024)
    node.kill()
    node.start()
    eventually(lambda: len(served.events("bus_connected")) == 2)
    eventually(lambda: role(served) == "active")
    assert served.http.post("/v1/snapshots", json=deployment.snapshots({})).status_code == 202
    stamp = START + deployment.scans * SCAN_S
    eventually(lambda: parse_time(served.http.get("/v1/warnings").json()["time"]) == stamp)
    assert served.stop() == 0
    client = deployment.nats_client
    objects = client.call(client.client.jetstream().object_store(f"gridtrim_{GRID}"))
    assert client.call(objects.get_info("intake")).chunks > 1
    served = deployment.estimator()
    eventually(lambda: served.events("resumed"))


def test_a_damaged_overrides_file_is_replaced_by_jetstreams_copy(deployment):
    first = deployment.next_data_folder()
    served = begun(deployment)
    assert served.http.post("/v1/overrides", json=OVERRIDE).status_code == 201
    assert served.stop() == 0
    whole, folder = (first / "overrides.json").read_text(), deployment.next_data_folder()
    (folder / "overrides.json").write_text(whole[:50])
    served = deployment.estimator()
    deployment.assert_whole(served, but=["S9.vm"])
    assert served.events("overrides_damaged") and (folder / "overrides.json").read_text() == whole
    assert (folder / "overrides.damaged").read_text() == whole[:50]


@pytest.mark.parametrize("deployment", [3], indirect=True)
def test_one_of_three_nats_servers_is_killed(deployment):
    served = begun(deployment)
    stream = deployment.nats_client.call(
        deployment.nats_client.client.jetstream().stream_info(f"GRIDTRIM_{GRID}")
    )
    deployment.nodes[int(stream.cluster.leader.removeprefix("node"))].kill()
    deployment.change_to(SWITCHING)
    deployment.assert_whole(served)
