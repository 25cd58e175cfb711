"""Time the estimator on each kind of frame."""

from collections import defaultdict
from dataclasses import replace
from statistics import median
from timeit import repeat

import numpy as np

from gridtrim.engine.estimator import Estimator
from gridtrim.engine.formats.networks import load_network
from gridtrim.engine.measurements.frame import Frame
from gridtrim.engine.problem.least_squares import linearise
from gridtrim.engine.problem.model import GridModel
from gridtrim.engine.problem.prepared import prepare_frame
from gridtrim.engine.runtime.arrays import Floats
from gridtrim.engine.runtime.budget import Timing
from gridtrim.engine.simulation.simulator import Scan, Simulator
from gridtrim.schemas.estimation import EstimatorSettings
from gridtrim.service.app.process import tune_process

FULL_PLAN_BUSES = 2869  # from here, power-grid-model solves only the full plan
BAD_SHARE = 0.02

Timings = dict[str, list[Timing]]


def simulated(case: str, plan: str | None) -> Simulator:
    network = load_network(case)
    usual = "full" if len(network.buses.id) >= FULL_PLAN_BUSES else "typical"
    return Simulator(network, plan or usual)


def gross_errors(simulator: Simulator, share: float, seed: int) -> Floats:
    """Of 15 to 40 sigmas, on this share of the meters."""
    points, rng = simulator.points, np.random.default_rng(seed)
    meters, errors = np.flatnonzero(points.analog), np.zeros(len(points.name))
    bad = rng.choice(meters, round(share * len(meters)), replace=False)
    errors[bad] = rng.choice([-1, 1], len(bad)) * rng.uniform(15, 40, len(bad))
    return errors * points.sigma


def spoilt(frame: Frame, errors: Floats) -> Frame:
    return replace(frame, values=frame.values + errors)


def episodes(simulator: Simulator, count: int) -> list[tuple[str, Frame]]:
    frames = [("first", simulator.scan().frame)]
    for episode in range(count):
        errors = gross_errors(simulator, BAD_SHARE, episode)
        frames += [("clean", simulator.scan().frame) for _ in range(3)]
        frames += [(k, spoilt(simulator.scan().frame, errors)) for k in ("onset", "held", "held")]
        frames += [("recovery", simulator.scan().frame) for _ in range(2)]
        simulator.plant("switching")
        frames.append(("switching", simulator.scan().frame))
        simulator.plant("clean")
        frames.append(("recovery", simulator.scan().frame))
    return frames


def timed(simulator: Simulator, frames: list[tuple[str, Frame]], **settings: object) -> Timings:
    timings, chosen = defaultdict(list), EstimatorSettings(**settings)
    with Estimator(simulator.network, simulator.points, chosen) as estimator:
        tune_process()
        for kind, frame in frames:
            timings[kind].append(estimator.step(frame).timing_ms)
            estimator.wait()
    return timings


def middle(timings: list[Timing], stage: str = "total") -> float:
    return median(getattr(timing, stage) for timing in timings)


def floor_ms(simulator: Simulator, scan: Scan) -> float:
    """One pass over the meters and one pair of triangular solves."""
    model = GridModel(simulator.network, simulator.points, EstimatorSettings())
    problem = prepare_frame(model, scan.frame, None, None).problem
    state = np.nan_to_num(np.c_[np.radians(scan.va_deg), scan.vm_pu], nan=1.0)
    linear, rows = linearise(problem, state, problem.weight), problem.layout.meters.quantity
    residual = problem.value - problem.measure(state)[rows]
    times = repeat(
        lambda: (problem.measure(state.copy()), linear.solve(residual)), number=1, repeat=21
    )
    return 1e3 * median(times)
