"""Load the real service on loopback with simulated readings. Exits with 1 if a target is missed.

latency: a 2 s scan, with dashboards. rate: the most messages a second. soak: memory on a real feed.
failover: from the death of the active estimator to its standby's first result. page: one
dashboard in a real browser. disturbed: latency and memory while other clients misbehave.
"""

import math
import sys
import threading
import time
import zlib
from argparse import ArgumentParser, Namespace
from collections import deque
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from http.client import HTTPConnection
from itertools import cycle, islice
from pathlib import Path

import numpy as np

from disturbances import disturbed
from gridtrim.engine.formats.networks import load_network
from gridtrim.engine.simulation.simulator import Scan, Simulator
from page import page
from report import Report, table
from rig import PATIENCE_S, SCAN_S, Rig, prepared, running, wait_for

LATENCY_MS, TAKEOVER_SCANS = 500, 3
FIRST_RATE, STEP_S, STEPS, SEARCH_S = 10_000.0, 3.0, 7, 22.0
SLIP_S = 0.15  # results that fall this much further behind in a step are not keeping up
GROWTH_MB, SOAK_S = 5, 600  # that growth is 1 kB a frame over half of 10,000 frames
CLEAN_SCANS, SOAK_SCANS = 8, 1000  # prepared beforehand, and played in a loop with new stamps
SOAK_FAULTS = (
    "gross", "switching", "rtu_zero", "heavy", "conforming", "switching", "load_trip", "leverage",
    "rtu_frozen", "switching", "reversed", "rtu_scaled", "false_open", "drift", "switching",
    "wrong_unit", "rtu_reversed", "missing_load", "switching", "gross",
)  # fmt: skip
CLEAN_RUN, FAULTY_RUN = 40, 10
IN_FLIGHT = 4  # frames of a soak: enough that the service never waits, too few for it to skip


def _faulty_scans(simulator: Simulator) -> Iterator[Scan]:
    """They are played in a loop, so the first sends every point."""
    for fault in SOAK_FAULTS:
        for name, frames in ("clean", CLEAN_RUN), (fault, FAULTY_RUN):
            simulator.plant(name)
            yield from (simulator.scan() for _ in range(frames))


def _sleep_until(moment: float) -> None:
    time.sleep(max(moment - time.monotonic(), 0))


def _poll(http: HTTPConnection, tag: str) -> tuple[str, bytes]:
    """As a browser would. The body is empty if the tag still holds."""
    http.request("GET", "/v1/estimate", headers={"Accept-Encoding": "gzip", "If-None-Match": tag})
    response = http.getresponse()
    body = response.read()
    if response.status not in (200, 304):
        raise SystemExit(f"/v1/estimate answered {response.status}")
    return response.headers["ETag"], body


def _dashboard(rig: Rig, first: float, polls: int) -> list[tuple[float, int]]:
    tag, answers = '""', []
    with rig.http() as http:
        for second in range(polls):
            _sleep_until(first + second)
            start = time.monotonic()
            tag, body = _poll(http, tag)
            answers.append((1e3 * (time.monotonic() - start), len(body)))
    return answers


def _probe(rig: Rig, stamp: bytes) -> float:
    """Milliseconds from a frame's last snapshot until its result, or a later one, has been read.

    It asks when NATS has announced the result: polling fast would be most of the load.
    """
    with rig.http() as http:
        rig.await_result(stamp)
        start = zlib.decompressobj(16 + zlib.MAX_WBITS).decompress(_poll(http, '""')[1], 500)
    if start.partition(b'"time":"')[2] < stamp:
        raise SystemExit(f"the result of {stamp.decode()} is on NATS, but not on REST")
    return 1e3 * (time.monotonic() - rig.sent[stamp])


def _losses(rig: Rig, report: Report) -> None:
    dropped = rig.snapshots - rig.metric("snapshots_total")
    report.at_most("snapshots dropped", int(dropped), 0)
    report.at_most("snapshots late", int(rig.metric("late_snapshots_total")), 0)
    report.at_most("frames skipped", int(len(rig.sent) - rig.metric("frames_total")), 0)


