"""Install gridtrim in a new environment, serve a simulated grid, and ask for what users ask for.

It uses the Python that runs it, with the newest libraries, or with --lowest the oldest that
pyproject.toml allows. The log must be JSON, with nothing in it from a library.
"""

import json
import re
import subprocess
import sys
import tempfile
import time
import tomllib
import venv
from pathlib import Path
from urllib.error import HTTPError
from urllib.request import ProxyHandler, build_opener

ROOT = Path(__file__).parents[1]
ROUTES = "healthz metrics docs openapi.json v1/points v1/overview v1/history/meters v1/history/case"
ROUTES += " v1/history/states.csv"
# With no extra installed, so with neither pandas nor pyarrow.
FROM_PYTHON = """import gridtrim
first, *rest = gridtrim.estimate("example", "points.csv", "snapshots.jsonl")
assert gridtrim.__version__ and first.status == "ok" and first.buses and len(rest) == 2"""
PATIENCE_S = 600  # the first start compiles
fetch = build_opener(ProxyHandler({})).open


def lowest_versions() -> list[str]:
    required = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    return [re.sub(r">=([\d.]+)[^;]*", r"==\1", each) for each in required]


def entries(log: Path) -> list[dict]:
    return [json.loads(line) for line in log.read_text().split("\n")[:-1]]


def wait_for(event: str, log: Path, service: subprocess.Popen) -> dict:
    deadline = time.monotonic() + PATIENCE_S
    while service.poll() is None and time.monotonic() < deadline:
        if found := [entry for entry in entries(log) if entry["event"] == event]:
            return found[0]
        time.sleep(0.2)
    raise SystemExit(f"the log has no {event!r}:\n{log.read_text()}")


def smoke(folder: Path, pins: list[str]) -> None:
    venv.create(folder / "venv", with_pip=True)
    pip, gridtrim, log = folder / "venv/bin/pip", folder / "venv/bin/gridtrim", folder / "log"
    options = "--quiet", "--disable-pip-version-check", "--no-compile"
    subprocess.run([pip, "install", *options, ROOT, *pins], check=True)
    subprocess.run([gridtrim, "simulate", "example", "--out", folder, "--frames", "3"], check=True)
    subprocess.run([folder / "venv/bin/python", "-c", FROM_PYTHON], check=True, cwd=folder)
    words = "example", "--points", folder / "points.csv", "--data", folder / "data", "--port", "0"
    with log.open("w") as errors:
        service = subprocess.Popen([gridtrim, "serve", *words, "--recorded-feed"], stderr=errors)
    try:
        url = wait_for("started", log, service)["url"]
        snapshots = ",".join((folder / "snapshots.jsonl").read_text().splitlines())
        fetch(f"{url}/v1/snapshots", f"[{snapshots}]".encode()).close()
        status = wait_for("frame", log, service)["status"]
        for route in ROUTES.split():
            fetch(f"{url}/{route}").close()
    except HTTPError as error:
        raise SystemExit(f"{error.url}: {error.read().decode()}\n{log.read_text()}") from None
    finally:
        service.terminate()
        service.wait()
    events = {entry["event"] for entry in entries(log)}
    if (
        status != "ok"
        or service.returncode
        or events - {"compiling", "started", "frame", "stopped"}
    ):
        raise SystemExit(log.read_text())


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        smoke(Path(scratch), lowest_versions() if "--lowest" in sys.argv else [])
    print(f"gridtrim serves on Python {sys.version.split()[0]}")
