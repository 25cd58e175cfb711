"""Switch off one stage of the method at a time, and see what that costs."""

from argparse import Namespace
from collections import Counter

import numpy as np

from frames import gross_errors, simulated, spoilt
from gridtrim.engine.estimator import Estimator
from gridtrim.engine.measurements.frame import Frame
from gridtrim.engine.problem.estimate import BusQuality, Stage, Verdict
from gridtrim.engine.runtime.arrays import Floats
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
SCATTERED, LARGE, SMALL, OFF = 0.02, 10, 3, 6  # a share of the meters; then sigmas
MANY_BUSES = 1000


def _episodes(simulator: Simulator, count: int) -> list[tuple[bool, Frame, Floats]]:
    """Two clean frames, then the first of a fault. With each, whether it is that, and the truth."""
    frames = []
    for seed, fault in enumerate(FAULTS * count):
        for name in "clean", "clean", fault:
            simulator.plant("clean" if name == "scattered" else name)
            scan, share = simulator.scan(), SCATTERED * (name == "scattered")
            frame = spoilt(scan.frame, gross_errors(simulator, share, seed))
            frames.append((name != "clean", frame, scan.exact))
    return frames


def _scored(
    simulator: Simulator, frames: list[tuple[bool, Frame, Floats]], settings: EstimatorSettings
) -> list[float]:
    """The faulty frames' mean ms, their accuracy, and each stage's share of the outliers."""
    points, counts, stages = simulator.points, Counter(), Counter()
    with Estimator(simulator.network, points, settings) as estimator:
        tune_process()
        for is_faulty, frame, exact in (each for each in frames if each[0] or not settings.cold):
            estimator.wait()
            estimate = estimator.step(frame)
            if not is_faulty:
                continue
            error, off = (
                abs(values - exact)[points.analog] / points.sigma[points.analog]
                for values in (frame.values, estimate.points.estimated)
            )
            named = (estimate.points.verdict == Verdict.OUTLIER)[points.analog]
            stages.update(estimate.points.found_by[points.analog][named].tolist())
            counts.update(
                frames=1, ms=estimate.timing_ms.total, meters=len(error),
                planted=np.sum(error > LARGE), found=np.sum(named & (error > LARGE)),
                false=np.sum(named & (error < SMALL)), off=np.sum(~(off <= OFF)),
                doubted=np.mean(estimate.buses.quality != BusQuality.GOOD),
            )  # fmt: skip
    return [
        counts["ms"] / counts["frames"],
        100 * counts["found"] / counts["planted"],
        *(1000 * counts[key] / counts["meters"] for key in ("false", "off")),
        100 * counts["doubted"] / counts["frames"],
        *(round(100 * stages[stage] / stages.total()) for stage in STAGES),
    ]


def ablation(options: Namespace, report: Report) -> None:
    for case in options.cases or ["case118", "case1354pegase"]:
        simulator, rows = simulated(case, options.plan), []
        usual = 2 if len(simulator.network.buses.id) >= MANY_BUSES else 10
        frames = _episodes(simulator, options.episodes or usual)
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
        figures = "ms", "found%", "false‰", "off‰", "doubted%"
        table((case, "without", *figures, *(f"% by {s.name.lower()}" for s in STAGES)), rows)
    report.axes.set_ylabel("mean ms of a faulty frame")
