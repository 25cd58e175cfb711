"""Load one real gateway on loopback with simulated stations. Exits with 1 if a target is missed.

iec104: 20,000 points a scan from 100 stations. c37118: 200 PMUs at 30 frames a second, each on its
own connection. Every value is read back from JetStream, and compared with what was sent.
"""

import asyncio
import multiprocessing
import os
import shutil
import subprocess
import sys
import tempfile
import time
from argparse import ArgumentParser
from collections import Counter
from contextlib import ExitStack
from pathlib import Path

import nats
import orjson

import stations
from gridtrim.schemas.times import parse_time
from gridtrim.service.app.demo.server import nats_server
from report import Report, table
from rig import HOST, SCAN_S, resident_mb, stop

WARMING_SCANS, GROWTH_MB = 5, 5


def _write_files(folder: Path, protocol: str, port: int) -> Path:
    rows = stations.rows(protocol)
    lines = [
        f"{kind}.{k},{rtu},{kind},1,,{unit},,{address}"
        for k, (rtu, kind, unit, address) in enumerate(rows)
    ]
    header = "point,rtu,kind,element,end,unit,sigma,address"
    (folder / "points.csv").write_text("\n".join([header, *lines]))
    keys = f'protocol = "{protocol}"\nhosts = "{HOST}:{port}"\n' + "idcode = 1\n" * (
        protocol != "iec104"
    )
    names = dict.fromkeys(address.partition("/")[0] for *_, address in rows)
    tables = "".join(f"[connections.{name}]\n{keys}" for name in names)
    (folder / "gateway.toml").write_text(f'grid = "load"\npoints = "points.csv"\n{tables}')
    return folder / "gateway.toml"


def _cpu_s(process: subprocess.Popen) -> float:
    user, system = Path(f"/proc/{process.pid}/stat").read_text().rpartition(")")[2].split()[11:13]
    return (int(user) + int(system)) / os.sysconf("SC_CLK_TCK")


async def _watch(url: str, gateway: subprocess.Popen, scans: int) -> tuple[int, list[float], float]:
    """The values that came right, the memory at each scan, and the share of a core."""
    right: Counter[float] = Counter()

    async def count(message) -> None:
        for snapshot in orjson.loads(message.data):
            end = -(-parse_time(snapshot["time"]) // SCAN_S) * SCAN_S
            number = stations.scan_number(end)
            sent = {"vm": number, "va": 0, "status": number % 2}
            values = snapshot["values"].items()
            right[end] += sum(value == sent[name.partition(".")[0]] for name, value in values)

    client = await nats.connect(url)
    stream = client.jetstream()
    await stream.add_stream(name="load", subjects=["gridtrim.load.scada.>"])
    await stream.subscribe("gridtrim.load.scada.>", cb=count, ordered_consumer=True)
    first = (time.time() // SCAN_S + WARMING_SCANS) * SCAN_S
    await asyncio.sleep(first - time.time())
    cpu_s, memory = _cpu_s(gateway), []
    for scan in range(1, scans + 1):
        await asyncio.sleep(first + scan * SCAN_S - time.time())
        memory.append(resident_mb(gateway))
    share = (_cpu_s(gateway) - cpu_s) / (time.time() - first)
    await client.close()
    return sum(right[first + scan * SCAN_S] for scan in range(scans)), memory, share


def _run(protocol: str, scans: int) -> tuple[int, list[float], float]:
    if not (program := shutil.which("nats-server")):
        raise SystemExit("there is no nats-server on the PATH; run `make tools`")
    context = multiprocessing.get_context("spawn")
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        url = stack.enter_context(
            nats_server(program, -1, "--jetstream", "--store_dir", str(folder))
        )
        field = context.Process(target=stations.serve, args=(protocol, ports := context.Queue()))
        field.start()
        stack.callback(field.kill)
        config = _write_files(folder, protocol, ports.get(timeout=60))
        words = ["gateway", config, "--nats", url, "--jetstream", "--port", "0"]
        command = [sys.executable, "-m", "gridtrim.service.cli", *words, "--log-level", "error"]
        stack.callback(stop, gateway := subprocess.Popen(command))
        return asyncio.run(_watch(url, gateway, scans))


def main() -> int:
    parser = ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=("iec104", "c37118"))
    parser.add_argument("--scans", type=int, default=150)
    options, report, rows = parser.parse_args(), Report(Path("out/gateway.png")), []
    for protocol in [options.only] if options.only else ("iec104", "c37118"):
        right, memory, share = _run(protocol, options.scans)
        points, growth = len(stations.rows(protocol)), memory[-1] - memory[len(memory) // 2]
        rows.append((protocol, points, right, 100 * share, memory[-1]))
        report.at_most(f"{protocol}: values lost or wrong", abs(points * options.scans - right), 0)
        report.at_most(f"{protocol}: growth over the second half, MB", growth, GROWTH_MB)
        report.axes.plot(memory, label=protocol)
    table(("protocol", "points a scan", "values right", "% of a core", "resident MB"), rows)
    report.axes.set(xlabel="scan", ylabel="resident MB", ylim=0)
    return report.finish()


if __name__ == "__main__":
    sys.exit(main())
