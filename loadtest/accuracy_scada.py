"""Run the estimator on the simulated SCADA feed while faults come and go, and score it."""

from argparse import Namespace
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from itertools import product

import numpy as np

from accuracy_scores import Score, planted_points, print_silent, score, total, wrong_branches
from gridtrim.engine.estimator import Estimator
from gridtrim.engine.formats.networks import load_network
from gridtrim.engine.measurements.points import Points
from gridtrim.engine.network.model import Network
from gridtrim.engine.problem.estimate import Cause, Estimate, Verdict
from gridtrim.engine.simulation.meter_errors import CAUTIOUS_NOISE
from gridtrim.engine.simulation.simulator import SCAN_S, Scan, Simulator
from gridtrim.schemas.estimation import EstimatorSettings
from report import table

NOISE = {"honest": 1.0, "cautious": CAUTIOUS_NOISE}
CHRONIC_SHARE = 0.02
FAULTS = (
    "gross", "load_trip", "conforming", "false_closed", "rtu_zero",
    "leverage", "switching", "heavy", "false_open", "rtu_reversed",
)  # fmt: skip
# In scans. A fault, and the pause after it, each last two polls of the slowest station.
START_SCANS, FAULT_SCANS, RECOVERY_SCANS, QUIET_SCANS = 30, 10, 10, 120
SPELLS = (
    ("clean", START_SCANS),
    *((name, FAULT_SCANS) for fault in FAULTS for name in (fault, "clean")),
    ("clean", RECOVERY_SCANS),
)
BUSY_SCANS = sum(scans for _, scans in SPELLS)
ONE_SEED_BUSES, SEEDS = 1000, 3  # one run of a large grid has as many meters as several small


@dataclass
class Tally:
    """The scores and events of one network's runs."""

    polled: list[Score] = field(default_factory=list)  # every station has shown the last change
    waiting: list[Score] = field(default_factory=list)  # the other frames
    alarms: int = 0
    changes: int = 0
    runs: int = 0


def scada_simulator(network: Network, plan: str, seed: int, sigmas: str) -> Simulator:
    return Simulator(network, plan, seed, noise=NOISE[sigmas], feed="scada", chronic=CHRONIC_SHARE)


def scans(simulator: Simulator) -> Iterator[tuple[Scan, Scan | None]]:
    """Each scan. While stations are yet to show a change, also the last scan before that change."""
    last = None
    for fault, count in (*SPELLS, ("clean", QUIET_SCANS)):
        simulator.plant(fault)
        before = last if last and last.planted.name != fault else None
        for age in range(count):
            last = simulator.scan()
            yield last, before if age < simulator.lag_scans else None


def false_claims(points: Points, truths: list[Scan], estimate: Estimate) -> set[tuple]:
    """Failed RTUs and wrong statuses that none of these scans has; a breakdown with no fault."""
    rtus = set(points.rtu[estimate.points.cause >= Cause.RTU_ZERO].tolist())
    branches = {error.element for error in estimate.topology_errors}
    for scan in truths:
        branches -= wrong_branches(scan)
        if scan.planted.name.startswith("rtu_"):
            rtus -= set(points.rtu[planted_points(points, scan)].tolist())
    claims = {("rtu", rtu) for rtu in rtus} | {("status", branch) for branch in branches}
    if estimate.status == "breakdown" and not any(scan.planted.points for scan in truths):
        claims.add(("breakdown",))
    return claims


def findings(estimate: Estimate) -> set[tuple]:
    """Outliers and warnings. `settling` is left out, since it follows a real move of a tap."""
    outliers = np.flatnonzero(estimate.points.verdict == Verdict.OUTLIER).tolist()
    warnings = {(each.code, each.buses) for each in estimate.warnings if each.code != "settling"}
    return {("outlier", point) for point in outliers} | warnings


def run(simulator: Simulator, settings: EstimatorSettings, tally: Tally, label: str | None) -> None:
    """With a label, it also prints the silent errors."""
    points, claimed, found = simulator.points, set(), set()
    with Estimator(simulator.network, points, settings) as estimator:
        for number, (scan, before) in enumerate(scans(simulator)):
            estimator.wait()
            estimate = estimator.step(scan.frame)
            claims = false_claims(points, [scan, before] if before else [scan], estimate)
            if before:  # the meters of a fault that has just ended may still show it
                faulty = scan.planted.points + before.planted.points
                scan = replace(scan, planted=replace(scan.planted, points=faulty))
            (tally.waiting if before else tally.polled).append(score(simulator, scan, estimate))
            if label:
                print_silent(f"{label}, {scan.planted.name}", simulator, scan, estimate)
            present = findings(estimate)
            tally.alarms += len(claims - claimed)
            tally.changes += len(present - found) if number >= BUSY_SCANS else 0
            claimed, found = claims, present
    tally.runs += 1


def measure(network: Network, sigmas: str, method: str, options: Namespace) -> Tally:
    tally, settings = Tally(), EstimatorSettings(method=method, cold=options.cold, workers=1)
    for seed in options.seeds or range(SEEDS if len(network.buses.id) < ONE_SEED_BUSES else 1):
        simulator = scada_simulator(network, options.plan or "typical", seed, sigmas)
        label = f"{method}, {sigmas}, seed {seed}" if options.verbose else None
        run(simulator, settings, tally, label)
    return tally


def _an_hour(count: int, scans: int) -> str:
    return f"{count} ({count * 3600 / (scans * SCAN_S):.0f})"


def _figures(tally: Tally) -> dict[str, object]:
    polled, waiting = total(tally.polled), total(tally.waiting)
    whole = total([polled, waiting])
    return {
        "runs": tally.runs,
        "silent ‰": round(polled.share("silent", "meters", 1000), 2),
        "silent ‰, just after a change": round(waiting.share("silent", "meters", 1000), 2),
        "blamed ‰": round(whole.share("blamed", "sound", 1000), 2),
        "doubted %": round(whole.share("doubted", "buses"), 2),
        "found %": whole.share("found", "gross"),
        "questionable %": round(whole.share("questioned", "gross"), 1),
        "statuses found %": polled.share("statuses_found", "statuses"),
        "false alarms (an hour)": _an_hour(tally.alarms, whole.frames),
        "changes (an hour)": _an_hour(tally.changes, tally.runs * QUIET_SCANS),
    }


def scada(options: Namespace) -> None:
    figures = {
        (case, method, sigmas): _figures(measure(load_network(case), sigmas, method, options))
        for case, method, sigmas in product(options.cases, options.method, options.sigmas)
    }
    headings = "network", "method", "sigmas", *next(iter(figures.values()))
    table(headings, [(*key, *own.values()) for key, own in figures.items()])
