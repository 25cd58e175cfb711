"""Time the estimator beside its peers, on simulated readings. Exits with 1 if a target is missed.

peers: each kind of frame beside power-grid-model. scale: time per meter, and peak memory.
workers: one against two. start: whole processes. compile: the first run ever. split: a bus split
beside a rebuild. ablation: the method with one stage off at a time.
"""

import resource
import sys
from argparse import ArgumentParser, Namespace
from pathlib import Path

from ablation import ablation
from frames import Timings, episodes, floor_ms, gross_errors, middle, simulated, spoilt, timed
from gridtrim.engine.measurements.frame import Frame
from gridtrim.engine.simulation.simulator import Simulator
from gridtrim.engine.warmup import compile_kernels
from peers import power_grid_model
from report import Report, table
from splits import split
from starts import SMALL_BUSES, compilation, start

# The most that a frame may take, over the peer's time: on a large grid, and on a small one.
RATIOS = {"clean": (0.15, 1), "held": (0.3, 2), "onset": (1, 4), "switching": (1, 4)}
STAGES = "topology", "lts", "pockets", "solve"
SCAN_MS, MOST_GB, GROWTH, SPEEDUP = 2000, 4, 2, 1.6
HEAVY_SHARE = 0.1
POOL_COST = 1.1  # two equal runs differ by about this much


def _slowest(report: Report, case: str, timings: Timings) -> None:
    later = [each.total for kind in timings.keys() - {"first"} for each in timings[kind]]
    report.at_most(f"{case}: slowest frame after the first, ms", max(later), SCAN_MS)


def _beside_pandapower(simulator: Simulator, frames: list) -> None:
    from peer_pandapower import pandapower  # it takes seconds to import

    network, points, of_kind = simulator.network, simulator.points, dict(frames)
    rows = [(k, *pandapower(network, points, of_kind[k].values)) for k in ("clean", "onset")]
    table(("pandapower with bad-data removal", "ms", "meters removed", "succeeded"), rows)


def peers(options: Namespace, report: Report) -> None:
    for case in options.cases or ["case118", "case1354pegase", "case2869pegase", "case9241pegase"]:
        simulator = simulated(case, options.plan)
        scan, frames = simulator.scan(), episodes(simulator, options.episodes or 5)
        network, meters = simulator.network, int(simulator.points.analog.sum())
        timings = timed(simulator, frames)
        _slowest(report, case, timings)
        clean = [each for each in frames if each[0] in ("first", "clean")]
        timings["cold"] = timed(simulator, clean, cold=True)["clean"]
        floor = floor_ms(simulator, scan)
        peer, method = power_grid_model(network, simulator.points, scan) or (None, "no answer")
        rows = []
        for kind in *RATIOS, "cold":
            ms, split = middle(timings[kind]), [middle(timings[kind], s) for s in STAGES]
            rows.append((kind, ms, peer and ms / peer, ms / floor, 1e6 * ms / meters, *split))
            if peer and kind in RATIOS:
                limit = RATIOS[kind][len(network.buses.id) < SMALL_BUSES]
                report.at_most(f"{case}: {kind}, over the peer", ms / peer, limit)
        names, times = [*RATIOS, "cold", "floor", "peer"], [*(r[1] for r in rows), floor, peer]
        report.axes.semilogy(names, times, "o", label=case)
        others = [("floor", floor), (f"power-grid-model: {method}", peer)]
        rows += [(*cells, *[None] * (3 + len(STAGES))) for cells in others]
        headings = f"{case}, {meters:,} meters", "ms", "over peer", "over floor", "ns per meter"
        table((*headings, *STAGES), rows)
        if case == "case118" and not options.no_pandapower:
            _beside_pandapower(simulator, frames)
    report.axes.set_ylabel("median ms per frame")


