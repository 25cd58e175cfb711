"""One frame's least-squares problem, and a fit of it."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gridtrim.engine.linalg.cholesky import Factor, factorise, least_squares
from gridtrim.engine.linalg.orthogonal import MultifrontalQr, is_cancelled
from gridtrim.engine.linalg.structure import FrontSchedule, SymbolicFactor
from gridtrim.engine.linalg.update import Updated, updated
from gridtrim.engine.linalg.variance import Variances, fitted_variances
from gridtrim.engine.measurements.derived_equations import DerivedEquations
from gridtrim.engine.measurements.meters import ZERO_PRECISION, Meters
from gridtrim.engine.measurements.observability import Observability
from gridtrim.engine.measurements.points import Kind
from gridtrim.engine.network.equations import (
    build_jacobian,
    flow_derivatives,
    measure,
)
from gridtrim.engine.problem.ageing import Ageing
from gridtrim.engine.problem.layout import RowLayout
from gridtrim.engine.problem.uncertainty import AugmentedPattern, Sensitivity
from gridtrim.engine.runtime.arrays import Floats, Ints, Mask, rows_of, same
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
class Problem:
    """One frame's weighted least squares: the rows' values and weights, on one topology."""

    topology: Topology
    layout: RowLayout
    observability: Observability
    held: Mask  # (buses, 2): reference angles, and the buses that are not estimated
    value: Floats  # finite; 0 for a row that takes no part
    sigma: Floats
    weight: Floats  # 1 / sigma² for a tested row, or a forecast; far less for a guess; else 0
    tested: Mask  # meters and zero injections that count in full, and may be judged
    rough: Mask | None = None  # set for the rough model of `DerivedEquations`
    forecasts: Ints = field(default_factory=lambda: np.zeros(0, np.int64))  # with their own sigma
    spread: float = 0.0  # of the reactances, if the meters' noise is what their sigmas say
    ageing: Ageing | None = None  # of the rows; `sigma` includes it. None if every reading is new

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

    def sensitivity(self, state: Floats, spread: float) -> Sensitivity:
        by_flow = self.derived_by_flow(state, quantities := self.measure(state))
        return self.layout.errors.sensitivity(self.topology, quantities, by_flow, spread)

    def derived_by_flow(self, state: Floats, quantities: Floats) -> Floats:
        return self._derived.by_flow(state, quantities) if self.meters.derived else np.zeros((0, 2))

    def with_forecasts(self, share: float) -> "Problem":
        """With the forecasts that count at this share of their weight."""
        if not len(rows := self.forecasts):
            return self
        weight = self.weight.copy()
        weight[rows] = share / self.sigma[rows] ** 2
        return replace(self, weight=weight)

    def shows_noise(self) -> Mask:
        """The rows whose residuals tell the meters' noise: not those that forecasts check."""
        if not len(self.forecasts):
            return self.tested
        bus = self.meters.bus
        return np.asarray(self.tested & ~self.topology.near(bus[self.forecasts], 1)[bus])

    def current_change(self, state: Floats, origin: Floats) -> float:
        """The largest share by which a metered current differs from what it is at the origin."""
        if not len(self.layout.meters.derived.currents) or state is origin:
            return 0.0
        now, then = ((at, self.measure(at)) for at in (state, origin))
        return self._derived.current_change(self.observability.used, now, then)

    def for_rough_start(self, excluded: Mask) -> "Problem":
        """For a state far from the truth, where the flows say nothing of the model's errors.

        No current outweighs the powers around it there.
        """
        if not (derived := self.meters.derived):
            return replace(self, spread=0.0)
        sound = (self.observability.used & ~excluded)[derived.row]
        size = self.value[derived.row[derived.partner]]
        whole, weight = sound & derived.with_partner(sound), self.weight.copy()
        most = (np.where(derived.kind == Kind.IA, size, 1.0) / derived.local_sigma) ** 2
        own = derived.currents
        weight[derived.row[own]] = np.minimum(weight[derived.row], most * whole)[own]
        return replace(self, weight=weight, rough=whole, spread=0.0)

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
        of_rows = (fit.residual**2 * self.weight).sum(where=~fit.excluded)
        return float(of_rows if fit.errors is None else of_rows + (fit.errors**2).sum())


