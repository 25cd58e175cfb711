"""What opening would gain by Kirchhoff's voltage law, in the linear model of the whole grid.

A line that is idle may be open or not, and the current law cannot tell. If it is open, the ends
beyond it have an angle and a voltage of their own: two more unknowns, whose worth one solve gives.
"""

import numpy as np

from gridtrim.engine.arrays import Floats, Ints, Mask
from gridtrim.engine.network.equations import flow_of, flow_slopes, injection_of
from gridtrim.engine.outcome import Attempt
from gridtrim.engine.solvers.gauss_newton import linear_fit

WIDEST = 0.5  # radians or per unit across the gap; it also keeps the test of a radial line finite


class LoopTest:
    def __init__(self, attempt: Attempt, reopened: Mask) -> None:
        """The outliers at the `reopened` buses count again: they may be the status's doing."""
        problem, fit = attempt.scene.problem, attempt.outcome.fit
        self._problem, self._scale = problem, attempt.start.scale
        excluded = fit.excluded & ~reopened[problem.layout.meters.bus]
        self._fit = linear_fit(problem, excluded, fit.state, fit.linear)
        self._weight = problem.weight * ~excluded
        self._slopes = flow_slopes(problem.topology.wiring, problem.topology.admittance, fit.state)

    def _shifts(self, terminals: Ints, shunt_buses: Ints) -> Floats:
        """(2, quantities): how they move with the angle and the voltage beyond the gap."""
        bus, n = self._problem.topology.wiring.bus, len(self._fit.state)
        shifts, both = np.zeros((len(self._fit.quantities), 2)), np.r_[terminals, terminals ^ 1]
        for part in (0, 1):
            near, far = self._slopes[terminals, part], self._slopes[terminals ^ 1, part]
            slopes = np.r_[near[:, :2], far[:, ::2] * [-1, 1]]
            np.add.at(shifts, flow_of(n, both, part), slopes)
            np.add.at(shifts, injection_of(n, bus[both], part), slopes)
            shifts[injection_of(n, shunt_buses, part), part] += 1 / WIDEST
        return shifts.T

    def gain(self, terminals: Ints, shunt_buses: Ints) -> float:
        """The fall in the objective if these terminals, and shunts at these buses, came loose."""
        shifts = self._shifts(terminals, shunt_buses)[:, self._problem.layout.pattern.quantity]
        shifts = np.array([shift - self._fit.linear.solve(shift.copy())[1] for shift in shifts])
        weighted = shifts * self._weight / self._scale**2
        pull = weighted @ self._fit.residual
        return float(pull @ np.linalg.solve(weighted @ shifts.T + np.eye(2) / WIDEST**2, pull))
