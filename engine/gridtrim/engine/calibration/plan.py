"""Choose the RTUs to calibrate in the field, and order the others by their distance from those."""

import math
from time import monotonic

import numpy as np

from gridtrim.engine.calibration.annealing import anneal_plan, complete_plan
from gridtrim.engine.calibration.coverage import PlanProblem, find_coverage, plan_problem
from gridtrim.engine.calibration.integer_program import solve_exactly
from gridtrim.engine.measurements.meters import Meters, Role, place_meters
from gridtrim.engine.measurements.parts import find_parts
from gridtrim.engine.measurements.points import Points
from gridtrim.engine.network.model import Network
from gridtrim.engine.network.quantities import flow_terminal
from gridtrim.engine.runtime.arrays import Floats, Mask
from gridtrim.engine.topology.cycles import hops_from
from gridtrim.engine.topology.processor import Topology, file_statuses, process
from gridtrim.schemas.calibration import Plan

EXACT_SHARE = 0.5  # of the time limit, for the integer program; annealing gets the rest


def _cheapest(problem: PlanProblem, seconds: float) -> tuple[Mask, float]:
    begun, finite = monotonic(), problem.cost[np.isfinite(problem.cost)]
    if (problem.target_island < 0).all():
        return problem.cost == 0, 0.0
    trusted, bound, is_complete = solve_exactly(problem, begun + EXACT_SHARE * seconds)
    if (finite == finite.round()).all():
        bound = math.ceil(bound - 1e-6)
    if not is_complete:
        trusted = anneal_plan(problem, complete_plan(problem, trusted), bound, begun + seconds)
    return trusted, bound


def _rtus_by_distance(
    topology: Topology, meters: Meters, trusted: Mask, reached: Mask
) -> list[list[int]]:
    rtu = np.where(meters.role == Role.METER, meters.groups.of_row, -1)
    sources = np.unique(meters.bus[(rtu >= 0) & trusted[rtu]])
    far, rows = len(topology.island), (rtu >= 0) & reached & ~trusted[rtu]
    hops = np.full(len(trusted), far + 1)
    bus_hops = hops_from(topology.incidence, topology.joined, sources, far)
    np.minimum.at(hops, rtu[rows], bus_hops[meters.bus[rows]])
    return [np.flatnonzero(hops == distance).tolist() for distance in np.unique(hops[hops <= far])]


def _reached_rows(problem: PlanProblem, meters: Meters) -> Mask:
    """The rows whose buses all lie in one island that the plan observes."""
    island, bus = problem.target_island, problem.coverage.incidence.bus
    crossing = np.repeat(problem.coverage.joined, 2)
    crossing &= island[bus] != island[bus[np.arange(len(bus)) ^ 1]]
    on_border = np.bincount(bus[crossing], minlength=len(island)) > 0
    lost = meters.is_power & on_border[meters.bus]
    lost[meters.is_flow] = crossing[flow_terminal(len(island), meters.quantity[meters.is_flow])]
    reached: Mask = (island[meters.bus] >= 0) & ~lost
    return reached


def make_plan(
    network: Network, points: Points, cost: Floats, zero_injections: bool, seconds: float
) -> Plan:
    """`cost` is 0 for an RTU that is calibrated already, and inf for one that cannot be visited."""
    topology, names = process(network, file_statuses(network)), points.rtu_names
    parts = find_parts(network, points)
    meters = place_meters(network, points, parts, topology.partition, topology.incidence, False)
    problem = plan_problem(find_coverage(topology, meters, zero_injections), cost)
    trusted, bound = _cheapest(problem, seconds)
    reached = _reached_rows(problem, meters)
    lost = np.unique(meters.points_of(np.flatnonzero(~reached & (meters.role == Role.METER))))
    return Plan(
        field=[names[rtu] for rtu in np.flatnonzero(trusted & (cost > 0))],
        calibrated=[names[rtu] for rtu in np.flatnonzero(cost == 0)],
        cost=float(cost[trusted].sum()),
        bound=min(bound, float(cost[trusted].sum())),
        order=[
            [names[rtu] for rtu in distance]
            for distance in _rtus_by_distance(topology, meters, trusted, reached)
        ],
        unreached=[points.name[point] for point in lost[~trusted[points.rtu[lost]]]],
    )
