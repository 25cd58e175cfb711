"""Score the search for wrong statuses on IEEE 118 in node-breaker form. Readings are simulated."""

from argparse import ArgumentParser
from collections import Counter

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from gridtrim.engine.estimator import Estimator
from gridtrim.engine.formats.networks import load_network
from gridtrim.engine.network.model import Network
from gridtrim.engine.problem.estimate import Estimate, Verdict
from gridtrim.engine.runtime.arrays import Ints, Mask
from gridtrim.engine.simulation.simulator import Scan, Simulator
from gridtrim.engine.simulation.substations import expand
from gridtrim.engine.topology.processor import split_statuses
from gridtrim.engine.warmup import compile_kernels
from gridtrim.schemas.estimation import EstimatorSettings
from report import table

EFFECT = 15.0  # sigmas by which a wrong status must change a flow, to count
CLEAN_BEFORE = 2  # frames; one more follows the fault
HEADINGS = (
    "plan", "case", "statuses", "found", "exact", "wrong elsewhere", "bad meters named",
    "questionable", "good ones blamed", "clean frames with an error", "median ms",
)  # fmt: skip


def _equipment_nodes(network: Network) -> Ints:
    others = network.shunts.node, network.generators.node, network.loads.node
    return np.concatenate([network.branches.nodes.ravel(), *others])


def _companions(network: Network, switches: Mask, exact: bool) -> Ints:
    """For each piece of equipment, the first that shares its bus; -1 if it is out of service.

    Unless `exact`, a branch that is open at either end is out at both.
    """
    links, nodes = network.switches.nodes[switches], _equipment_nodes(network)
    graph = sp.coo_array((np.ones(len(links)), tuple(links.T)), (len(network.nodes.bus),) * 2)
    section = connected_components(graph, directed=False)[1][nodes]
    in_service, ends = np.bincount(section)[section] > 1, network.branches.closed.size
    if not exact:
        in_service[:ends] = np.repeat(in_service[:ends].reshape(-1, 2).all(axis=1), 2)
    first = np.full(section.max() + 1, len(nodes))
    np.minimum.at(first, section[in_service], np.flatnonzero(in_service))
    return np.where(in_service, first[section], -1)


def _wrong_buses(network: Network, used: Mask, true: Mask, exact: bool) -> set[int]:
    differs = _companions(network, used, exact) != _companions(network, true, exact)
    return set(network.nodes.bus[_equipment_nodes(network)[differs]].tolist())


def score(simulator: Simulator, scan: Scan, estimate: Estimate) -> Counter[str]:
    network, used = simulator.network, estimate.equipment().switch_closed
    true, reported = (
        split_statuses(network, each)[1] for each in (scan.true_statuses, scan.reported_statuses)
    )
    wrong, inexact = (_wrong_buses(network, used, true, exact) for exact in (False, True))
    switch_bus, statuses = (
        network.nodes.bus[network.switches.nodes[:, 0]],
        scan.planted.wrong_statuses,
    )
    counted = [
        switch_bus[s.slot - network.branches.closed.size] for s in statuses if s.effect >= EFFECT
    ]
    outlier, bad = estimate.points.verdict == Verdict.OUTLIER, scan.bad & simulator.points.analog
    return Counter(
        statuses=len(counted),
        found=sum(bus not in wrong for bus in counted),
        exact=sum(bus not in wrong | inexact for bus in counted),
        elsewhere=len(wrong - _wrong_buses(network, reported, true, False)),
        bad=int(bad.sum()),
        caught=int((bad & outlier).sum()),
        questioned=int((bad & (estimate.points.verdict == Verdict.QUESTIONABLE)).sum()),
        blamed=int((outlier & ~bad).sum()),
    )


def draw(network: Network, plan: str, seed: int, mixed: bool) -> tuple[Counter[str], float]:
    """Clean frames, one faulty frame, and a clean one. Gives the faulty frame's time too."""
    simulator = Simulator(network, plan, seed)
    with Estimator(network, simulator.points, EstimatorSettings(workers=1)) as estimator:
        clean = [estimator.step(simulator.scan().frame) for _ in range(CLEAN_BEFORE)]
        if mixed:
            simulator.plant_statuses(9, bad_meters=8, splits=3, min_effect=EFFECT)
        else:
            simulator.plant_statuses(1 + seed % 3)
        scan = simulator.scan()
        estimate = estimator.step(scan.frame)
        simulator.plant("clean")
        clean.append(estimator.step(simulator.scan().frame))
    counts = score(simulator, scan, estimate)
    counts.update(clean=len(clean), alarms=sum(bool(each.topology_errors) for each in clean))
    return counts, estimate.timing_ms.total


def _cells(draws: list[tuple[Counter[str], float]]) -> list[object]:
    total = sum((counts for counts, _ in draws), Counter[str]())
    shares = [
        f"{total[k]} ({total[k] / max(total['statuses'], 1):.1%})" for k in ("found", "exact")
    ]
    return [
        total["statuses"], *shares, total["elsewhere"], f"{total['caught']} of {total['bad']}",
        total["questioned"], total["blamed"], f"{total['alarms']} of {total['clean']}",
        f"{np.median([ms for _, ms in draws]):.0f}",
    ]  # fmt: skip


def main() -> None:
    parser, plans = ArgumentParser(description=__doc__), ["full", "typical"]
    parser.add_argument("--plan", nargs="+", choices=[*plans, "lean"], default=plans)
    parser.add_argument("--seeds", type=int, default=10, help="of 9 statuses and 8 bad meters")
    parser.add_argument("--draws", type=int, default=200, help="of 1 to 3 statuses")
    options = parser.parse_args()
    compile_kernels()
    network = expand(load_network("case118"))
    rows = []
    for plan in options.plan:
        for name, count, mixed in ("9 + 8", options.seeds, True), ("1 to 3", options.draws, False):
            if draws := [draw(network, plan, seed, mixed) for seed in range(count)]:
                rows.append([plan, f"{name}, {count} draws", *_cells(draws)])
    table(HEADINGS, rows)


if __name__ == "__main__":
    main()
