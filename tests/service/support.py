"""Simulated recordings, and the real processes that the tests talk to."""

import json
import shutil
import signal
import socket
import subprocess
import sys
import time
from contextlib import closing, contextmanager

import httpx
from prometheus_client.parser import text_string_to_metric_families

from gridtrim.engine.formats.networks import load_network
from gridtrim.engine.formats.points import write_points
from gridtrim.engine.simulation.simulator import SCAN_S, Simulator
from gridtrim.schemas.times import format_time

GRIDTRIM = [sys.executable, "-m", "gridtrim.service.cli"]
PATIENCE_S = 120  # only a failing test waits this long


def tool(name):
    path = shutil.which(name)
    assert path, f"{name} is not on the PATH: make test installs it"
    return path


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return listener.getsockname()[1]


def eventually(condition):
    deadline = time.monotonic() + PATIENCE_S
    while not (value := condition()):
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.02)
    return value


def comparable(result):
    return {key: value for key, value in result.items() if key not in ("epoch", "timing_ms")}


def metrics_of(text):
    """By name, followed by the values of any labels but `grid`."""
    return {
        " ".join([s.name, *(v for k, v in s.labels.items() if k != "grid")]): s.value
        for family in text_string_to_metric_families(text)
        for s in family.samples
    }


class Recorded:
    """One scan for each fault, in memory and in files."""

    def __init__(self, folder, case, faults, seed):
        self.case, self.network = case, load_network(case)
        simulator, self.scans = Simulator(self.network, seed=seed), []
        for fault in faults:
            simulator.plant(fault)
            self.scans.append(simulator.scan())
        self.points, self.snapshots = simulator.points, list(map(simulator.snapshots, self.scans))
        self.points_file, self.file = folder / "points.csv", folder / "snapshots.jsonl"
        write_points(self.points_file, self.network, self.points)
        self.file.write_text("".join(json.dumps(s) + "\n" for scan in self.snapshots for s in scan))
        self.model = [case, "--points", str(self.points_file)]
        self.replay = ["estimate", *self.model, "--snapshots", str(self.file)]

    def stamped(self, number, time):
        """A scan's snapshots, at the frame's time that is last before this one."""
        stamp = {"time": format_time(time // SCAN_S * SCAN_S)}
        return [snapshot | stamp for snapshot in self.snapshots[number]]

    def bad(self, number):
        """The points whose planted error is beyond any doubt."""
        scan = self.scans[number]
        plain = abs(scan.frame.values - scan.exact) > 10 * self.points.sigma
        return {self.points.name[row] for row in plain.nonzero()[0]}


class ServerProcess:
    """A running `gridtrim serve` or `replica`, with its log and an HTTP client."""

    def __init__(self, process, log_file):
        self.process, self.log_file = process, log_file
        started = eventually(lambda: self.events("started") or process.poll() is not None)
        assert process.poll() is None, log_file.read_text()
        self.http = httpx.Client(base_url=started[0]["url"], timeout=PATIENCE_S, trust_env=False)

    def events(self, name):
        lines = self.log_file.read_text().split("\n")[:-1]
        return [entry for entry in map(json.loads, lines) if entry["event"] == name]

    def metrics(self):
        return metrics_of(self.http.get("/metrics").text)

    def result(self, seq):
        eventually(lambda: self.http.get("/v1/warnings").json().get("seq") == seq)
        return self.http.get("/v1/estimate").json()

    def stop(self, how=signal.SIGTERM):
        self.process.send_signal(how)
        return self.process.wait(PATIENCE_S)


@contextmanager
def serve(folder, *words, command="serve"):
    """`gridtrim serve`, in a process of its own."""
    log_file = folder / "serve.log"
    with log_file.open("w") as log:
        process = subprocess.Popen([*GRIDTRIM, command, *words, "--port", "0"], stderr=log)
    try:
        served = ServerProcess(process, log_file)
        with closing(served.http):
            yield served
    finally:
        process.kill()
        process.wait()
