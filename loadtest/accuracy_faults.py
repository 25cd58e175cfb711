"""Plant one fault after another on the ideal feed, and score each method on the same frames."""

from argparse import Namespace
from collections.abc import Iterable, Iterator
from dataclasses import replace

from accuracy_scores import Score, print_silent, score, total
from frames import BAD_SHARE, gross_errors, spoilt
from gridtrim.engine.estimator import Estimator
from gridtrim.engine.formats.networks import load_network
from gridtrim.engine.network.model import Network
from gridtrim.engine.problem.estimate import Estimate
from gridtrim.engine.simulation.simulator import Scan, Simulator
from gridtrim.schemas.estimation import EstimatorSettings
from report import table

# "scattered" is gross errors on BAD_SHARE of the meters. The others are the simulator's faults.
GROUPS = {
    "quiet": ("clean", "load_trip", "switching"),
    "scattered": ("scattered", "leverage"),
    "hard": ("heavy", "conforming", "rtu_zero", "rtu_reversed", "rtu_scaled"),
    "status": ("false_closed", "false_open"),
}
GROUP_OF = {fault: group for group, faults in GROUPS.items() for fault in faults}
CLEAN_FRAMES, FAULTY_FRAMES = 2, 2  # of an episode
# Up to so many buses: the seeds, and the episodes of each fault. `lnr` is slow on a large grid.
SAMPLES = (60, 3, 10), (150, 3, 5), (500, 3, 2), (float("inf"), 1, 1)

Frames = list[tuple[str | None, Scan]]  # with the fault; None for the clean frames before it


def episodes(simulator: Simulator, faults: Iterable[str], faulty_frames: int) -> Frames:
    frames = []
    for seed, fault in enumerate(faults):
        simulator.plant("clean")
        frames += [(None, simulator.scan()) for _ in range(CLEAN_FRAMES)]
        simulator.plant("clean" if fault == "scattered" else fault)
        errors = gross_errors(simulator, BAD_SHARE * (fault == "scattered"), seed)
        for _ in range(faulty_frames):
            scan = simulator.scan()
            frame, bad = spoilt(scan.frame, errors), scan.bad | (errors != 0)
            frames.append((fault, replace(scan, frame=frame, bad=bad)))
    return frames


def estimates(
    simulator: Simulator, frames: Frames, settings: EstimatorSettings
) -> Iterator[tuple[str, Scan, Estimate]]:
    """Of the frames with a fault. The clean ones only give the estimator its history."""
    with Estimator(simulator.network, simulator.points, settings) as estimator:
        for fault, scan in frames:
            if fault or not settings.cold:
                estimator.wait()
                estimate = estimator.step(scan.frame)
                if fault:
                    yield fault, scan, estimate


def measure(network: Network, options: Namespace) -> dict[str, dict[str, Score]]:
    """Each method's score on each fault."""
    _, seeds, count = next(each for each in SAMPLES if len(network.buses.id) <= each[0])
    scores = {method: dict.fromkeys(GROUP_OF, Score()) for method in options.method}
    for seed in options.seeds or range(seeds):
        simulator = Simulator(network, options.plan or "typical", seed)
        frames = episodes(simulator, [*GROUP_OF] * (options.episodes or count), FAULTY_FRAMES)
        for method, own in scores.items():
            settings = EstimatorSettings(method=method, cold=options.cold, workers=1)
            for fault, scan, estimate in estimates(simulator, frames, settings):
                own[fault] = total([own[fault], score(simulator, scan, estimate)])
                if options.verbose:
                    print_silent(f"{method}, seed {seed}, {fault}", simulator, scan, estimate)
    return scores


def by_group(scores: dict[str, Score]) -> dict[str, Score]:
    return {group: total(map(scores.get, faults)) for group, faults in GROUPS.items()}


def _off_and_silent(counts: Score) -> str:
    shares = (counts.share(part, "meters", 1000) for part in ("off", "silent"))
    return " / ".join(f"{round(share, 2):.3g}" for share in shares)


def _figures(scores: dict[str, Score]) -> dict[str, object]:
    (quiet, scattered, hard, status), whole = by_group(scores).values(), total(scores.values())
    return {
        "frames": whole.frames,
        "quiet: ok %": quiet.share("ok_frames", "frames"),
        "scattered: off / silent ‰": _off_and_silent(scattered),
        "hard: off / silent ‰": _off_and_silent(hard),
        "hard: found %": hard.share("found", "gross"),
        "hard: doubted %": round(hard.share("doubted", "buses"), 2),
        "status: off / silent ‰": _off_and_silent(status),
        "status: found %": status.share("statuses_found", "statuses"),
        "blamed ‰": round(whole.share("blamed", "sound", 1000), 2),
    }


def faults(options: Namespace) -> None:
    scores = {
        (case, method): own
        for case in options.cases
        for method, own in measure(load_network(case), options).items()
    }
    figures = {key: _figures(own) for key, own in scores.items()}
    headings = "network", "method", *next(iter(figures.values()))
    table(headings, [(*key, *own.values()) for key, own in figures.items()])
    print("Frames with a silent error, by fault:\n")
    rows = [
        (*key, own["clean"].frames, *(each.silent_frames for each in own.values()))
        for key, own in scores.items()
    ]
    table(("network", "method", "frames of each", *GROUP_OF), rows)
