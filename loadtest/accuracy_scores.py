"""Score estimates of a bus-branch case against the simulator's truth."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from gridtrim.engine.measurements.points import Points, Target
from gridtrim.engine.network.model import Network
from gridtrim.engine.problem.estimate import BusQuality, Estimate, Verdict
from gridtrim.engine.runtime.arrays import Floats, Mask
from gridtrim.engine.simulation.simulator import Scan, Simulator
from gridtrim.schemas.times import format_time

OFF_SIGMAS = 6  # noise alone never takes an estimate this far from the truth
GROSS_SIGMAS = 10  # a smaller error may be lost in the residuals of a weakly checked meter


class Score(NamedTuple):
    """The counts of one frame, or their sums over many."""

    frames: int = 0
    ok_frames: int = 0
    silent_frames: int = 0  # with at least one silent meter
    meters: int = 0
    off: int = 0  # meters whose quantity has no estimate, or one that is far from the truth
    silent: int = 0  # those of them that are at buses called good
    gross: int = 0  # faulty meters with a large error
    found: int = 0  # those of them that are named
    questioned: int = 0  # those of them that are only called questionable
    sound: int = 0  # meters with no fault
    blamed: int = 0  # those of them that are named
    statuses: int = 0  # that are reported wrongly
    statuses_found: int = 0
    buses: int = 0
    doubted: int = 0  # live buses that are not called good

    def share(self, part: str, whole: str, scale: float = 100) -> float | None:
        count = getattr(self, whole)
        return scale * getattr(self, part) / count if count else None


def total(scores: Iterable[Score]) -> Score:
    return Score(*map(sum, zip(*scores, strict=True)))


def planted_points(points: Points, scan: Scan) -> Mask:
    """The points of the scan's fault, even those whose reading happens to be nearly right."""
    planted = set(scan.planted.points)
    return np.array([name in planted for name in points.name])


def wrong_branches(scan: Scan) -> set[int]:
    """The ids of the branches whose status is reported wrongly."""
    return {status.slot // 2 + 1 for status in scan.planted.wrong_statuses}


def _good_buses(network: Network, estimate: Estimate) -> Mask:
    buses = estimate.buses
    return np.isin(network.buses.id, buses.labels.id[buses.quality == BusQuality.GOOD])


def _at_good_buses(network: Network, points: Points, is_good: Mask) -> Mask:
    """A flow is there only if both ends of its branch are good."""
    at_good, on_bus = np.zeros(len(points.name), bool), points.target == Target.BUS
    at_good[on_bus] = is_good[points.element[on_bus]]
    on_branch, ends = points.target == Target.BRANCH, network.nodes.bus[network.branches.nodes]
    at_good[on_branch] = is_good[ends[points.element[on_branch]]].all(axis=1)
    return at_good


def _errors(simulator: Simulator, scan: Scan, estimate: Estimate) -> tuple[Floats, Mask, Mask]:
    """The error of each point's estimate in sigmas, the meters that are off, and the silent."""
    network, points = simulator.network, simulator.points
    error = abs(estimate.points.estimated - scan.exact) / points.sigma
    off = points.is_meter & ~(error <= OFF_SIGMAS)
    return error, off, off & _at_good_buses(network, points, _good_buses(network, estimate))


def print_silent(label: str, simulator: Simulator, scan: Scan, estimate: Estimate) -> None:
    error, _, silent = _errors(simulator, scan, estimate)
    for point in np.flatnonzero(silent):
        print(
            f"{simulator.network.name}, {label}, {format_time(scan.frame.time)}: "
            f"{simulator.points.name[point]} is estimated {error[point]:.1f} sigmas off; "
            f"the meter is {'bad' if scan.bad[point] else 'sound'}, "
            f"and its verdict is {Verdict(estimate.points.verdict[point]).name.lower()}"
        )


def score(simulator: Simulator, scan: Scan, estimate: Estimate) -> Score:
    points, is_good = simulator.points, _good_buses(simulator.network, estimate)
    is_live = ~np.isnan(scan.vm_pu)
    _, off, silent = _errors(simulator, scan, estimate)
    is_large = abs(scan.frame.values - scan.exact) > GROSS_SIGMAS * points.sigma
    gross = points.is_meter & scan.bad & is_large
    sound = points.is_meter & ~scan.bad & ~planted_points(points, scan)
    verdict, wrong = estimate.points.verdict, wrong_branches(scan)
    named = verdict == Verdict.OUTLIER
    counted = {
        "ok_frames": estimate.status == "ok",
        "silent_frames": silent.any(),
        "meters": points.is_meter,
        "off": off,
        "silent": silent,
        "gross": gross,
        "found": gross & named,
        "questioned": gross & (verdict == Verdict.QUESTIONABLE),
        "sound": sound,
        "blamed": sound & named,
        "buses": is_live,
        "doubted": is_live & ~is_good,
    }
    return Score(
        frames=1,
        statuses=len(wrong),
        statuses_found=len(wrong & {each.element for each in estimate.topology_errors}),
        **{name: int(np.count_nonzero(mask)) for name, mask in counted.items()},
    )