def scale(options: Namespace, report: Report) -> None:
    """The memory is this whole process's, with the simulator and its frames: an upper bound."""
    usual, rows = ["case2869pegase", "case9241pegase", "case_ACTIVSg25k", "case_ACTIVSg70k"], []
    for case in options.cases or usual:
        simulator = simulated(case, options.plan)
        timings = timed(simulator, episodes(simulator, options.episodes or 5))
        _slowest(report, case, timings)
        meters, ms = int(simulator.points.analog.sum()), [middle(timings[k]) for k in RATIOS]
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
        rows.append((case, meters, peak, *ms, *(1e6 * each / meters for each in ms)))
    units = [f"{kind}, {unit}" for unit in ("ms", "ns per meter") for kind in RATIOS]
    table(("case", "meters", "peak GB", *units), rows)
    report.at_most("peak memory, GB", rows[-1][2], MOST_GB)
    for column, kind in enumerate(RATIOS, -len(RATIOS)):
        per_meter = [row[column] for row in rows]
        report.at_most(
            f"{kind}: time per meter, last over first", per_meter[-1] / per_meter[0], GROWTH
        )
        report.axes.loglog([row[1] for row in rows], per_meter, "o-", label=kind)
    report.axes.set(xlabel="meters", ylabel="ns per meter")


def _heavy(simulator: Simulator, count: int) -> list[tuple[str, Frame]]:
    """After a clean first frame, each has another tenth of its meters bad."""
    first = simulator.scan().frame
    errors = (gross_errors(simulator, HEAVY_SHARE, seed) for seed in range(count))
    return [("first", first), *(("heavy", spoilt(simulator.scan().frame, e)) for e in errors)]


def workers(options: Namespace, report: Report) -> None:
    """A large grid runs cold and without pockets, so that the subsystems do the work.

    A small one runs as usual, on frames with 2% of the meters newly bad.
    """
    rows = []
    for case in options.cases or ["case118", "case9241pegase"]:
        simulator = simulated(case, options.plan)
        if small := len(simulator.network.buses.id) < SMALL_BUSES:
            frames, kind, settings = episodes(simulator, options.episodes or 20), "onset", {}
        else:
            frames, kind = _heavy(simulator, options.episodes or 3), "heavy"
            settings = {"cold": True, "without": ("pockets",)}
        runs = {1: [], 2: []}
        for count in 1, 2, 2, 1:  # so that a drift in the machine's speed favours neither
            runs[count] += timed(simulator, frames, workers=count, **settings)[kind]
        lts, total = ([middle(run, stage) for run in runs.values()] for stage in ("lts", "total"))
        rows.append((case, *lts, *total))
        if small:
            report.at_most(f"{case}: frame, two workers over one", total[1] / total[0], POOL_COST)
        else:
            report.at_least(f"{case}: subsystem stage, speed-up", lts[0] / lts[1], SPEEDUP)
        one, two = total if small else lts
        report.axes.plot(["1", "2"], [1, one / two], "o-", label=case)
    table(("case", "lts ms, 1 worker", "lts ms, 2", "total ms, 1", "total ms, 2"), rows)
    report.axes.set(xlabel="workers", ylabel="speed-up")


def main() -> int:
    modes = {f.__name__: f for f in (peers, scale, workers, start, split, ablation)}
    modes["compile"] = compilation
    parser = ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", metavar="CASE", help="smallest first")
    parser.add_argument("--mode", choices=modes, default="peers")
    parser.add_argument("--episodes", type=int, help="repetitions of each measurement")
    parser.add_argument("--plan", choices=["full", "typical", "lean"])
    parser.add_argument("--no-pandapower", action="store_true")
    parser.add_argument("--out", type=Path, default=Path("out"), help="the folder for the plot")
    options = parser.parse_args()
    report = Report(options.out / f"benchmark-{options.mode}.png")
    if options.mode != "compile":
        compile_kernels()
    modes[options.mode](options, report)
    return report.finish()


if __name__ == "__main__":
    sys.exit(main())
