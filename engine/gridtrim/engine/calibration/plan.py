"""Which RTUs to calibrate in the field, and in which order the others follow from them."""

import math
from time import monotonic

import numpy as np

from gridtrim.engine.calibration.annealing import annealed, completed
from gridtrim.engine.calibration.exact import solve_exactly
from gridtrim.engine.calibration.links import Task, find_links, set_task
from gridtrim.engine.measurements.meters import Meters, Role, place_meters
from gridtrim.engine.measurements.parts import find_parts
from gridtrim.engine.measurements.points import Points
from gridtrim.engine.network.model import Network
from gridtrim.engine.runtime.arrays import Floats, Mask
from gridtrim.engine.topology.cycles import hops_from
from gridtrim.engine.topology.processor import Topology, file_statuses, process
from gridtrim.schemas.calibration import Plan

EXACT_SHARE = 0.5  # of the time


def _cheapest(task: Task, seconds: float) -> tuple[Mask, float]:
    begun, finite = monotonic(), task.cost[np.isfinite(task.cost)]
    if (task.goal < 0).all():
        return task.cost == 0, 0.0
    trusted, bound, is_plan = solve_exactly(task, begun + EXACT_SHARE * seconds)
    if (finite == finite.round()).all():
        bound = math.ceil(bound - 1e-6)
    if not is_plan:
        trusted = annealed(task, completed(task, trusted), bound, begun + seconds)
    return trusted, bound


def _order(topology: Topology, meters: Meters, trusted: Mask, reached: Mask) -> list[list[int]]:
    rtu = np.where(meters.role == Role.METER, meters.groups.of_row, -1)
    sources = np.unique(meters.bus[(rtu >= 0) & trusted[rtu]])
    far, rows = len(topology.island), (rtu >= 0) & reached & ~trusted[rtu]
    hops = np.full(len(trusted), far + 1)
    np.minimum.at(
        hops,
        rtu[rows],
        hops_from(topology.incidence, topology.joined, sources, far)[meters.bus[rows]],
    )
    return [np.flatnonzero(hops == wave).tolist() for wave in np.unique(hops[hops <= far])]


def _reached(task: Task, meters: Meters) -> Mask:
    """The rows all of whose buses are in one group that is reached."""
    (bus, _, _), n, joined = task.links.incidence, len(task.goal), np.repeat(task.links.joined, 2)
    cut = joined & (task.goal[bus] != task.goal[bus[np.arange(len(bus)) ^ 1]])
    at_bus = np.bincount(bus[cut], minlength=n) > 0
    lost = np.r_[np.zeros(n, bool), np.repeat(np.r_[at_bus, cut], 2), False]
    reached: Mask = (task.goal[meters.bus] >= 0) & ~lost[np.minimum(meters.quantity, len(lost) - 1)]
    return reached


def make_plan(
    network: Network, points: Points, cost: Floats, zero_injections: bool, seconds: float
) -> Plan:
    """`cost` is 0 for an RTU that is calibrated already, and inf for one that cannot be visited."""
    topology, names = process(network, file_statuses(network)), points.rtu_names
    parts = find_parts(network, points)
    meters = place_meters(network, points, parts, topology.partition, topology.incidence, False)
    task = set_task(find_links(topology, meters, zero_injections), cost)
    trusted, bound = _cheapest(task, seconds)
    reached = _reached(task, meters)
    lost = np.unique(meters.points_of(np.flatnonzero(~reached & (meters.role == Role.METER))))
    return Plan(
        field=[names[rtu] for rtu in np.flatnonzero(trusted & (cost > 0))],
        calibrated=[names[rtu] for rtu in np.flatnonzero(cost == 0)],
        cost=float(cost[trusted].sum()),
        bound=min(bound, float(cost[trusted].sum())),
        order=[[names[rtu] for rtu in wave] for wave in _order(topology, meters, trusted, reached)],
        unreached=[points.name[point] for point in lost[~trusted[points.rtu[lost]]]],
    )
