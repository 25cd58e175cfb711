"""The standard deviation of every bus's and flow's estimate."""

from dataclasses import replace

import numpy as np

from gridtrim.engine.linalg.cholesky import factorise
from gridtrim.engine.linalg.orthogonal import MultifrontalQr
from gridtrim.engine.linalg.structure import analyse
from gridtrim.engine.linalg.variance import fitted_variance
from gridtrim.engine.network.equations import build_jacobian, pattern_of
from gridtrim.engine.network.quantities import quantity_count, split_quantities
from gridtrim.engine.problem.estimate import Estimate
from gridtrim.engine.problem.least_squares import FactoredJacobian, Problem, QrJacobian, RowLayout
from gridtrim.engine.problem.outcome import SolvedFrame
from gridtrim.engine.runtime.arrays import Floats

PROBE = 1e-6  # of the least weight: with less, the orthogonal solver loses a probe in rounding


class _Probes:
    """Every published quantity as a row without weight, after the meters' rows.

    The inverse of the gain matrix is known only where its factor has entries. An unmetered
    injection ties buses that no meter does, so the factor is laid out again, with room for all.
    """

    def __init__(self, problem: Problem) -> None:
        incidence, meters, n = problem.topology.incidence, problem.layout.pattern, len(problem.held)
        self.layout: RowLayout = problem.layout
        # An angle has the pattern of its magnitude, so the first n quantities come twice.
        quantity = np.r_[:n, : quantity_count(n, len(incidence.bus))]
        self._pattern = probes = pattern_of(incidence, quantity)
        start = np.r_[meters.start, meters.start[-1] + probes.start[1:]]
        column, threads = np.r_[meters.column, probes.column], self.layout.schedule.halves.threads
        self._structure, self._schedule = analyse(start, column, n, threads)

    def variance(self, factored: FactoredJacobian) -> Floats:
        """Of each angle, and then of each quantity."""
        topology, n = factored.topology, len(factored.state)
        probes = build_jacobian(
            topology.incidence, topology.admittance, self._pattern, factored.state
        )
        probes[:n] = (1.0, 0.0)
        jacobian = np.concatenate([factored.jacobian, probes])
        weight = np.r_[factored.weight, np.zeros(len(self._pattern.quantity))]
        rows = self._structure, self._schedule, jacobian, weight, factored.held
        if isinstance(factored, QrJacobian):
            weight[len(factored.weight) :] = PROBE * weight[weight > 0].min()
            variance = MultifrontalQr(*rows).variance()
        else:
            variance = fitted_variance(self._structure, self._schedule, factorise(*rows), jacobian)
        return variance[len(factored.weight) :]


class StandardDeviations:
    """Adds standard deviations to estimates. Its layout lasts as long as that of the meters."""

    def __init__(self) -> None:
        self._probes: _Probes | None = None

    def added(self, estimate: Estimate, solved: SolvedFrame, base_mva: float) -> Estimate:
        problem, fit, n = solved.prepared.problem, solved.outcome.fit, len(estimate.buses.island)
        if self._probes is None or self._probes.layout is not problem.layout:
            self._probes = _Probes(problem)
        deviation = solved.outcome.scale * np.sqrt(self._probes.variance(fit.factored))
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
