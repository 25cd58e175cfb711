"""What opening would gain by Kirchhoff's voltage law, in the linear model of the whole grid.

A line that is idle may be open or not, and the current law cannot tell. If it is open, the ends
beyond it have an angle and a voltage of their own: two more unknowns in a small fit.
"""

import numpy as np

from gridtrim.engine.linalg.covariance import covariance_among, scratch_for
from gridtrim.engine.network.equations import flow_derivatives
from gridtrim.engine.network.quantities import flow_of, injection_of
from gridtrim.engine.problem.gauss_newton import linear_fit
from gridtrim.engine.problem.outcome import SolvedFrame
from gridtrim.engine.runtime.arrays import Floats, Ints, Mask, spans

WIDEST = 0.5  # radians or per unit across the gap; it also keeps the test of a radial line finite


class LoopTest:
    """The whole grid's linear fit, for testing whether idle equipment is open."""

    def __init__(self, solved: SolvedFrame, reopened: Mask) -> None:
        """The outliers at the `reopened` buses count again: they may be the status's doing."""
        problem, fit = solved.prepared.problem, solved.outcome.fit
        self._problem, self._scale = problem, solved.start.scale
        excluded = fit.excluded & ~reopened[problem.meters.bus]
        self._fit = linear_fit(problem, excluded, fit.state, fit.factored)
        self._scratch = scratch_for(self._fit.factored.structure)
        self._weight = problem.weight * ~excluded
        self._derivatives = flow_derivatives(
            problem.topology.incidence, problem.topology.admittance, fit.state
        )

    def _shifts(self, terminals: Ints, shunt_buses: Ints) -> tuple[Ints, Floats]:
        """The rows that move with the angle and the voltage beyond the gap, and by how much."""
        problem, n, both = self._problem, len(self._fit.state), np.r_[terminals, terminals ^ 1]
        bus, meters = problem.topology.incidence.bus[both], problem.meters
        rows = spans(meters.bus_start, np.unique(np.r_[bus, shunt_buses]))
        quantity, shifts = meters.quantity[rows, None], np.zeros((len(rows), 2))
        for part in (0, 1):
            near, far = self._derivatives[terminals, part], self._derivatives[terminals ^ 1, part]
            sees = (quantity == flow_of(n, both, part)) | (quantity == injection_of(n, bus, part))
            shifts += sees @ np.r_[near[:, :2], far[:, ::2] * [-1, 1]]
            shifts[:, part] += (quantity == injection_of(n, shunt_buses, part)).sum(axis=1) / WIDEST
        moving = shifts.any(axis=1)
        return rows[moving], shifts[moving]

    def gain(self, terminals: Ints, shunt_buses: Ints) -> float:
        """The fall in the objective if these terminals, and shunts at these buses, came loose."""
        (rows, shifts), factored = self._shifts(terminals, shunt_buses), self._fit.factored
        if not len(rows):
            return 0.0
        root = np.sqrt(self._weight[rows])
        hat = covariance_among(
            factored.structure, factored.factor, factored.jacobian, rows, root, self._scratch
        )
        shifts *= root[:, None] / self._scale
        pull = shifts.T @ (self._fit.residual[rows] * root / self._scale)
        spread = shifts.T @ (shifts - hat @ shifts) + np.eye(2) / WIDEST**2
        return float(pull @ np.linalg.solve(spread, pull))
