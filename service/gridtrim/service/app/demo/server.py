"""A nats-server of our own, on a free loopback port."""

import json
import subprocess
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from gridtrim.schemas.errors import GridtrimError

START_S, POLL_S = 20.0, 0.02  # it takes some milliseconds, or seconds on a busy machine


@contextmanager
def nats_server(program: str, port: int = -1, *options: str) -> Iterator[str]:
    """Run a server, and yield its URL. The port -1 takes any free one."""
    with tempfile.TemporaryDirectory(prefix="gridtrim-") as folder:
        command = [program, "-a", "127.0.0.1", "-p", str(port), "--ports_file_dir", folder]
        process = subprocess.Popen([*command, *options], stderr=subprocess.DEVNULL)
        try:
            yield _url(process, Path(folder))
        finally:
            process.terminate()
            process.wait()


def _url(process: "subprocess.Popen[bytes]", folder: Path) -> str:
    deadline = time.monotonic() + START_S
    while process.poll() is None and time.monotonic() < deadline:
        for path in folder.glob("*.ports"):
            with suppress(ValueError):  # it is still being written
                return str(json.loads(path.read_text())["nats"][0])
        time.sleep(POLL_S)
    raise GridtrimError("nats-server did not start; try it by itself, or pass --in-process")