def latency(
    rig: Rig, frames: list[bytes], stations: int, options: Namespace, report: Report
) -> None:
    count, boards, (first,) = options.frames or 100, options.dashboards, rig.sent.values()
    start = first + SCAN_S * math.ceil((time.monotonic() - first) / SCAN_S)
    with ThreadPoolExecutor(boards + count) as pool:
        polls = int(count * SCAN_S) - 1
        dashboards = [
            pool.submit(_dashboard, rig, start + k / boards, polls) for k in range(boards)
        ]
        probes = []
        for number, frame in enumerate(islice(cycle(frames), count)):
            _sleep_until(start + number * SCAN_S)
            probes.append(pool.submit(_probe, rig, rig.send(frame, options.spread_s)))
    rest = [probe.result() for probe in probes]
    nats = [1e3 * (rig.published.get(s, math.nan) - rig.sent[s]) for s in list(rig.sent)[-count:]]
    series = {"last snapshot to REST": rest, "last snapshot to NATS": nats}
    for name, ms in series.items():
        report.axes.plot(ms, "o-", label=name)
    report.axes.set(xlabel="frame", ylabel="ms", ylim=0)
    if answers := [answer for dashboard in dashboards for answer in dashboard.result()]:
        series[f"a poll, of up to {max(n for _, n in answers):,} bytes"] = [ms for ms, _ in answers]
    rows = [(name, len(ms), *np.percentile(ms, [50, 99, 100])) for name, ms in series.items()]
    table((f"{stations:,} stations", "count", "median ms", "99th percentile", "most"), rows)
    _losses(rig, report)
    report.at_most("99th percentile to REST, ms", np.percentile(rest, 99), LATENCY_MS)


def _slip(rig: Rig, frames: list[bytes], period_s: float) -> float:
    """How much later than the first result the last comes, by the schedule; inf if one is lost."""
    start, stamps = time.monotonic(), []
    for number, frame in enumerate(islice(cycle(frames), max(round(STEP_S / period_s), 3))):
        _sleep_until(start + number * period_s)
        stamps.append(rig.send(frame))
    wait_for(lambda: stamps[-1] in rig.published, PATIENCE_S)
    lags = [rig.published.get(stamp, math.inf) - k * period_s for k, stamp in enumerate(stamps)]
    return math.inf if math.inf in lags else lags[-1] - lags[0]


def rate(rig: Rig, frames: list[bytes], stations: int, _: Namespace, report: Report) -> None:
    """Plays the scans faster and faster, with no dashboards: doubles the rate, then bisects."""
    held, lost, trial, rows, end = 0.0, math.inf, FIRST_RATE, [], time.monotonic() + SEARCH_S
    while len(rows) < STEPS and time.monotonic() < end:
        slip = _slip(rig, frames, stations / trial)
        rows.append((trial, trial / stations, 1e3 * slip, slip < SLIP_S))
        held, lost = (trial, lost) if slip < SLIP_S else (held, trial)
        trial = min(2 * trial, (held + lost) / 2)
    table(("messages a second", "frames a second", "fell behind by ms", "held"), rows)
    report.axes.plot([row[0] for row in rows], [row[2] for row in rows], "o")
    report.axes.set(xlabel="messages a second", ylabel="ms that the results fell behind")
    report.at_least("highest rate held, messages a second", held, stations / SCAN_S)


