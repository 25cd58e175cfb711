"""Allow for errors in the impedances: the rows' covariance is R + Hp S Hpᵀ.

Every branch's r, x and charging is off by a few per cent, so Kirchhoff's voltage law holds only
that well. The errors are further unknowns of the linear model, each with a prior of unit variance
(Monticelli 2000, section X). They change the flows at a branch's ends, and the injections by the
same amounts, so the current law stays exact. Each step solves for them anew: they are no part of
the state.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from gridtrim.engine.measurements.derived import DerivedRows
from gridtrim.engine.measurements.meters import Meters
from gridtrim.engine.network.equations import Incidence, Pattern
from gridtrim.engine.network.model import Branches
from gridtrim.engine.network.quantities import (
    first_flow,
    flow_terminal,
    injection_bus,
    power_part,
    quantity_count,
    split_quantities,
)
from gridtrim.engine.runtime.arrays import (
    Complexes,
    Floats,
    Ints,
    grouped,
    pointers,
    rows_of,
    spans,
)
from gridtrim.engine.topology.processor import Topology

# The spreads of r, x and the charging, over that of x. Resistance changes with the conductor's
# temperature, and capacitance with its sag.
RELATIVE_SPREADS = np.array([3.0, 1.0, 1.5])
USUAL_SPREAD = 0.03
SLIGHT = 0.15  # sigmas; a charging whose usual error is smaller is taken as exact
# A sensitivity is outdated once a flow has changed by this share, and it by so many sigmas.
OUTDATED_SHARE, OUTDATED_SIGMAS = 0.3, 0.2


class FlowTerms(NamedTuple):
    """Each row as a sum of terminals' flows. A voltage or an angle has no term."""

    row: Ints  # ascending
    terminal: Ints
    part: Ints  # 0 for P, 1 for Q
    derived: Ints  # where each term of the derived rows stands among these

    def of(self, of_flows: Floats) -> Floats:
        """From an array (terminals, P or Q, ...). It is not right for the derived rows' terms."""
        return np.asarray(of_flows[self.terminal, self.part])


@dataclass(frozen=True)
class Sensitivity:
    """How far one deviation of each branch's r, x and charging moves the flows and the rows."""

    flows: Complexes  # at the state for which it holds
    of_flows: Floats  # (terminals, P or Q, 3)
    of_terms: Floats  # (terms, 3)
    of_rows: "sp.csr_array[np.float64]"  # (rows, 3 * branches)

    def shift(self, errors: Floats) -> Floats:
        """How far these errors, (branches, 3), move each row."""
        return np.asarray(self.of_rows @ errors.ravel())


