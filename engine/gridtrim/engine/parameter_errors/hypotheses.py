"""Test whether bad meters or a wrong parameter explain the residuals around a branch best."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from gridtrim.engine.linalg.sweep import cheapest
from gridtrim.engine.parameter_errors.evidence import ParameterEvidence
from gridtrim.engine.problem.gauss_newton import linear_fit
from gridtrim.engine.problem.model import GridModel
from gridtrim.engine.problem.parameter_estimates import ParameterEstimates
from gridtrim.engine.problem.parameters import Mobility
from gridtrim.engine.problem.penalties import CORRECTED_EXTRA, MARGIN, MOBILITY_EXTRAS, READ_EXTRA
from gridtrim.engine.runtime.arrays import Floats, Ints, Mask
from gridtrim.engine.topology.cycles import hops_from

HOPS = 2  # within which a wrong parameter gets meters blamed, and has alternatives
MOST_OUTLIERS, MOST_DOUBTED, MOST_ALTERNATIVES = 20, 6, 24
MOST_FITS = 5  # alternatives that are compared in the AC model
NONLINEAR_SHARE = 0.1  # the share of a parameter's gain by which the linear model may misjudge it


class Hypothesis(NamedTuple):
    """One wrong parameter or none, the meters to leave out with it, and the cost of both."""

    cost: float
    parameter: int  # -1 for bad meters alone
    excluded: Mask


@dataclass(frozen=True)
class ParameterVerdict:
    """A parameter that is wrong, and those that would explain the readings as well."""

    parameter: int
    evidence: ParameterEvidence  # with the parameter at its estimate
    sigma: float
    alternatives: tuple[int, ...]
    blamed: Ints  # rows that it clears


def extra_penalties(model: GridModel, estimates: ParameterEstimates) -> Floats:
    """What it costs to call each parameter wrong, beyond a meter's penalty."""
    table = model.parameters
    extra = np.array(MOBILITY_EXTRAS)[table.mobility]
    extra[: 2 * table.branches] = MOBILITY_EXTRAS[Mobility.LISTED]  # files often have old taps
    extra[table.read] = READ_EXTRA
    extra[list(estimates.corrections(model.settings.parameters))] = CORRECTED_EXTRA
    return extra


def _hops(evidence: ParameterEvidence, parameter: int) -> Ints:
    topology = evidence.problem.topology
    ends = evidence.model.parameters.end_buses(topology, parameter)[0]
    return hops_from(topology.incidence, topology.joined, ends, HOPS)


def neighbours(evidence: ParameterEvidence, parameter: int) -> tuple[Ints, Ints]:
    """The other free parameters nearby, and the summed distances of their ends."""
    table, partition = evidence.model.parameters, evidence.problem.topology.partition
    of_nodes = _hops(evidence, parameter)[partition.bus_of_node]
    hops = of_nodes[table.nodes[:, 0]] + of_nodes[table.nodes[:, 1]]
    near = np.flatnonzero((hops <= 2 * HOPS + 1) & table.is_free)
    near = near[near != parameter]
    return near, hops[near]