class Allowance(NamedTuple):
    """The columns of an augmented Jacobian that stand for the branches' errors."""

    spread: float
    state: Floats  # at which the errors' effects were taken
    pattern: AugmentedPattern
    sensitivity: Sensitivity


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
    allowance: Allowance | None  # if so, the Jacobian is augmented, and `weight` lacks the priors'
    updates: int = 0  # of single rows' weights, since it was factored
    # An update gives the rows' variances along with the factor. The voltages' stay as they were.
    updated_variances: Variances | None = None

    @cached_property
    def variances(self) -> Variances:
        return self.updated_variances or fitted_variances(
            self.structure, self.schedule, self.factor, self.jacobian
        )

    @cached_property
    def variance(self) -> Floats:
        """Of each row's fitted value."""
        return self.variances.of_rows[: len(self.weight)]

    @cached_property
    def all_weights(self) -> Floats:
        return _with_priors(self.allowance, self.weight, 1.0)

    def _solve(self, residual: Floats) -> tuple[Floats, Floats]:
        return least_squares(self.structure, self.factor, self.jacobian, self.all_weights, residual)

    def solve_with_errors(self, residual: Floats) -> tuple[Floats, Floats, Floats | None]:
        """As `solve`, and the branches' errors, (branches, 3) in deviations, if it allows any."""
        step, moved = self._solve(_with_priors(self.allowance, residual, 0.0))
        if self.allowance is None:
            return step, moved, None
        errors = self.allowance.pattern.errors_in(step)
        return step[: len(self.held)], moved[: len(residual)], errors

    def solve(self, residual: Floats) -> tuple[Floats, Floats]:
        """The step that best explains these residuals, and how far the fit moves each row."""
        return self.solve_with_errors(residual)[:2]

    def shift(self, errors: Floats | None) -> Floats | float:
        """How far these errors of the branches move each row."""
        if self.allowance is None or errors is None:
            return 0.0
        return self.allowance.sensitivity.shift(errors)

    @property
    def spread(self) -> float:
        return self.allowance.spread if self.allowance else 0.0

    def discernible(self, sigma: Floats, tolerance: float) -> Floats:
        """The sigmas by which to test convergence. No step gets below the state's rounding."""
        return sigma

    def reweighed(self, problem: Problem, weight: Floats) -> "FactoredJacobian | None":
        """The same Jacobian with these weights, unless a new factor would be quicker or safer."""
        if self.spread != problem.spread or not same(self.held, problem.held):
            return None
        if not len(rows := rows_of(self.weight != weight)):
            return self
        few = min(max(len(weight) // ROWS_PER_UPDATE, FEW_ROWS[0]), FEW_ROWS[1])
        if len(rows) > few or self.updates + len(rows) > MOST_UPDATES:
            return None
        old = Updated(self.factor, self.variances.of_rows)
        changes = weight[rows] - self.weight[rows]
        new = updated(self.structure, self.schedule, old, self.jacobian, rows, changes, UNCHECKED)
        if new is None:
            return None
        variances = self.variances._replace(of_rows=new.variance)
        return self.updated(weight, new.factor, variances, len(rows))

    def updated(
        self, weight: Floats, factor: Factor, variances: Variances, rows: int
    ) -> "FactoredJacobian":
        updates = self.updates + rows
        return replace(
            self, weight=weight, factor=factor, updates=updates, updated_variances=variances
        )


@dataclass(frozen=True, kw_only=True)
class QrJacobian(FactoredJacobian):
    """A Jacobian that is factored by QR, because its gain matrix is too ill-conditioned."""

    orthogonal: MultifrontalQr

    @cached_property
    def variances(self) -> Variances:
        rough = fitted_variances(self.structure, self.schedule, self.factor, self.jacobian)
        return rough._replace(of_rows=self.orthogonal.variance())

    def _solve(self, residual: Floats) -> tuple[Floats, Floats]:
        return self.orthogonal.solve(residual)

    def reweighed(self, problem: Problem, weight: Floats) -> FactoredJacobian | None:
        return super().reweighed(problem, weight) if np.array_equal(weight, self.weight) else None

    def discernible(self, sigma: Floats, tolerance: float) -> Floats:
        resolution = self.orthogonal.resolution()[: len(sigma)]
        return np.maximum(sigma, ROUNDING_STEPS * resolution / tolerance)


def _with_priors(allowance: Allowance | None, of_rows: Floats, value: float) -> Floats:
    if allowance is None:
        return of_rows
    return np.concatenate([of_rows, np.full(allowance.pattern.priors, value)])


def linearise(
    problem: Problem, state: Floats, weight: Floats, errors_at: Floats | None = None
) -> FactoredJacobian:
    """The effects of the branches' errors are taken at the same state, unless another is given."""
    layout, jacobian, held = problem.layout, problem.jacobian(state), problem.held
    allowance = None
    if problem.spread:
        errors_at = state if errors_at is None else errors_at
        sensitivity = problem.sensitivity(errors_at, problem.spread)
        allowance = Allowance(problem.spread, errors_at, layout.augmented, sensitivity)
        jacobian = layout.augmented.jacobian(jacobian, sensitivity.of_terms)
        held = np.concatenate([held, np.zeros((layout.augmented.priors // 2, 2), bool)])
    symbolic = layout.augmented_symbolic if allowance else layout.symbolic
    rows = *symbolic, jacobian, _with_priors(allowance, weight, 1.0), held
    factor = factorise(*rows)
    fields = problem.topology, *symbolic, problem.held, state, weight, jacobian
    if not is_cancelled(*rows, factor.pivot):
        return FactoredJacobian(*fields, factor, allowance)
    orthogonal = MultifrontalQr(*rows)
    return QrJacobian(*fields, orthogonal.factor(), allowance, orthogonal=orthogonal)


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
    errors: Floats | None = None  # of the branches, as `solve_with_errors` gives them
    factors: int = 0  # that were made for it
