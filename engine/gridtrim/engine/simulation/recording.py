"""Write a simulated run to files: the points, the snapshots, and the truth."""

import tempfile
from collections.abc import Callable, Iterator
from itertools import cycle, islice
from pathlib import Path
from typing import Any

import numpy as np
import orjson

from gridtrim.engine.formats.native import write_network
from gridtrim.engine.formats.points import write_points
from gridtrim.engine.measurements.points import Points
from gridtrim.engine.network.model import Network
from gridtrim.engine.simulation.demand import DAY_S
from gridtrim.engine.simulation.faults.catalogue import fault_type
from gridtrim.engine.simulation.miscalibration import Miscalibration
from gridtrim.engine.simulation.power_system import WrongStatus
from gridtrim.engine.simulation.simulator import SCAN_S, START, Scan, Simulator
from gridtrim.engine.topology.processor import split_statuses
from gridtrim.schemas.errors import InputError
from gridtrim.schemas.times import format_time

TRUTH_VERSION = 1
# The first frame shows whether a fault is caught at once, and the rest whether the verdict holds.
FAULTY_FRAMES = 3
# A drift needs this long to grow to 8 sigma.
DRIFTING_FRAMES = 16


def write_recording(
    network: Network,
    out: Path,
    *,
    plan: str,
    faults: list[str],
    frames: int,
    seed: int,
    start: float = START,
    with_network: bool = False,
    pmus: float = 0.0,
    extra_meters: float = 0.0,
    day: int = 0,
    feed: str = "ideal",
    noise: float = 1.0,
    chronic: float = 0.0,
    spoil: Callable[[Points], Miscalibration] | None = None,
    progress: Callable[[int], None] | None = None,
) -> None:
    """Write points.csv, snapshots.jsonl and truth.jsonl, and if asked network.json.

    With a `day`, the frames are spread over it. `progress` is told the frames done.
    """
    if frames < 1:
        raise InputError(f"the number of frames is {frames}; ask for at least 1")
    for name in faults:
        fault_type(name)
    start, scan_s = (start + (day - 1) * DAY_S, DAY_S / frames) if day else (start, SCAN_S)
    simulator = Simulator(
        network,
        plan,
        seed,
        start,
        scan_s,
        noise,
        pmus=pmus,
        extra_meters=extra_meters,
        day=day,
        feed=feed,
        chronic=chronic,
    )
    miscalibration = spoil(simulator.points) if spoil else None
    try:
        out.mkdir(parents=True, exist_ok=True)
        # A run that fails half way leaves an earlier recording whole.
        with tempfile.TemporaryDirectory(dir=out, prefix=".unfinished-") as scratch:
            scans = islice(_scans(simulator, faults or ["clean"]), frames)
            read = map(miscalibration.applied_to, scans) if miscalibration else scans
            _write(simulator, read, Path(scratch), progress)
            if with_network:
                write_network(Path(scratch) / "network.json", network)
            for path in list(Path(scratch).iterdir()):
                path.replace(out / path.name)
    except OSError as error:
        cause = f"cannot be written: {error.strerror}; choose another folder"
        raise InputError(cause, out) from error


def _scans(simulator: Simulator, faults: list[str]) -> Iterator[Scan]:
    """Each spell is longer by the time that the slowest station takes to show it."""
    lag = simulator.lag_scans
    for name in cycle(faults):
        simulator.plant("clean")
        for _ in range(1 + lag):
            yield simulator.scan()
        simulator.plant(name)
        for _ in range(lag + (DRIFTING_FRAMES if name == "drift" else FAULTY_FRAMES)):
            yield simulator.scan()


def _write(
    simulator: Simulator, scans: Iterator[Scan], out: Path, progress: Callable[[int], None] | None
) -> None:
    write_points(out / "points.csv", simulator.network, simulator.points)
    with (out / "snapshots.jsonl").open("wb") as feed, (out / "truth.jsonl").open("wb") as truth:
        for done, scan in enumerate(scans, 1):
            feed.writelines(map(_line, simulator.snapshots(scan)))
            truth.write(_line(_truth(simulator, scan)))
            if progress:
                progress(done)


def _line(record: dict[str, Any]) -> bytes:
    return orjson.dumps(record, option=orjson.OPT_APPEND_NEWLINE)


def _wrong_status(network: Network, status: WrongStatus) -> dict[str, Any]:
    switch = status.slot - network.branches.closed.size
    table, row = (network.switches, switch) if switch >= 0 else (network.branches, status.slot // 2)
    return {
        "point": status.point,
        "element_type": "switch" if switch >= 0 else "branch",
        "element": row + 1,
        "name": table.name[row],
        "reported": "closed" if status.reported_closed else "open",
        "effect": status.effect,
    }


def _truth(simulator: Simulator, scan: Scan) -> dict[str, Any]:
    network, wrong = simulator.network, scan.planted.wrong_statuses
    switches = split_statuses(network, scan.true_statuses)[1]
    return {
        "version": TRUTH_VERSION,
        "simulated": True,
        "time": format_time(scan.frame.time),
        "fault": scan.planted.name,
        "description": scan.planted.description,
        "points": scan.planted.points,
        "branches": scan.planted.branches,
        "switches": scan.planted.switches,
        "wrong_statuses": [_wrong_status(network, status) for status in wrong],
        "bad": [simulator.points.name[point] for point in np.flatnonzero(scan.bad).tolist()],
        "open_branches": (np.flatnonzero(~scan.closed.all(axis=1)) + 1).tolist(),
        "open_switches": (np.flatnonzero(~switches) + 1).tolist(),
        "buses": network.buses.id.tolist(),
        "vm_pu": scan.vm_pu.tolist(),
        "va_deg": scan.va_deg.tolist(),
    }
