"""The cheapest plan by integer programming, with the cuts that a solution violates added to it."""

from time import monotonic
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.optimize import Bounds, LinearConstraint, milp
from scipy.sparse.csgraph import connected_components

from gridtrim.engine.calibration.links import Task
from gridtrim.engine.runtime.arrays import Ints, Mask, spans


class Relaxed(NamedTuple):
    trusted: Mask
    bound: float
    is_plan: bool


class _Program:
    """One variable for each RTU, and one for each branch that an injection could stand for."""

    def __init__(self, task: Task) -> None:
        links, self.task, rtus = task.links, task, len(task.cost)
        n, (bus, start, terminals) = links.buses, links.incidence
        self.ends = bus.reshape(-1, 2)
        inside = links.joined & (task.goal[self.ends[:, 0]] == task.goal[self.ends[:, 1]])
        inside &= task.goal[self.ends[:, 0]] >= 0
        is_flow = links.power >= 3 * n
        flow, at = (links.power[is_flow] - 3 * n) // 4, (links.power[~is_flow] - n) // 2
        leaks = np.bincount(self.ends[links.joined & ~inside].ravel(), minlength=n) > 0
        metered = np.unique(at[~leaks[at]])
        stood_for = terminals[spans(start, metered)]
        stood_for = stood_for[inside[stood_for // 2]]
        self.size, extra = rtus + len(stood_for), rtus + np.arange(len(stood_for))
        # Each way to have a branch in the tree: the branch, and the variable that allows it.
        self.branch = np.r_[flow[inside[flow]], stood_for // 2]
        self.variable = np.r_[links.power_rtu[is_flow][inside[flow]], extra]
        owner = links.power_rtu[~is_flow]
        once = self._rows(bus[stood_for], extra, n) - self._rows(
            at[owner >= 0], owner[owner >= 0], n
        )
        goal = task.goal[links.voltage]
        volts = self._rows(goal[goal >= 0], links.voltage_rtu[goal >= 0], n)[
            np.unique(goal[goal >= 0])
        ]
        free = np.bincount(at[owner < 0], minlength=n).clip(max=1)
        self.constraints = [LinearConstraint(once, ub=free), LinearConstraint(volts, lb=1)]

    def _rows(self, rows: Ints, variables: Ints, count: int) -> "sp.csr_array[np.float64]":
        matrix = sp.csr_array((np.ones(len(rows)), (rows, variables)), shape=(count, self.size))
        matrix.data[:] = 1.0
        return matrix

    def cut(self, chosen: Mask) -> bool:
        """Each piece that these leave needs a branch out of it. Gives whether there was any."""
        n, ends = len(self.task.goal), self.ends[self.branch]
        tree = ends[chosen[self.variable]]
        graph = sp.coo_array((np.ones(len(tree)), (tree[:, 0], tree[:, 1])), shape=(n, n))
        count, piece = connected_components(graph, directed=False)
        crossing = piece[ends[:, 0]] != piece[ends[:, 1]]
        sides = piece[ends[crossing]]
        if len(sides):
            rows = self._rows(sides.ravel(), np.repeat(self.variable[crossing], 2), count)
            self.constraints.append(LinearConstraint(rows[np.unique(sides)], lb=1))
        return len(sides) > 0


def solve_exactly(task: Task, deadline: float) -> Relaxed:
    """If time runs out: the last solution, which may fall short, and the bound that it proves."""
    program, rtus = _Program(task), len(task.cost)
    cost = np.r_[task.cost, np.ones(program.size - rtus)]
    bounds = Bounds(1.0 * (cost == 0), 1.0 * np.isfinite(cost))
    objective = np.where(np.isfinite(cost) & (np.arange(program.size) < rtus), cost, 0.0)
    chosen, bound = np.zeros(program.size, bool), 0.0
    program.cut(chosen)
    while (seconds := deadline - monotonic()) > 0:
        found = milp(
            objective,
            constraints=program.constraints,
            integrality=np.ones(program.size, np.int64),
            bounds=bounds,
            options={"time_limit": seconds, "mip_rel_gap": 0},
        )
        if found.x is None:
            break
        chosen, bound = found.x > 0.5, max(bound, found.mip_dual_bound or 0.0)
        if not program.cut(chosen):
            return Relaxed(chosen[:rtus], bound, True)
    return Relaxed(chosen[:rtus] | (task.cost == 0), bound, False)
