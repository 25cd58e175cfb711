"""A fit as evidence on the parameters: each is one more column beside its Jacobian."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from gridtrim.engine.network.quantities import flow_of, injection_of
from gridtrim.engine.parameter_errors.slopes import Columns, columns_of, flow_slopes
from gridtrim.engine.problem.gauss_newton import converge
from gridtrim.engine.problem.least_squares import CRITICAL, Fit, Problem
from gridtrim.engine.problem.model import GridModel
from gridtrim.engine.problem.parameters import Parameter
from gridtrim.engine.problem.penalties import base_penalties
from gridtrim.engine.runtime.arrays import Floats, Ints, Mask, pointers

PROBES = 8  # give each multiplier's variance within a factor of two, which is enough to rank by
MOST_STEPS = 5
SETTLED = 0.2  # standard deviations that a parameter may still have to move


@dataclass(frozen=True)
class ParameterEvidence:
    """A fit, and the parameter values that it was made with."""

    model: GridModel
    values: Floats  # of all the parameters, as the problem has them
    problem: Problem
    fit: Fit
    noise: float  # of the readings, in sigmas: less than 1 for the mean of many frames
    lost: Mask  # rows that have nothing to say, whatever the parameters

    @cached_property
    def penalty(self) -> float:
        """Of calling a meter wrong."""
        return base_penalties(len(self.lost), int(np.count_nonzero(self.fit.excluded)))[0]

    def columns(self, parameters: Ints) -> Columns:
        """Of the rows that have something to say."""
        at = self.model.parameters, self.values, self.problem, self.fit.factored.state
        start, row, slope = columns_of(*at, parameters)
        kept = ~self.lost[row] & (slope != 0)
        return Columns(pointers(kept.astype(np.int64))[start], row[kept], slope[kept])

    def column(self, parameter: int) -> Floats:
        """Each row's derivative by this parameter."""
        at = self.model.parameters, self.values, self.problem, self.fit.factored.state
        _, row, slope = columns_of(*at, np.array([parameter]))
        return np.bincount(row, slope, len(self.lost)).astype(float)

    def unexplained(self, column: Floats) -> Floats:
        """What no change of the state can imitate, scaled so that its square adds to the cost."""
        kept = ~self.fit.excluded
        _, moved, errors = self.fit.factored.solve_with_errors(column * kept)
        left = (column - moved) * np.sqrt(self.problem.weight) * kept
        return np.asarray(left if errors is None else np.r_[left, -errors.ravel()]) / self.noise

    @cached_property
    def residual(self) -> Floats:
        """The fit's, before the ordinary errors of the impedances take their share."""
        return self.fit.residual + self.fit.factored.shift(self.fit.errors)

    def estimate(self, parameter: int) -> tuple[float, float]:
        """Its best change by this fit, and the standard deviation: infinite if nothing tells."""
        column = self.column(parameter)
        seen = self.unexplained(column)
        whole = (column**2 * self.problem.weight).sum(where=~self.problem.layout.is_zero)
        if (information := float(seen @ seen)) <= CRITICAL * whole or not information:
            return 0.0, np.inf
        return float(seen @ self.unexplained(self.residual)) / information, information**-0.5

    def refitted(
        self, excluded: Mask, parameter: int = -1, value: float = 0.0
    ) -> "ParameterEvidence":
        values, problem = self.values, self.problem
        if parameter >= 0:
            values = values.copy()
            values[parameter] = value
            problem = replace(
                problem, topology=self.model.parameters.applied(problem.topology, values)
            )
        fit = converge(problem, excluded, self.fit.state, self.fit.factored)
        return replace(self, values=values, problem=problem, fit=fit)

    def freed(self, parameter: int, excluded: Mask) -> tuple["ParameterEvidence", float]:
        """The AC fit with this parameter free within its limits, and its standard deviation."""
        table, now, sigma = self.model.parameters, self.refitted(excluded), np.inf
        for _ in range(MOST_STEPS):
            (change, sigma), old = now.estimate(parameter), now.values[parameter]
            value = min(max(old + change, table.low[parameter]), table.high[parameter])
            if not np.isfinite(value) or value == old:
                break
            now = now.refitted(excluded, parameter, value)
            if abs(value - old) < SETTLED * sigma:
                break
        return now, sigma

    def suspicion(self, seed: int) -> Floats:
        """Roughly, how much the cost would fall if each parameter were estimated.

        That is the square of its normalised Lagrange multiplier (Zhu and Abur 2006), plus the
        penalties of the nearby outliers whose errors it would explain. The variances come from
        random residuals. A shunt has none: it shows as outliers, and is tested when they begin.
        """
        table, problem, fit = self.model.parameters, self.problem, self.fit
        n, m, quantity = len(fit.state), table.branches, problem.meters.quantity
        flows = flow_of(n, np.arange(2 * m)[:, None], np.arange(2)).reshape(m, 4)
        buses = problem.topology.incidence.bus[:, None]
        injections = injection_of(n, buses, np.arange(2)).reshape(m, 4)
        slopes = flow_slopes(table, self.values, problem, fit.factored.state, np.arange(m))
        jacobian = np.stack([slopes.real, slopes.imag], axis=-1).reshape(
            Parameter.SUSCEPTANCE, m, 4
        )

        def along(jacobian: Floats, of_rows: Floats) -> Floats:
            pull = np.bincount(quantity, of_rows, len(fit.quantities))
            return np.asarray(np.einsum("kbi,bi->kb", jacobian, pull[flows] + pull[injections]))

        def multipliers(residual: Floats) -> Floats:
            return along(
                jacobian, self.unexplained(residual)[: len(quantity)] * np.sqrt(problem.weight)
            )

        rng = np.random.default_rng(seed)
        probes = rng.standard_normal((PROBES, len(quantity))) * problem.sigma
        probes += [fit.factored.shift(rng.standard_normal((m, 3))) + 0 * each for each in probes]
        variance = sum(multipliers(probe) ** 2 for probe in probes) / PROBES
        floor = CRITICAL * along(jacobian**2, problem.weight * ~problem.layout.is_zero) + 1e-30
        squares = multipliers(self.residual / self.noise) ** 2 / (variance + floor)
        main = np.sign(jacobian) * (abs(jacobian) > abs(jacobian).max(axis=2, keepdims=True) / 4)
        leaning = abs(along(main, np.sign(fit.residual) * (fit.excluded & ~self.lost)))
        of_branches = (squares + self.penalty * (leaning - 1).clip(0)).ravel()
        return np.asarray(np.r_[of_branches, np.zeros(len(table.is_off))] * table.is_free)
