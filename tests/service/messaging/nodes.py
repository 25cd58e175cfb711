"""nats-servers with JetStream, which a test may kill and start again."""

import json
import socket
import subprocess
from contextlib import contextmanager, suppress

from service.support import eventually, free_port, tool


class Node:
    """One nats-server, with its configuration and its store."""

    def __init__(self, folder, name, **config):
        self.port, self._file = free_port(), folder / f"{name}.conf"
        self.url, self.store = f"nats://127.0.0.1:{self.port}", folder / name
        self.configure(**config)
        self.start()

    def configure(self, **config):
        own = {"server_name": self.store.name, "listen": f"127.0.0.1:{self.port}"}
        own["jetstream"] = {"store_dir": str(self.store), "max_file_store": 2**33}
        self._file.write_text(json.dumps({k: v for k, v in (own | config).items() if v}, indent=1))

    def start(self):
        command = [tool("nats-server"), "-c", self._file, "-l", self._file.with_suffix(".log")]
        self._process = subprocess.Popen(command)
        eventually(self._listens)

    def _listens(self):
        assert self._process.poll() is None
        with suppress(OSError), socket.create_connection(("127.0.0.1", self.port)):
            return True

    def kill(self):
        self._process.kill()
        self._process.wait()


@contextmanager
def nodes(folder, count=1, **config):
    routes, started = [f"127.0.0.1:{free_port()}" for _ in range(count)], []
    try:
        for k, route in enumerate(routes):
            cluster = {"name": "c", "listen": route, "routes": [f"nats://{r}" for r in routes]}
            started.append(Node(folder, f"node{k}", cluster=count > 1 and cluster, **config))
        yield started
    finally:
        for node in started:
            node.kill()
