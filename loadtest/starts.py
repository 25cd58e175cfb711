"""Time whole processes, from their start to their first result."""

import os
import subprocess
import sys
import tempfile
from argparse import Namespace
from pathlib import Path
from statistics import median
from time import perf_counter

from gridtrim.engine.formats.networks import load_network
from gridtrim.engine.simulation.recording import write_recording
from report import Report

HELP_S, SMALL_S, LARGE_S, COMPILE_S = 0.5, 3, 15, 90
SMALL_BUSES, PATIENCE_S = 1000, 300


def _run(*words: object, **variables: str) -> tuple[float, str]:
    command, start = [sys.executable, "-m", "gridtrim.service.cli", *words], perf_counter()
    done = subprocess.run(
        command, env=os.environ | variables, capture_output=True, check=True, timeout=PATIENCE_S
    )
    return perf_counter() - start, done.stderr.decode()


def _one_frame(case: str, plan: str | None, folder: Path) -> tuple[list[object], int]:
    """The command that estimates one frame, and the number of buses."""
    network = load_network(case)
    write_recording(network, folder, plan=plan or "typical", faults=[], frames=1, seed=0)
    files = "--points", folder / "points.csv", "--snapshots", folder / "snapshots.jsonl"
    return ["estimate", case, *files, "--out", folder / "out.jsonl"], len(network.buses.id)


def _note(report: Report, name: str, seconds: float, limit: float) -> None:
    report.at_most(f"{name}, s", seconds, limit)
    report.axes.barh(name, seconds, color="C0")
    report.axes.set_xlabel("seconds")


def start(options: Namespace, report: Report) -> None:
    _note(report, "--help", median(_run("--help")[0] for _ in range(3)), HELP_S)
    for case in options.cases or ["case118", "case9241pegase"]:
        with tempfile.TemporaryDirectory() as folder:
            words, buses = _one_frame(case, options.plan, Path(folder))
            seconds = median(_run(*words)[0] for _ in range(options.episodes or 3))
        limit = SMALL_S if buses < SMALL_BUSES else LARGE_S
        _note(report, f"{case}: start to first result", seconds, limit)


def compilation(options: Namespace, report: Report) -> None:
    with tempfile.TemporaryDirectory() as folder, tempfile.TemporaryDirectory() as cache:
        words, _ = _one_frame("case118", options.plan, Path(folder))
        runs = [_run(*words, NUMBA_CACHE_DIR=cache) for _ in range(2)]
    _note(report, "first run, which compiles", runs[0][0], COMPILE_S)
    _note(report, "second run", runs[1][0], SMALL_S)
    said = ["compil" in text.lower() for _, text in runs]
    report.at_least("the first run alone says that it compiles", int(said == [True, False]), 1)
