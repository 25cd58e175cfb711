"""One frame's least-squares problem, and a fit of it."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from gridtrim.engine.linalg.cholesky import Factor, factorise, least_squares
from gridtrim.engine.linalg.orthogonal import MultifrontalQr, is_cancelled
from gridtrim.engine.linalg.structure import FrontSchedule, SymbolicFactor, analyse
from gridtrim.engine.linalg.update import Updated, updated
from gridtrim.engine.linalg.variance import fitted_variance
from gridtrim.engine.measurements.derived import with_derived_columns
from gridtrim.engine.measurements.derived_equations import DerivedEquations
from gridtrim.engine.measurements.meters import ZERO_PRECISION, Meters, Role
from gridtrim.engine.measurements.observability import Observability
from gridtrim.engine.measurements.points import Kind
from gridtrim.engine.network.equations import (
    Incidence,
    Pattern,
    build_jacobian,
    flow_derivatives,
    measure,
    pattern_of,
)
from gridtrim.engine.problem.leaves import Leaves, find_leaves
from gridtrim.engine.runtime.arrays import Complexes, Floats, Ints, Mask, rows_of, same
from gridtrim.engine.topology.processor import Topology

# A row that is left out keeps this share of its weight, with the estimate that the fit starts from
# in place of its reading. That holds still whatever no other row sees, and pulls on nothing else.
LEFT_OUT = 1e-4
# A new factor and its variances cost as much as updating so many rows, on a small and a large grid.
FEW_ROWS, ROWS_PER_UPDATE = (8, 48), 500
MOST_UPDATES = 200  # after so many, rounding errors have built up
ROUNDING_STEPS = 10.0  # of the last digit, by which a state that has converged still moves
CRITICAL = 1e-6  # the share of its own error below which a row's residual shows none of it
UNCHECKED = 1e-3  # below this share, a residual misses an error of 100 sigmas


@dataclass(frozen=True)
class RowLayout:
    """The rows and their sparsity. It lasts until a bus splits or merges."""

    meters: Meters
    pattern: Pattern
    structure: SymbolicFactor
    schedule: FrontSchedule
    is_zero: Mask  # the rows that are equality constraints
    zeros: Ints
    leaves: Leaves


def lay_out(meters: Meters, incidence: Incidence, impedance: Complexes, threads: bool) -> RowLayout:
    quantity, is_zero = meters.quantity, meters.role == Role.ZERO
    plain = pattern_of(incidence, quantity[meters.is_voltage | meters.is_power])
    pattern = with_derived_columns(meters.derived, incidence, quantity, plain)
    structure, schedule = analyse(pattern.start, pattern.column, len(incidence.start) - 1, threads)
    leaves = find_leaves(meters, incidence, impedance)
    return RowLayout(meters, pattern, structure, schedule, is_zero, np.flatnonzero(is_zero), leaves)


@dataclass(frozen=True)
class Problem:
    """One frame's weighted least squares: the rows' values and weights, on one topology."""

    topology: Topology
    layout: RowLayout
    observability: Observability
    held: Mask  # (buses, 2): reference angles, and the buses that are not estimated
    value: Floats  # finite; 0 for a row that takes no part
    sigma: Floats
    weight: Floats  # 1 / sigma² for a tested row, far less for a pseudo-measurement, 0 for the rest
    tested: Mask  # meters and zero injections that count in full, and may be judged
    rough: Mask | None = None  # set for the rough model of `DerivedEquations`

    @property
    def meters(self) -> Meters:
        return self.layout.meters

    def measure(self, state: Floats) -> Floats:
        """Every quantity at this state."""
        quantities = measure(self.topology.incidence, self.topology.admittance, state)
        if self.layout.meters.derived:
            return np.concatenate([quantities, self._derived.values(state, quantities)])
        return quantities

    def jacobian(self, state: Floats) -> Floats:
        """The Jacobian, on the layout's pattern."""
        incidence = self.topology.incidence
        y = self.topology.admittance
        pattern = self.layout.pattern
        jacobian = build_jacobian(incidence, y, pattern, state)
        if self.meters.derived:
            at = state, self.measure(state), flow_derivatives(incidence, y, state)
            self._derived.fill_jacobian(pattern, *at, jacobian)
        return jacobian

    def current_change(self, state: Floats, origin: Floats) -> float:
        """The largest share by which a metered current differs from what it is at the origin."""
        if not len(self.layout.meters.derived.currents) or state is origin:
            return 0.0
        now, then = ((at, self.measure(at)) for at in (state, origin))
        return self._derived.current_change(self.observability.used, now, then)

    def for_rough_start(self, excluded: Mask) -> "Problem":
        """For a state far from the truth. No current outweighs the powers around it there."""
        if not (derived := self.meters.derived):
            return self
        sound = (self.observability.used & ~excluded)[derived.row]
        size = self.value[derived.row[derived.partner]]
        whole, weight = sound & derived.with_partner(sound), self.weight.copy()
        most = (np.where(derived.kind == Kind.IA, size, 1.0) / derived.local_sigma) ** 2
        own = derived.currents
        weight[derived.row[own]] = np.minimum(weight[derived.row], most * whole)[own]
        return replace(self, weight=weight, rough=whole)

    @property
    def _derived(self) -> DerivedEquations:
        derived = self.meters.derived
        return DerivedEquations(
            derived, self.topology.incidence, self.value[derived.row], self.rough
        )

    def weights(self, excluded: Mask) -> Floats:
        if not len(rows := rows_of(excluded)):
            return self.weight
        weight = self.weight.copy()
        weight[rows] *= np.where(self.layout.is_zero[rows], LEFT_OUT / ZERO_PRECISION**2, LEFT_OUT)
        return weight

    def freedom(self, excluded: Mask) -> int:
        unknowns = self.held.size - np.count_nonzero(self.held)
        return int(
            np.count_nonzero(self.observability.used) - np.count_nonzero(excluded) - unknowns
        )

    def objective(self, fit: "Fit") -> float:
        return float((fit.residual**2 * self.weight).sum(where=~fit.excluded))


