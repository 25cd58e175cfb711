"""A station's process, a link to it that can be cut, and a gateway's files."""

import json
import socket
import subprocess
import sys
import threading
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from gridtrim.schemas.gateway import Connection
from gridtrim.service.gateways.addresses import MappedPoint
from gridtrim.service.gateways.batching import Batcher
from gridtrim.service.gateways.config import ConnectionPlan
from gridtrim.service.gateways.link import Link
from service.support import free_port, serve

HEADER = "point,rtu,kind,element,end,unit,sigma,address\n"


class Station:
    """One of `peers.py`, which can be killed and started again on its port."""

    def __init__(self, protocol, state, *more):
        self.port, self._lock = free_port(), threading.RLock()
        self._words = [Path(__file__).with_name("peers.py"), protocol, str(self.port), *more]
        self.start(state)

    def start(self, state):
        with self._lock:
            pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
            self._process = subprocess.Popen([sys.executable, *self._words], **pipes)
            self.update(state)

    def update(self, state):
        with self._lock:
            if self._process.returncode is None:
                print(json.dumps({"invalid": []} | state), file=self._process.stdin, flush=True)
                assert self._process.stdout.readline() == "\n"

    def close(self):
        with self._lock, self._process:
            self._process.kill()


class Cable:
    """Passes TCP on, and keeps what the gateway sends. While cut it passes and closes nothing."""

    def __init__(self, port):
        self.is_cut, self.sent = False, []
        self._listener, self._sockets = socket.create_server(("127.0.0.1", 0)), ExitStack()
        self.port = self._listener.getsockname()[1]
        threading.Thread(target=self._accept, args=[port], daemon=True).start()

    def _accept(self, port):
        with suppress(OSError):
            while True:
                near = self._sockets.enter_context(self._listener.accept()[0])
                if self.is_cut:
                    continue
                try:
                    far = self._sockets.enter_context(socket.create_connection(("127.0.0.1", port)))
                except OSError:
                    near.close()
                    continue
                self.sent.append(bytearray())
                for ends in (near, far, self.sent[-1]), (far, near, None):
                    threading.Thread(target=self._pass, args=ends, daemon=True).start()

    def _pass(self, source, target, kept):
        with suppress(OSError):
            while data := source.recv(65536):
                if kept is not None:
                    kept += data
                if not self.is_cut:
                    target.sendall(data)
        with suppress(OSError):
            target.shutdown(socket.SHUT_RDWR)

    def close(self):
        self._listener.shutdown(socket.SHUT_RDWR)
        self._listener.close()
        self._sockets.close()


def write_config(folder, protocol, *ports, rows=None, top="", **keys):
    """A gateway with the one connection `north`. `rows` are those of its points file."""
    if rows is not None:
        (folder / "points.csv").write_text(HEADER + "".join(f"{row}\n" for row in rows))
    keys = {"protocol": protocol, "timeout_s": 2} | keys
    keys |= {"hosts": [f"127.0.0.1:{port}" for port in ports]} if ports else {}
    lines = ['grid = "g"', "scan_s = 0.5", top]
    lines += ['points = "points.csv"'] * (folder / "points.csv").exists()
    lines += ["[connections.north]", *(f"{key} = {json.dumps(v)}" for key, v in keys.items())]
    (folder / "gateway.toml").write_text("\n".join(lines))
    return folder / "gateway.toml"


@contextmanager
def gateway(config, *words):
    (folder := config.parent / "gateway").mkdir(exist_ok=True)
    with serve(folder, str(config), *map(str, words), command="gateway") as process:
        yield process


def recorded_values(path, point):
    lines = path.read_text().split("\n")[:-1] if path.exists() else []
    return [each["values"][point] for each in map(json.loads, lines) if point in each["values"]]


def link_of(*addresses, scan_s=2.0):
    """A link and its batcher. Each address is a point of RTU A, and one that starts cb a status."""
    points = {each: MappedPoint(each, "A", each.startswith("cb")) for each in addresses}
    plan, batcher = (
        ConnectionPlan("north", Connection(protocol="x"), None, points=points),
        Batcher(),
    )
    return Link(plan, scan_s, batcher), batcher