def soak(rig: Rig, frames: list[bytes], _: int, options: Namespace, report: Report) -> None:
    """The results set the pace, so the scan is as short as it can be."""
    count, start, memory = options.frames or 10_000, time.monotonic(), {}
    waiting = deque()
    for number, frame in enumerate(islice(cycle(frames), count), 1):
        waiting.append(rig.send(frame))
        if len(waiting) == IN_FLIGHT:
            rig.await_result(waiting.popleft())
        if number % max(count // 100, 1) == 0:
            with rig.http() as http:  # the service closes a connection that is idle
                _poll(http, '""')
            memory[number] = rig.resident_mb()
        if time.monotonic() > start + SOAK_S:
            break
    rig.await_result(waiting[-1])
    samples, seconds = list(memory.items()), time.monotonic() - start
    table(("frames", "resident MB"), samples[:: -max(len(samples) // 10, 1)][::-1])
    report.axes.plot(list(memory), list(memory.values()))
    report.axes.set(xlabel="frames", ylabel="resident MB", ylim=(0, 1.2 * max(memory.values())))
    _losses(rig, report)
    report.at_least(f"frames, in {seconds:.0f} s", number, count)
    growth = samples[-1][1] - samples[len(samples) // 2][1]
    report.at_most("growth over the second half, MB", growth, GROWTH_MB)


def failover(rig: Rig, frames: list[bytes], _: int, options: Namespace, report: Report) -> None:
    """Each kill falls at another moment of the scan. The feed never pauses."""
    kills, gaps, is_over = options.frames or 4, [], threading.Event()

    def feed() -> None:
        start = time.monotonic()
        for number, frame in enumerate(cycle(frames), 1):
            rig.send(frame)
            if is_over.wait(start + number * SCAN_S - time.monotonic()):
                return

    with ThreadPoolExecutor(1) as pool:
        pool.submit(feed)
        for kill in range(kills):
            standby = rig.start()
            _sleep_until(max(rig.sent.values()) + SCAN_S * (3 + kill / kills))
            rig.active.process.kill()
            died, rig.active = time.monotonic(), standby
            wait_for(lambda died=died: max(rig.published.values()) > died + SLIP_S, PATIENCE_S)
            later = [moment for moment in list(rig.published.values()) if moment > died + SLIP_S]
            gaps.append(min(later, default=math.inf) - died)
        is_over.set()
    rig.await_result(list(rig.sent)[-1])
    table(("kill", "seconds to the next result"), list(enumerate(gaps, 1)))
    report.axes.plot(gaps, "o")
    report.axes.set(xlabel="kill", ylabel="seconds to the next result", ylim=0)
    report.at_most("longest gap, scans", max(gaps) / SCAN_S, TAKEOVER_SCANS)
    report.at_most(
        "frames lost, each being published by an estimator that died",
        len(rig.sent.keys() - rig.published.keys()),
        kills,
    )


def main() -> int:
    modes = {mode.__name__: mode for mode in (latency, rate, soak, failover, page, disturbed)}
    parser = ArgumentParser(description=__doc__)
    parser.add_argument("case", nargs="?", help="case9241pegase, or case118 for a soak")
    parser.add_argument("--mode", choices=modes, default="latency")
    parser.add_argument("--frames", type=int, help="100, or 10,000 for a soak; 4 kills")
    parser.add_argument("--only", nargs="+", help="these disturbances, named as in their table")
    parser.add_argument("--plain", action="store_true", help="without JetStream")
    parser.add_argument("--dashboards", type=int, default=20)
    parser.add_argument("--spread-s", type=float, default=0.0, help="of a scan's messages")
    parser.add_argument("--plan", choices=["full", "typical", "lean"], default="typical")
    parser.add_argument("--out", type=Path, default=Path("out"), help="the folder for the plot")
    options = parser.parse_args()
    soaking = options.mode == "soak"
    case = options.case or ("case118" if soaking else "case9241pegase")
    feed = {"feed": "scada", "chronic": 0.02} if soaking else {}
    simulator = Simulator(load_network(case), options.plan, **feed)
    source = _faulty_scans(simulator) if soaking else iter(simulator.scan, None)
    count = min(SOAK_SCANS, options.frames or SOAK_SCANS) if soaking else CLEAN_SCANS
    frames = [prepared(simulator, scan) for scan in islice(source, count)]
    report = Report(options.out / f"bus-{options.mode}.png")
    flags = ("--wait-s", "0.05") if soaking else ()  # or each frame waits for the slow stations
    with running(case, simulator, not options.plain, *flags) as rig:
        rig.await_result(rig.send(frames[0]))  # the first frame waits for stragglers, and is cold
        modes[options.mode](rig, frames, len(simulator.points.rtu_names), options, report)
    return report.finish()


if __name__ == "__main__":
    sys.exit(main())