@dataclass(frozen=True)
class FactoredJacobian:
    """A Jacobian and its factor. They stay together: a new Jacobian on an old factor diverges."""

    topology: Topology
    structure: SymbolicFactor
    schedule: FrontSchedule
    held: Mask
    state: Floats
    weight: Floats
    jacobian: Floats
    factor: Factor
    updates: int = 0  # of single rows' weights, since it was factored
    updated_variance: Floats | None = None  # an update gives the variances along with the factor

    @cached_property
    def variance(self) -> Floats:
        """Of each row's fitted value."""
        if self.updated_variance is not None:
            return self.updated_variance
        return fitted_variance(self.structure, self.schedule, self.factor, self.jacobian)

    def solve(self, residual: Floats) -> tuple[Floats, Floats]:
        """The step that best explains these residuals, and how far it moves each row."""
        return least_squares(self.structure, self.factor, self.jacobian, self.weight, residual)

    def discernible(self, sigma: Floats, tolerance: float) -> Floats:
        """The sigmas by which to test convergence. No step gets below the state's rounding."""
        return sigma

    def reweighed(self, problem: Problem, weight: Floats) -> "FactoredJacobian | None":
        """The same Jacobian with these weights, unless a new factor would be quicker or safer."""
        if self.topology is not problem.topology or not same(self.held, problem.held):
            return None
        if not len(rows := rows_of(self.weight != weight)):
            return self
        few = min(max(len(weight) // ROWS_PER_UPDATE, FEW_ROWS[0]), FEW_ROWS[1])
        if len(rows) > few or self.updates + len(rows) > MOST_UPDATES:
            return None
        old, changes = Updated(self.factor, self.variance), weight[rows] - self.weight[rows]
        new = updated(self.structure, self.schedule, old, self.jacobian, rows, changes, UNCHECKED)
        return None if new is None else self.updated(weight, *new, len(rows))

    def updated(
        self, weight: Floats, factor: Factor, variance: Floats, rows: int
    ) -> "FactoredJacobian":
        updates = self.updates + rows
        return replace(
            self, weight=weight, factor=factor, updates=updates, updated_variance=variance
        )


@dataclass(frozen=True, kw_only=True)
class QrJacobian(FactoredJacobian):
    """A Jacobian that is factored by QR, because its gain matrix is too ill-conditioned."""

    orthogonal: MultifrontalQr

    @cached_property
    def variance(self) -> Floats:
        return self.orthogonal.variance()

    def solve(self, residual: Floats) -> tuple[Floats, Floats]:
        return self.orthogonal.solve(residual)

    def reweighed(self, problem: Problem, weight: Floats) -> FactoredJacobian | None:
        return super().reweighed(problem, weight) if np.array_equal(weight, self.weight) else None

    def discernible(self, sigma: Floats, tolerance: float) -> Floats:
        return np.maximum(sigma, ROUNDING_STEPS * self.orthogonal.resolution() / tolerance)


def linearise(problem: Problem, state: Floats, weight: Floats) -> FactoredJacobian:
    topology, layout = problem.topology, problem.layout
    jacobian = problem.jacobian(state)
    rows = layout.structure, layout.schedule, jacobian, weight, problem.held
    factor = factorise(*rows)
    fields = topology, layout.structure, layout.schedule, problem.held, state, weight, jacobian
    if not is_cancelled(*rows, factor.pivot):
        return FactoredJacobian(*fields, factor)
    orthogonal = MultifrontalQr(*rows)
    return QrJacobian(*fields, orthogonal.factor(), orthogonal=orthogonal)


@dataclass(frozen=True)
class Fit:
    """A state and its residuals. These are exactly the last linear step's, as the searches need."""

    excluded: Mask
    factored: FactoredJacobian
    state: Floats
    quantities: Floats
    residual: Floats
    normalised: Floats  # over its standard deviation; 0 for a row that is critical or not tested
    moved: Floats  # by the last step
    iterations: int
    converged: bool
    step: Floats | None = None  # of a fit that stayed at its state: the step that it did not take
