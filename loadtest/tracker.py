"""What `Tracker.step` adds to a frame's time.

The bare estimator and each tracker take the same frames in turn, so a busy machine slows all alike.
The work between frames is over before each is timed, as it is when frames come at a scan's pace.
"""

import argparse
import time
from collections import defaultdict
from collections.abc import Callable
from contextlib import ExitStack
from statistics import median

import numpy as np

import gridtrim
from frames import episodes, simulated
from gridtrim.engine.estimator import Estimator
from gridtrim.engine.measurements.frame import Frame
from gridtrim.engine.warmup import compile_kernels

TARGET = 0.2
BARE = "estimator"


def seconds(step: Callable[..., object], *arguments: object) -> float:
    """The step's time. It returns once this process's other threads are idle again."""
    start = time.perf_counter()
    step(*arguments)
    taken, busy = time.perf_counter() - start, 1.0
    while busy > 0.0005:
        before = time.process_time()
        time.sleep(0.005)
        busy = time.process_time() - before
    return taken


def measure(case: str, plan: str | None, count: int) -> dict[str, dict[str, list[float]]]:
    """By kind of frame and by side, the seconds of each step."""
    simulator = simulated(case, plan)
    network, points = simulator.network, simulator.points
    by_rtu = np.argsort(points.rtu, kind="stable")  # the order in which a feed has them
    names = [points.name[row] for row in by_rtu]
    forms: dict[str, Callable[[Frame], object]] = {
        "array": lambda frame: frame.values,
        "dict": lambda frame: dict(zip(names, frame.values[by_rtu].tolist(), strict=True)),
    }
    times: dict[str, dict[str, list[float]]] = defaultdict(lambda: defaultdict(list))
    with ExitStack() as stack:
        bare = stack.enter_context(Estimator(network, points))
        trackers = {form: stack.enter_context(gridtrim.Tracker(network, points)) for form in forms}
        sides = [BARE, *forms]
        for kind, frame in episodes(simulator, count):
            sides = [*sides[1:], sides[0]]
            for side in sides:
                if side == BARE:
                    taken = seconds(bare.step, frame)
                else:
                    taken = seconds(trackers[side].step, forms[side](frame), frame.time)
                times[kind][side].append(taken)
                times["all"][side].append(taken)
    del times["first"]
    return times


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("case", nargs="?", default="case2869pegase")
    parser.add_argument("--plan", help="the metering plan, as for gridtrim simulate")
    parser.add_argument("--episodes", type=int, default=20, help="of ten frames each")
    arguments = parser.parse_args()
    compile_kernels()
    print("| frames | estimator, ms | an array adds | a dict adds | target |")
    print("|---|---|---|---|---|")
    for kind, times in measure(arguments.case, arguments.plan, arguments.episodes).items():
        bare = np.array(times[BARE])
        added = [f"{np.median(times[form] / bare) - 1:.0%}" for form in ("array", "dict")]
        print(f"| {kind} | {1e3 * median(bare):.1f} | {' | '.join(added)} | under {TARGET:.0%} |")


if __name__ == "__main__":
    main()
