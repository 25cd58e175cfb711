"""The standard deviation of every bus's and flow's estimate."""

from dataclasses import replace

import numpy as np

from gridtrim.engine.linalg.cholesky import factorise
from gridtrim.engine.linalg.orthogonal import MultifrontalQr
from gridtrim.engine.linalg.structure import analyse
from gridtrim.engine.linalg.variance import fitted_variances
from gridtrim.engine.network.equations import Pattern, build_jacobian, pattern_of
from gridtrim.engine.network.quantities import quantity_count, split_quantities
from gridtrim.engine.problem.estimate import Estimate
from gridtrim.engine.problem.least_squares import FactoredJacobian, Problem, QrJacobian
from gridtrim.engine.problem.outcome import SolvedFrame
from gridtrim.engine.problem.uncertainty import AugmentedPattern, flow_terms_of
from gridtrim.engine.runtime.arrays import Floats

PROBE = 1e-6  # of the least weight: with less, the orthogonal solver loses a probe in rounding


class _Probes:
    """Every published quantity as a row without weight, after the meters' rows.

    The inverse of the gain matrix is known only where its factor has entries. An unmetered
    injection ties buses that no meter does, so the factor is laid out again, with room for all.
    """

    def __init__(self, problem: Problem) -> None:
        incidence, n = problem.topology.incidence, len(problem.held)
        self.layout, self.is_augmented = problem.layout, problem.spread > 0
        meters = self.layout.augmented if self.is_augmented else self.layout.pattern
        # An angle has the pattern of its magnitude, so the first n quantities come twice.
        quantity = np.r_[:n, : quantity_count(n, len(incidence.bus))]
        self._pattern = pattern_of(incidence, quantity)
        probes: Pattern | AugmentedPattern = self._pattern
        self._terms, columns = flow_terms_of(incidence, quantity), n
        if self.is_augmented:
            probes = self._augmented = AugmentedPattern(
                self._pattern, self.layout.errors, self._terms
            )
            columns = probes.columns
        start = np.r_[meters.start, meters.start[-1] + probes.start[1 : len(quantity) + 1]]
        column = np.r_[meters.column, probes.column][: start[-1]]
        self._structure, self._schedule = analyse(start, column, columns, self.layout.threads)

    def variance(self, factored: FactoredJacobian) -> Floats:
        """Of each angle, and then of each quantity."""
        topology, n = factored.topology, len(factored.state)
        probes = build_jacobian(
            topology.incidence, topology.admittance, self._pattern, factored.state
        )
        probes[:n] = (1.0, 0.0)
        if factored.allowance:
            of_terms = self._terms.of(factored.allowance.sensitivity.of_flows)
            probes = self._augmented.jacobian(probes, of_terms)[: -self._augmented.priors]
        jacobian, own = np.concatenate([factored.jacobian, probes]), len(factored.all_weights)
        weight = np.r_[factored.all_weights, np.zeros(len(self._pattern.quantity))]
        held = np.pad(factored.held, ((0, len(self._structure.order) - n), (0, 0)))
        rows = self._structure, self._schedule, jacobian, weight, held
        if isinstance(factored, QrJacobian):
            weight[own:] = PROBE * weight[weight > 0].min()
            return MultifrontalQr(*rows).variance()[own:]
        factor = factorise(*rows)
        return fitted_variances(self._structure, self._schedule, factor, jacobian).of_rows[own:]


class StandardDeviations:
    """Adds standard deviations to estimates. Its layout lasts as long as that of the meters."""

    def __init__(self) -> None:
        self._probes: _Probes | None = None

    def added(self, estimate: Estimate, solved: SolvedFrame, base_mva: float) -> Estimate:
        problem, fit, n = solved.prepared.problem, solved.outcome.fit, len(estimate.buses.island)
        kept = self._probes
        if (
            not kept
            or kept.layout is not problem.layout
            or kept.is_augmented != (problem.spread > 0)
        ):
            kept = self._probes = _Probes(problem)
        deviation = solved.outcome.scale * np.sqrt(kept.variance(fit.factored))
        angle, quantities = deviation[:n], deviation[n:]
        exact = problem.layout.is_zero & problem.tested & ~fit.excluded
        quantities[problem.meters.quantity[exact]] = 0.0
        quantities[n:] *= base_mva
        buses, branches = estimate.buses, estimate.branches
        values = np.stack([buses.vm_pu, buses.va_deg, buses.p_mw, buses.q_mvar], axis=1)
        voltages, injections, flows = split_quantities(n, quantities)
        of_buses, of_flows = np.c_[voltages, np.degrees(angle), injections], flows.reshape(-1, 2, 2)
        of_buses[np.isnan(values)] = of_flows[np.isnan(branches.p_mw)] = np.nan
        return replace(
            estimate, buses=replace(buses, sd=of_buses), branches=replace(branches, sd=of_flows)
        )
