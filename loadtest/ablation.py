"""Switch off one stage of the method at a time, and see what that costs."""

from argparse import Namespace
from collections import Counter
from statistics import mean

from accuracy_faults import Frames, episodes, estimates
from accuracy_scores import score, total
from frames import simulated
from gridtrim.engine.problem.estimate import Stage, Verdict
from gridtrim.engine.simulation.simulator import Simulator
from gridtrim.schemas.estimation import EstimatorSettings
from gridtrim.service.app.process import tune_process
from report import Report, table

FAULTS = "scattered", "heavy", "conforming", "leverage", "rtu_zero"
VARIANTS = {
    "tracking": [None, "jumps", "subsystems", "pockets", "causes", "history"],
    "cold": [None, "subsystems", "pockets", "causes"],
}
STAGES = Stage.JUMP, Stage.SUBSYSTEM, Stage.POCKET
MANY_BUSES = 1000


def _scored(simulator: Simulator, frames: Frames, settings: EstimatorSettings) -> list[float]:
    """The faulty frames' mean ms, their accuracy, and each stage's share of the outliers."""
    scores, ms, stages = [], [], Counter()
    tune_process()
    for _, scan, estimate in estimates(simulator, frames, settings):
        scores.append(score(simulator, scan, estimate))
        ms.append(estimate.timing_ms.total)
        named = (estimate.points.verdict == Verdict.OUTLIER) & simulator.points.analog
        stages.update(estimate.points.found_by[named].tolist())
    counts = total(scores)
    return [
        mean(ms),
        counts.share("found", "gross"),
        counts.share("blamed", "sound", 1000),
        counts.share("off", "meters", 1000),
        counts.share("doubted", "buses"),
        *(round(100 * stages[stage] / stages.total()) for stage in STAGES),
    ]


def ablation(options: Namespace, report: Report) -> None:
    for case in options.cases or ["case118", "case1354pegase"]:
        simulator, rows = simulated(case, options.plan), []
        usual = 2 if len(simulator.network.buses.id) >= MANY_BUSES else 10
        frames = episodes(simulator, FAULTS * (options.episodes or usual), faulty_frames=1)
        for mode, stages in VARIANTS.items():
            scores = {}
            for stage in stages:
                settings = EstimatorSettings(cold=mode == "cold", without=[stage] * bool(stage))
                scores[stage] = _scored(simulator, frames, settings)
                rows.append((mode, stage or "nothing", *scores[stage]))
            share, cost = scores[None][-2], scores["subsystems"][0] / scores[None][0]
            report.at_least(f"{case}, {mode}: % of outliers from the subsystems", share, 50)
            report.at_least(f"{case}, {mode}: time without them, over with", cost, 1)
        report.axes.semilogy(
            [f"{r[0][0]}: {r[1]}" for r in rows], [r[2] for r in rows], "o", label=case
        )
        figures = "ms", "found%", "blamed‰", "off‰", "doubted%"
        table((case, "without", *figures, *(f"% by {s.name.lower()}" for s in STAGES)), rows)
    report.axes.set_ylabel("mean ms of a faulty frame")