class ParameterTest:
    """The doubtful meters around one parameter, the seed, as a small dense fit.

    `extra` are as `extra_penalties` gives them. Without `of_rows`, every row has the same penalty.
    """

    def __init__(
        self, evidence: ParameterEvidence, seed: int, extra: Floats, of_rows: Floats | None = None
    ) -> None:
        self.evidence, self.seed, self.extra = evidence, seed, extra
        problem, fit = evidence.problem, evidence.fit
        self.of_rows = np.full(len(fit.excluded), evidence.penalty) if of_rows is None else of_rows
        hops = _hops(evidence, seed)[problem.meters.bus]
        is_open = problem.tested & ~evidence.lost & ~problem.layout.is_certain
        near = np.flatnonzero((hops <= HOPS) & is_open)
        out, kept = near[fit.excluded[near]], near[~fit.excluded[near]]
        out = out[np.argsort(hops[out], kind="stable")[:MOST_OUTLIERS]]
        self.rows = np.r_[out, kept[np.argsort(-abs(fit.normalised[kept]))[:MOST_DOUBTED]]]
        excluded = fit.excluded.copy()
        excluded[out] = False
        # The outliers are let back in, and each gets a column of its own.
        self.open = replace(evidence, fit=linear_fit(problem, excluded, fit.state, fit.factored))
        units = np.arange(len(excluded)) == self.rows[:, None]
        columns = [_unit(self.open.unexplained(unit * problem.sigma)) for unit in units]
        self.columns = np.array([*columns, self.open.unexplained(self.open.residual)])
        self.gram = self.columns @ self.columns.T
        self.meters = self._hypothesis(-1)

    def _hypothesis(self, parameter: int) -> Hypothesis:
        gram, was = self.gram, self.evidence.fit.excluded[self.rows]
        penalties = self.of_rows[self.rows]
        if forced := parameter >= 0:
            column = _unit(self.open.unexplained(self.open.column(parameter)))
            across = self.columns @ column
            gram = np.block([[column @ column, across], [across[:, None], gram]])
            was, penalties = np.r_[False, was], np.r_[0.0, penalties]
        tries = [cheapest(gram, penalties, start, forced) for start in (was, was & False)]
        cost, chosen = min(tries, key=lambda each: each[0])
        excluded = self.open.fit.excluded.copy()
        excluded[self.rows[chosen[int(forced) :]]] = True
        return Hypothesis(cost + forced * self._penalty(parameter), parameter, excluded)

    def _penalty(self, parameter: int) -> float:
        return self.evidence.penalty + float(self.extra[parameter])

    def _alternatives(self, suspicion: Floats | None) -> list[int]:
        """The likeliest; without that knowledge, the nearest."""
        free, hops = neighbours(self.evidence, self.seed)
        rank = hops if suspicion is None else -suspicion[free] / (1 + hops)
        return [int(each) for each in free[np.argsort(rank, kind="stable")[:MOST_ALTERNATIVES]]]

    def _fitted(self, hypothesis: Hypothesis) -> tuple[float, ParameterVerdict]:
        """In the AC model, within the parameter's limits."""
        fitted, sigma = self.evidence.freed(hypothesis.parameter, hypothesis.excluded)
        blamed = np.flatnonzero(
            (self.meters.excluded | self.evidence.fit.excluded) & ~hypothesis.excluded
        )
        cost = self._cost(fitted) + self._penalty(hypothesis.parameter)
        verdict = ParameterVerdict(hypothesis.parameter, fitted, sigma, (), blamed)
        return cost if fitted.fit.converged and np.isfinite(sigma) else np.inf, verdict

    def _cost(self, fitted: ParameterEvidence) -> float:
        misfit = fitted.problem.objective(fitted.fit) / fitted.noise**2
        return misfit + float(self.of_rows.sum(where=fitted.fit.excluded))

    def verdict(self, suspicion: Floats | None = None) -> ParameterVerdict | None:
        """The parameter that is clearly a better explanation than bad meters, if one is."""
        first = self._hypothesis(self.seed)
        if not first.cost < self.meters.cost:
            return None
        hypotheses = [first, *map(self._hypothesis, self._alternatives(suspicion))]
        hypotheses.sort(key=lambda hypothesis: hypothesis.cost)
        reach = (
            hypotheses[0].cost + MARGIN + NONLINEAR_SHARE * (self.meters.cost - hypotheses[0].cost)
        )
        fits = [
            self._fitted(hypothesis)
            for hypothesis in hypotheses[:MOST_FITS]
            if hypothesis.cost < reach
        ]
        (cost, best), *others = sorted(fits, key=lambda each: each[0])
        if not cost + MARGIN < self._cost(self.evidence.refitted(self.meters.excluded)):
            return None
        alternatives = tuple(
            other.parameter for other_cost, other in others if other_cost < cost + MARGIN
        )
        return replace(best, alternatives=alternatives)

    def refinement(self) -> ParameterVerdict | None:
        """The seed's estimate, by the meters that are good without it."""
        cost, verdict = self._fitted(self.meters._replace(parameter=self.seed))
        return verdict if np.isfinite(cost) else None


def _unit(column: Floats) -> Floats:
    """A column that the state explains whole is rounding, and stays too small to be chosen."""
    return column / max(float(np.linalg.norm(column)), 1e-3)
