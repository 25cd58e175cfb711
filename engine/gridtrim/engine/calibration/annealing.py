"""Improve a plan by simulated annealing, one small subnetwork at a time (chapters 3 and 4)."""

import math
from time import monotonic

import numpy as np

from gridtrim.engine.calibration.coverage import PlanProblem
from gridtrim.engine.network.equations import site_bus
from gridtrim.engine.runtime.arrays import Ints, Mask, grouped, spans

SUBNETWORK_BUSES = 20
SWAPS, START_TEMPERATURE, COOLING = 150, 0.6, 0.985  # at first, one worse swap in five is taken
STALLED_TRIES = 60  # the search ends after this many tries of each subnetwork with no gain


def _visitable_rtus(problem: PlanProblem) -> Ints:
    return np.flatnonzero((problem.cost > 0) & np.isfinite(problem.cost))


def complete_plan(problem: PlanProblem, trusted: Mask) -> Mask:
    """Trust more RTUs until nothing is lacking, and then drop those that are not needed."""
    trusted, candidates = trusted.copy(), _visitable_rtus(problem)
    candidates = candidates[np.argsort(problem.cost[candidates], kind="stable")]
    shortfall = problem.shortfall(trusted)
    for gain in (3, 2, 1, 0):  # an injection may help only together with others
        for rtu in candidates[~trusted[candidates]].tolist() if shortfall else ():
            trusted[rtu] = True
            if (left := problem.shortfall(trusted)) <= shortfall - gain:
                shortfall = left
            else:
                trusted[rtu] = False
    for rtu in candidates[trusted[candidates]][::-1].tolist():
        trusted[rtu] = False
        trusted[rtu] = problem.shortfall(trusted) > 0
    return trusted


def subnetwork_around(problem: PlanProblem, seed: int) -> Ints:
    """Grow a set of buses from `seed`, each time by the neighbour that cuts the fewest branches."""
    bus, start, terminals = problem.coverage.incidence
    buses, degree = np.array([seed]), np.diff(start)
    while len(buses) < SUBNETWORK_BUSES:
        far = bus[terminals[spans(start, buses)] ^ 1]
        near, ties = np.unique(far[~np.isin(far, buses)], return_counts=True)
        if not len(near):
            break
        buses = np.append(buses, near[np.argmin(degree[near] - 2 * ties)])
    return buses


def _anneal_subnetwork(
    problem: PlanProblem, plan: Mask, rtus: Ints, rng: np.random.Generator
) -> Mask:
    """Drop one of these RTUs, and swap the others until the plan is complete again, and cheaper."""
    trusted, budget = plan.copy(), problem.cost[rtus][plan[rtus]].sum()
    trusted[rng.choice(rtus[plan[rtus]])] = False
    energy, temperature = problem.shortfall(trusted), START_TEMPERATURE
    for _ in range(SWAPS):
        inside, outside = rtus[trusted[rtus]], rtus[~trusted[rtus]]
        if energy == 0:
            return trusted
        swap = [outside[rng.integers(len(outside))], *rng.permutation(inside)[:1]]
        trusted[swap] ^= True
        is_cheaper = problem.cost[rtus][trusted[rtus]].sum() < budget
        trial_energy = problem.shortfall(trusted) if is_cheaper else math.inf
        if trial_energy <= energy or rng.random() < math.exp((energy - trial_energy) / temperature):
            energy = int(trial_energy)
        else:  # the paper keeps the rejected move's energy, which is wrong
            trusted[swap] ^= True
        temperature *= COOLING
    return trusted if energy == 0 else plan


def anneal_plan(problem: PlanProblem, plan: Mask, bound: float, deadline: float) -> Mask:
    """The cheapest plan found before the deadline. The search stops early at `bound`."""
    coverage, rng, candidates = problem.coverage, np.random.default_rng(0), _visitable_rtus(problem)
    owner = np.r_[coverage.power_rtu, coverage.voltage_rtu]
    at = np.r_[site_bus(coverage.incidence, coverage.power), coverage.voltage]
    start, members = grouped(np.where(np.isin(owner, candidates), at, -1), coverage.buses)
    stalled = 0
    while monotonic() < deadline and problem.cost[plan].sum() > bound:
        buses = subnetwork_around(problem, int(rng.integers(coverage.buses)))
        rtus = np.unique(owner[members[spans(start, buses)]])
        better = _anneal_subnetwork(problem, plan, rtus, rng) if plan[rtus].any() else plan
        stalled, plan = stalled + 1 if better is plan else 0, better
        if stalled > STALLED_TRIES * math.ceil(coverage.buses / SUBNETWORK_BUSES):
            break
    return plan