class BranchErrors:
    """The branches' unknown errors, and the rows that each one moves."""

    def __init__(self, meters: Meters, incidence: Incidence, branches: Branches) -> None:
        self.meters, self._incidence, z = meters, incidence, np.repeat(branches.impedance, 2)
        self.terms = flow_terms_of(incidence, meters.quantity, meters.derived)
        self._per_error = -np.c_[z.real / z, 1j * z.imag / z].conj() * RELATIVE_SPREADS[:2]
        self._charging = (branches.charging / np.c_[branches.ratio**2, 0 * z.real[::2] + 1]).ravel()
        self._sigma = meters.best_sigma[incidence.bus]
        usual = USUAL_SPREAD * RELATIVE_SPREADS[2] * abs(self._charging.imag)
        self.is_charged = (usual > SLIGHT * self._sigma).reshape(-1, 2).any(axis=1)

    @cached_property
    def terms_by_branch(self) -> tuple[Ints, Ints]:
        return grouped(self.terms.terminal // 2, len(self.is_charged))

    def _flows(self, quantities: Floats) -> Complexes:
        n = len(self.meters.best_sigma)
        flows = split_quantities(n, quantities[: quantity_count(n, len(self._sigma))])[2]
        return flows.view(np.complex128).ravel()

    def sensitivity(
        self, topology: Topology, quantities: Floats, by_flow: Floats, spread: float
    ) -> Sensitivity:
        """`by_flow` are the derivatives of the derived rows' terms by their P and Q."""
        flows, (row, terminal, _, derived) = self._flows(quantities), self.terms
        drawn = quantities[self._incidence.bus] ** 2 * self._charging.conj()
        charging = 1j * drawn.imag * RELATIVE_SPREADS[2] * np.repeat(self.is_charged, 2)
        change = np.column_stack([(flows - drawn)[:, None] * self._per_error, charging])
        change *= spread * np.repeat(topology.joined, 2)[:, None]
        of_flows = np.stack([change.real, change.imag], axis=1)
        of_terms = self.terms.of(of_flows)
        of_terms[derived] = np.einsum("tp,tpe->te", by_flow, of_flows[terminal[derived]])
        rows, column = len(self.meters.bus), 3 * (terminal // 2)[:, None] + np.arange(3)
        start, shape = 3 * pointers(np.bincount(row, minlength=rows)), (rows, 3 * len(flows) // 2)
        of_rows = sp.csr_array((of_terms.ravel(), column.ravel(), start), shape)
        return Sensitivity(flows, of_flows, of_terms, of_rows)

    def is_outdated(self, old: Sensitivity, quantities: Floats, spread: float) -> bool:
        change = abs(self._flows(quantities) - old.flows)
        allowed = OUTDATED_SHARE * abs(old.flows) + OUTDATED_SIGMAS / spread * self._sigma
        return bool((change > allowed).any())

    def corrected(self, quantities: Floats, sensitivity: Sensitivity, errors: Floats) -> Floats:
        """The quantities of the network that has these errors, (branches, 3)."""
        n, bus, derived = len(self.meters.best_sigma), self._incidence.bus, self.meters.derived
        change = np.einsum("tpe,te->tp", sensitivity.of_flows, np.repeat(errors, 2, axis=0))
        at_buses = np.column_stack([np.bincount(bus, part, n) for part in change.T])
        of_derived = sensitivity.shift(errors)[derived.row] if derived else np.zeros(0)
        changes: Floats = np.concatenate(
            [np.zeros(n), at_buses.ravel(), change.ravel(), of_derived]
        )
        return quantities + changes


class AugmentedPattern:
    """A Jacobian's pattern with the errors' columns after the buses', and their priors' rows last.

    Each branch has a column for its r and x. Those whose charging matters have another for that.
    """

    def __init__(self, pattern: Pattern, errors: BranchErrors, terms: FlowTerms) -> None:
        (row, terminal, _, _), rows = terms, len(pattern.quantity)
        self._buses, self._branches = len(errors.meters.best_sigma), len(errors.is_charged)
        self._charged = rows_of(errors.is_charged)
        self._charged_terms = rows_of(errors.is_charged[terminal // 2])
        self.priors = 2 * (self._branches + len(self._charged))
        second = self._branches + self._charged.searchsorted(terminal[self._charged_terms] // 2)
        added = self._buses + np.r_[terminal // 2, second, np.arange(self.priors) // 2]
        own_rows = np.repeat(np.arange(rows), np.diff(pattern.start))
        of_entry = np.r_[own_rows, row, row[self._charged_terms], rows + np.arange(self.priors)]
        self._order = np.argsort(of_entry, kind="stable")
        self.start = pointers(np.bincount(of_entry, minlength=rows + self.priors))
        self.column: Ints = np.r_[pattern.column, added][self._order]
        self.columns = self._buses + self.priors // 2

    def jacobian(self, of_state: Floats, of_terms: Floats) -> Floats:
        charging = of_terms[self._charged_terms, 2:] * [1.0, 0.0]
        priors = np.tile(np.eye(2), (self.priors // 2, 1))
        blocks = of_state, of_terms[:, :2], charging, priors
        return np.concatenate(blocks).take(self._order, axis=0)

    def errors_in(self, step: Floats) -> Floats:
        """(branches, 3), from a solution over all the columns."""
        errors, first = np.zeros((self._branches, 3)), self._buses + self._branches
        errors[:, :2], errors[self._charged, 2] = step[self._buses : first], step[first:, 0]
        return errors


def flow_terms_of(
    incidence: Incidence, quantity: Ints, derived: DerivedRows | None = None
) -> FlowTerms:
    """Of rows that meter these quantities."""
    n, none = len(incidence.start) - 1, quantity[:0]
    is_power = (quantity >= n) & (quantity < quantity_count(n, len(incidence.bus)))
    flows = rows_of(is_power & (quantity >= first_flow(n)))
    injections = rows_of(is_power & (quantity < first_flow(n)))
    at = injection_bus(n, quantity[injections])
    own_rows, own = (derived.row[derived.owner], derived.terminal) if derived else (none, none)
    row = np.r_[own_rows, flows, np.repeat(injections, np.diff(incidence.start)[at])]
    incident = incidence.terminals[spans(incidence.start, at)]
    terminal = np.r_[own, flow_terminal(n, quantity[flows]), incident]
    order = np.argsort(row, kind="stable")
    part = power_part(n, quantity[row[order]])
    return FlowTerms(row[order], terminal[order], part, np.argsort(order)[: len(own)])
