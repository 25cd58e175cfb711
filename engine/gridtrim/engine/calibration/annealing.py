"""Improve a plan by simulated annealing, one torn-off piece at a time (chapters 3 and 4)."""

import math
from time import monotonic

import numpy as np

from gridtrim.engine.calibration.links import Task
from gridtrim.engine.network.equations import site_bus
from gridtrim.engine.runtime.arrays import Ints, Mask, grouped, spans

PIECE_BUSES = 20
SWAPS, HOT, COOLING = 150, 0.6, 0.985  # at first one swap in five that loses a join is taken
IDLE_PIECES = 60  # times the pieces in the grid: so many without a gain end the search


def _choices(task: Task) -> Ints:
    return np.flatnonzero((task.cost > 0) & np.isfinite(task.cost))


def completed(task: Task, trusted: Mask) -> Mask:
    """Add RTUs until it is a plan, and then drop those that it can do without."""
    trusted, choices = trusted.copy(), _choices(task)
    choices, lacking = (
        choices[np.argsort(task.cost[choices], kind="stable")],
        task.shortfall(trusted),
    )
    for gain in (3, 2, 1, 0):  # an injection may help only together with others
        for rtu in choices[~trusted[choices]].tolist() if lacking else ():
            trusted[rtu] = True
            if (left := task.shortfall(trusted)) <= lacking - gain:
                lacking = left
            else:
                trusted[rtu] = False
    for rtu in choices[trusted[choices]][::-1].tolist():
        trusted[rtu] = False
        trusted[rtu] = task.shortfall(trusted) > 0
    return trusted


def torn_off(task: Task, seed: int) -> Ints:
    """Buses around this one, each the neighbour that leaves the fewest links cut."""
    bus, start, terminals = task.links.incidence
    piece, degree = np.array([seed]), np.diff(start)
    while len(piece) < PIECE_BUSES:
        far = bus[terminals[spans(start, piece)] ^ 1]
        near, ties = np.unique(far[~np.isin(far, piece)], return_counts=True)
        if not len(near):
            break
        piece = np.append(piece, near[np.argmin(degree[near] - 2 * ties)])
    return piece


def _anneal(task: Task, plan: Mask, rtus: Ints, rng: np.random.Generator) -> Mask:
    """Drop one of these RTUs, and swap the rest until they make a plan again, a cheaper one."""
    trusted, budget = plan.copy(), task.cost[rtus][plan[rtus]].sum()
    trusted[rng.choice(rtus[plan[rtus]])] = False
    energy, heat = task.shortfall(trusted), HOT
    for _ in range(SWAPS):
        inside, outside = rtus[trusted[rtus]], rtus[~trusted[rtus]]
        if energy == 0:
            return trusted
        swap = [outside[rng.integers(len(outside))], *rng.permutation(inside)[:1]]
        trusted[swap] ^= True
        fresh = (
            task.shortfall(trusted) if task.cost[rtus][trusted[rtus]].sum() < budget else math.inf
        )
        if fresh <= energy or rng.random() < math.exp((energy - fresh) / heat):
            energy = int(fresh)
        else:  # the paper keeps the rejected move's energy, which is wrong
            trusted[swap] ^= True
        heat *= COOLING
    return trusted if energy == 0 else plan


def annealed(task: Task, plan: Mask, bound: float, deadline: float) -> Mask:
    links, rng, choices = task.links, np.random.default_rng(0), _choices(task)
    owner = np.r_[links.power_rtu, links.voltage_rtu]
    at = np.r_[site_bus(links.incidence, links.power), links.voltage]
    start, members = grouped(np.where(np.isin(owner, choices), at, -1), links.buses)
    idle = 0
    while monotonic() < deadline and task.cost[plan].sum() > bound:
        rtus = np.unique(
            owner[members[spans(start, torn_off(task, int(rng.integers(links.buses))))]]
        )
        better = _anneal(task, plan, rtus, rng) if plan[rtus].any() else plan
        idle, plan = idle + 1 if better is plan else 0, better
        if idle > IDLE_PIECES * math.ceil(links.buses / PIECE_BUSES):
            break
    return plan
