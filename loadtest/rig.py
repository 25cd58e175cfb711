"""A nats-server and a `gridtrim serve` of our own on loopback, and a cheap feed for them."""

import json
import re
import shutil
import socket
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from http.client import HTTPConnection
from pathlib import Path
from typing import NamedTuple
from urllib.parse import urlsplit

from gridtrim.engine.formats.points import write_points
from gridtrim.engine.simulation.simulator import START, Scan, Simulator
from gridtrim.schemas.times import format_time
from gridtrim.service.app.demo.server import nats_server
from gridtrim.service.messaging import subjects
from gridtrim.service.results.json_text import dumps

HOST, GRID, SCAN_S = "127.0.0.1", "load", 2.0
START_S, PATIENCE_S = 240.0, 20.0  # a start may have to compile
BLANK = "0000-00-00T00:00:00Z"


def prepared(simulator: Simulator, scan: Scan) -> bytes:
    """A scan in the wire format of NATS, one message per station, with blank stamps."""
    bodies = [(s["rtu"], dumps(s | {"time": BLANK})) for s in simulator.snapshots(scan)]
    return b"".join(
        b"PUB %b %d\r\n%b\r\n" % (subjects.scada(GRID, rtu).encode(), len(body), body)
        for rtu, body in bodies
    )


def wait_for(condition: Callable[[], object], seconds: float) -> object:
    deadline = time.monotonic() + seconds
    while not (found := condition()) and time.monotonic() < deadline:
        time.sleep(0.02)
    return found


class ServeProcess(NamedTuple):
    """A `gridtrim serve` process, and its HTTP port."""

    process: subprocess.Popen
    port: int


class Rig:
    """A raw NATS connection, the active estimator, and each frame's send and result times."""

    def __init__(
        self, nats_client: socket.socket, points_file: Path, start: Callable[[], ServeProcess]
    ) -> None:
        self._nats, self.points_file, self.start = nats_client, points_file, start
        self.sent: dict[bytes, float] = {}  # by stamp: when a frame's last snapshot left
        self.published: dict[bytes, float] = {}  # and when its result came over NATS
        self.snapshots, self._news = 0, threading.Condition()
        subject = subjects.estimate(GRID).encode()
        nats_client.sendall(b'CONNECT {"verbose":false}\r\nSUB %b 1\r\n' % subject)
        threading.Thread(target=self._listen, daemon=True).start()
        self.active = start()

    def _listen(self) -> None:
        with suppress(OSError), self._nats.makefile("rb") as lines:
            for line in lines:
                if found := re.search(rb'"time":"([^"]+)"', line):
                    with self._news:
                        self.published[found[1]] = time.monotonic()
                        self._news.notify_all()

    def send(self, frame: bytes, spread_s: float = 0.0) -> bytes:
        """Gives the frame's stamp. The PONG answers any PING since the last frame."""
        stamp = format_time(START + SCAN_S * len(self.sent)).encode()
        wire, pieces = frame.replace(BLANK.encode(), stamp) + b"PONG\r\n", 50 if spread_s else 1
        size = len(wire) // pieces + 1
        for offset in range(0, len(wire), size):
            if offset:
                time.sleep(spread_s / pieces)
            self._nats.sendall(wire[offset : offset + size])
        self.sent[stamp] = time.monotonic()
        self.snapshots += frame.count(BLANK.encode())
        return stamp

    def await_result(self, stamp: bytes) -> None:
        with self._news:
            if not self._news.wait_for(lambda: stamp in self.published, PATIENCE_S):
                raise SystemExit(f"the frame of {stamp.decode()} gave no result")

    def http(self) -> closing[HTTPConnection]:
        return closing(HTTPConnection(HOST, self.active.port, timeout=PATIENCE_S))

    def metric(self, name: str) -> float:
        """Summed over its labels."""
        with self.http() as http:
            http.request("GET", "/metrics")
            text = http.getresponse().read().decode()
        return sum(map(float, re.findall(rf"^gridtrim_{name}{{.*}} (\S+)$", text, re.MULTILINE)))

    def resident_mb(self) -> float:
        return resident_mb(self.active.process)


def resident_mb(process: subprocess.Popen) -> float:
    status = Path(f"/proc/{process.pid}/status").read_text()
    return int(re.search(r"VmRSS:\s*(\d+)", status)[1]) * 1024 / 1e6


def stop(process: subprocess.Popen) -> None:
    process.terminate()
    with suppress(subprocess.TimeoutExpired):
        process.wait(PATIENCE_S)
    process.kill()
    process.wait()


def _serve(stack: ExitStack, words: list[object]) -> ServeProcess:
    folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
    command, log = [sys.executable, "-m", "gridtrim.service.cli", "serve", *words], folder / "log"
    flags = ["--grid", GRID, "--host", HOST, "--port", "0", "--data", folder, "--recorded-feed"]
    service = subprocess.Popen(command + flags, stderr=stack.enter_context(log.open("w")))
    stack.callback(stop, service)

    def started() -> list[str]:
        return re.findall(r'^(.*"started".*)\n', log.read_text(), re.MULTILINE)

    wait_for(lambda: started() or service.poll() is not None, START_S)
    if not started():
        raise SystemExit(f"the service did not start:\n{log.read_text()}")
    return ServeProcess(service, urlsplit(json.loads(started()[0])["url"]).port)


@contextmanager
def running(case: str, simulator: Simulator, jetstream: bool, *flags: str) -> Iterator[Rig]:
    if not (program := shutil.which("nats-server")):
        raise SystemExit("there is no nats-server on the PATH; run `make tools`")
    with ExitStack() as stack:
        folder = stack.enter_context(tempfile.TemporaryDirectory())
        write_points(points := Path(folder, "points.csv"), simulator.network, simulator.points)
        url = stack.enter_context(nats_server(program, -1, "--jetstream", "--store_dir", folder))
        words = [case, "--points", points, "--nats", url, *["--jetstream"] * jetstream, *flags]
        nats_client = stack.enter_context(
            socket.create_connection((HOST, urlsplit(url).port), START_S)
        )
        nats_client.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        rig = Rig(nats_client, points, lambda: _serve(stack, words))
        wait_for(lambda: rig.metric("bus_connected") and rig.metric("active"), PATIENCE_S)
        yield rig
