"""Find the cheapest plan by integer programming, adding connectivity cuts as they are violated."""

from time import monotonic
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.optimize import Bounds, LinearConstraint, milp

from gridtrim.engine.calibration.coverage import PlanProblem
from gridtrim.engine.network.quantities import first_flow, flow_terminal, injection_bus
from gridtrim.engine.runtime.arrays import Ints, Mask, spans
from gridtrim.engine.topology.graph import islands


class ProgramSolution(NamedTuple):
    """The RTUs chosen, a lower bound on the cost, and whether they form a complete plan."""

    trusted: Mask
    bound: float
    is_complete: bool


class _IntegerProgram:
    """The constraints, on a variable for each RTU and one for each use of an injection.

    An injection can be assigned to one branch of its bus, where it takes the place of a flow meter.
    """

    def __init__(self, problem: PlanProblem) -> None:
        coverage, self.problem, rtus = problem.coverage, problem, len(problem.cost)
        n, (bus, start, terminals) = coverage.buses, coverage.incidence
        self.ends = bus.reshape(-1, 2)
        near, far = problem.target_island[self.ends.T]
        inside = coverage.joined & (near == far) & (near >= 0)
        is_flow = coverage.power >= first_flow(n)
        flow = flow_terminal(n, coverage.power[is_flow]) // 2
        at = injection_bus(n, coverage.power[~is_flow])
        on_border = np.bincount(self.ends[coverage.joined & ~inside].ravel(), minlength=n) > 0
        metered = np.unique(at[~on_border[at]])
        assignable = terminals[spans(start, metered)]
        assignable = assignable[inside[assignable // 2]]
        self.size, assignment = rtus + len(assignable), rtus + np.arange(len(assignable))
        # Each way to have a branch in the tree: the branch, and the variable that allows it.
        self.branch = np.r_[flow[inside[flow]], assignable // 2]
        self.variable = np.r_[coverage.power_rtu[is_flow][inside[flow]], assignment]
        owner = coverage.power_rtu[~is_flow]
        assigned = self._rows(bus[assignable], assignment, n)
        trusted = self._rows(at[owner >= 0], owner[owner >= 0], n)
        island = problem.target_island[coverage.voltage]
        volts = self._rows(island[island >= 0], coverage.voltage_rtu[island >= 0], n)
        free = np.bincount(at[owner < 0], minlength=n).clip(max=1)
        self.constraints = [
            LinearConstraint(assigned - trusted, ub=free),  # one branch for a known injection
            LinearConstraint(volts[np.unique(island[island >= 0])], lb=1),  # an island's voltage
        ]

    def _rows(self, rows: Ints, variables: Ints, count: int) -> "sp.csr_array[np.float64]":
        matrix = sp.csr_array((np.ones(len(rows)), (rows, variables)), shape=(count, self.size))
        matrix.data[:] = 1.0
        return matrix

    def add_cuts(self, chosen: Mask) -> bool:
        """Require a branch out of each component of this solution. False if it is connected."""
        n, ends = len(self.problem.target_island), self.ends[self.branch]
        component = islands(n, ends[chosen[self.variable]])
        crossing = component[ends[:, 0]] != component[ends[:, 1]]
        sides = component[ends[crossing]]
        if len(sides):
            rows = self._rows(sides.ravel(), np.repeat(self.variable[crossing], 2), n)
            self.constraints.append(LinearConstraint(rows[np.unique(sides)], lb=1))
        return len(sides) > 0


def solve_exactly(problem: PlanProblem, deadline: float) -> ProgramSolution:
    """If time runs out, this gives the last solution, perhaps incomplete, and its bound."""
    program, rtus = _IntegerProgram(problem), len(problem.cost)
    cost = np.r_[problem.cost, np.ones(program.size - rtus)]
    bounds = Bounds(1.0 * (cost == 0), 1.0 * np.isfinite(cost))
    objective = np.where(np.isfinite(cost) & (np.arange(program.size) < rtus), cost, 0.0)
    chosen, bound = np.zeros(program.size, bool), 0.0
    program.add_cuts(chosen)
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
        if not program.add_cuts(chosen):
            return ProgramSolution(chosen[:rtus], bound, True)
    return ProgramSolution(chosen[:rtus] | (problem.cost == 0), bound, False)
