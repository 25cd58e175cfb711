"""Frames on their scan while other clients misbehave, against the same frames in peace."""

import asyncio
import multiprocessing
import resource
import time
from argparse import Namespace
from collections import Counter
from contextlib import suppress
from functools import partial
from itertools import cycle
from pathlib import Path
from statistics import median

from gridtrim.schemas.points import MAX_POINTS
from report import Report, table
from rig import HOST, SCAN_S, Rig

FILES, STALLED, READERS = 1024, 1100, 32
SLOWDOWN, GROWTH_MB = 2, 300
POSTS = {"too many snapshots": 20 * 2**20, "a million empty snapshots": 10**6}
READS = (
    "/metrics",
    "/v1/points?limit=10000",
    "/v1/history/meters?limit=1000",
    "/v1/history/meters.csv",
    "/v1/history/events",
    "/v1/history/case",
)


async def _ask(port: int, line: str, body: bytes = b"") -> int:
    reader, writer = await asyncio.open_connection(HOST, port)
    head = f"{line} HTTP/1.1\r\nHost: {HOST}\r\nConnection: close\r\nContent-Length: {len(body)}"
    try:
        writer.write(head.encode() + b"\r\n\r\n" + body)
        status = int((await reader.readline())[9:12] or 0)
        while await reader.read(2**20):
            pass
    finally:
        writer.close()
    return status


async def _stall(port: int) -> int:
    reader, writer = await asyncio.open_connection(HOST, port)
    try:
        writer.write(b"GET /v1/est")
        await reader.read()
    finally:
        writer.close()
    return 0


def _disturb(name: str, port: int, seconds: float, answers: multiprocessing.Queue) -> None:
    """In a process of its own, so that it does not slow the clock that times the frames."""
    most = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))
    if name in POSTS:
        body = b"[%b{}]" % (b"{}," * POSTS[name])
        clients, once = 2, partial(_ask, port, "POST /v1/snapshots", body)
    elif name in READS:
        clients, once = READERS, partial(_ask, port, f"GET {name}")
    elif name == "too many points":
        clients, once = 1, partial(_ask, port, "POST /v1/reload")
    else:
        clients, once = STALLED * (name == "stalled connections"), partial(_stall, port)
    statuses = Counter()

    async def client() -> None:
        while True:
            status = 0
            with suppress(OSError):
                status = await once()
            statuses[status or "closed"] += 1
            await asyncio.sleep(0 if status == 200 else 0.2)

    async def main() -> None:
        with suppress(TimeoutError):
            await asyncio.wait_for(asyncio.gather(*(client() for _ in range(clients))), seconds)

    asyncio.run(main())
    answers.put(", ".join(f"{count:,} of {status}" for status, count in statuses.items()))


def _overfill(points: Path) -> None:
    header, row, _ = points.read_text().split("\n", 2)
    points.write_text(f"{header}\n" + f"{row}\n" * (MAX_POINTS + 1))


FILLING_FRAMES = 150  # the calm level includes the recent frames that the history keeps


def disturbed(rig: Rig, frames: list[bytes], _: int, options: Namespace, report: Report) -> None:
    resource.prlimit(rig.active.process.pid, resource.RLIMIT_NOFILE, (FILES, FILES))
    count, scans, rows = options.frames or 10, cycle(frames), []
    context = multiprocessing.get_context("spawn")
    _overfill(rig.points_file)
    for _ in range(FILLING_FRAMES):
        rig.await_result(rig.send(next(scans)))
    names = options.only or ("stalled connections", *POSTS, "too many points", *READS)
    for name in ("warming up", "nothing", *names):
        answers, stamps, memory = context.Queue(), [], []
        words = name, rig.active.port, (count + 1) * SCAN_S, answers
        (process := context.Process(target=_disturb, args=words, daemon=True)).start()
        start = time.monotonic()
        for number in range(1, count + 2):
            while time.monotonic() < start + number * SCAN_S:
                memory.append(rig.resident_mb())
                time.sleep(0.05)
            stamps += [rig.send(next(scans))] if number <= count else []
        said = answers.get()
        process.join()
        ms = [1e3 * (rig.published[s] - rig.sent[s]) for s in stamps if s in rig.published]
        rows.append((name, count - len(ms), median(ms), max(ms), max(memory), said))
    (_, _, calm_ms, _, calm_mb, _), *others = rows = rows[1:]
    table(("going on", "frames lost", "median ms", "most", "resident MB", "answers"), rows)
    for name, lost, ms, _, mb, _ in others:
        report.at_most(f"{name}: frames lost", lost, 0)
        report.at_most(f"{name}: median over the calm one", ms / calm_ms, SLOWDOWN)
        report.at_most(f"{name}: MB over the calm level", mb - calm_mb, GROWTH_MB)
    report.axes.barh([row[0] for row in rows], [row[2] for row in rows])
    report.axes.set_xlabel("median ms from the last snapshot to the result on NATS")
