"""AC least squares by Gauss-Newton steps, and equality constraints by multipliers."""

from typing import NamedTuple

import numpy as np

from gridtrim.engine.measurements.meters import ZERO_PRECISION
from gridtrim.engine.network.equations import ANGLE, MAGNITUDE, Admittance, Incidence
from gridtrim.engine.problem.least_squares import (
    CRITICAL,
    FactoredJacobian,
    Fit,
    Problem,
    linearise,
)
from gridtrim.engine.problem.leaves import Leaves, follow_leaves
from gridtrim.engine.runtime.arrays import Floats, Ints, Mask, rows_of
from gridtrim.engine.runtime.jit import in_place, inlined, kernel

TOLERANCE = 0.03  # sigmas that any row may still have to move
BEND = 0.1  # sigmas; the step that this would call for is smaller still
MOST_STEPS = 30
FOLLOWED_STEPS = 3  # the covariance then stays, or it and the state can swing
LONGEST_STEP = 0.5  # radians across a branch, or twice the per-unit voltage
STALE_DRIFT = 0.03  # in that measure: the derivatives of an older Jacobian are this share off
STALE_CURRENT = 0.1  # the share by which a metered current may change: its derivatives turn with it
SLOW = 0.2  # a step that is more than this share of the last one calls for a new Jacobian
VOLTS_PU = (0.1, 2.0)  # the state is kept within these, however wrong the readings


class _StepMetric(NamedTuple):
    """The branches and buses on which the length of a step is measured."""

    incidence: Incidence
    seen: Mask
    island: Ints
    noise_swing: Floats  # of each bus: so much of its change does not count


def _metric(problem: Problem, is_loose: bool) -> _StepMetric:
    noise_swing = problem.layout.leaves.noise_swing
    observability = problem.observability
    return _StepMetric(
        problem.topology.incidence,
        observability.seen,
        observability.island,
        noise_swing if is_loose else 0 * noise_swing,
    )


@inlined
def _size_of(metric: _StepMetric, change: Floats, floor: float, longest: Floats) -> float:
    """The size of a change of state, in the measure that non-linearity follows; also by island.

    Sizes below the floor are passed over.
    """
    (incidence, seen, island, noise_swing), most = metric, floor
    for b in range(len(seen)):
        near, far = incidence.bus[2 * b], incidence.bus[2 * b + 1]
        across = abs(change[near, ANGLE] - change[far, ANGLE])
        if across > floor and seen[b]:
            across -= noise_swing[near] + noise_swing[far]
            longest[island[near]], most = max(longest[island[near]], across), max(most, across)
    for bus in range(len(change)):
        if 2 * abs(change[bus, MAGNITUDE]) > floor:
            size = 2 * (abs(change[bus, MAGNITUDE]) - noise_swing[bus])
            longest[island[bus]], most = max(longest[island[bus]], size), max(most, size)
    return most


@kernel
def _step_length(metric: _StepMetric, to: Floats, start: Floats, floor: float) -> float:
    change = np.empty_like(to)
    for bus in range(len(to)):
        for part in range(2):
            change[bus, part] = to[bus, part] - start[bus, part]
    return _size_of(metric, change, floor, np.zeros(len(to) + 1))


@kernel
def _advance(metric: _StepMetric, state: Floats, step: Floats) -> Floats:
    longest, out = np.zeros(len(state) + 1), np.empty_like(state)
    is_long = _size_of(metric, step, LONGEST_STEP, longest) > LONGEST_STEP
    for bus in range(len(state)):
        share = LONGEST_STEP / max(LONGEST_STEP, longest[metric.island[bus]]) if is_long else 1.0
        out[bus, ANGLE] = state[bus, ANGLE] + share * step[bus, ANGLE]
        volts = state[bus, MAGNITUDE] + share * step[bus, MAGNITUDE]
        out[bus, MAGNITUDE] = min(max(volts, VOLTS_PU[0]), VOLTS_PU[1])
    return out


def step_length(problem: Problem, to: Floats, start: Floats) -> float:
    return _step_length(_metric(problem, is_loose=False), to, start, 0.0)


def advance(problem: Problem, state: Floats, step: Floats) -> Floats:
    """Take the step, damped in the islands where it is long."""
    return _advance(_metric(problem, is_loose=False), state, step)


@kernel
def residuals(value: Floats, quantities: Floats, quantity: Ints) -> Floats:
    out = np.empty(len(value))
    for row in range(len(value)):
        out[row] = value[row] - quantities[quantity[row]]
    return out


@in_place
def largest(moved: Floats, sigma: Floats, counted: Mask) -> float:
    """In sigmas; infinite if any is NaN."""
    most = 0.0
    for row in range(len(moved)):
        if not abs(moved[row]) <= most * sigma[row] and counted[row]:
            size = abs(moved[row]) / sigma[row]
            most = np.inf if np.isnan(size) else max(most, size)
    return most


@kernel
def _normalise(
    residual: Floats, sigma: Floats, variance: Floats, tested: Mask, out: Mask
) -> Floats:
    result = np.zeros(len(residual))
    for row in range(len(residual)):
        own = sigma[row] ** 2
        spread = own + variance[row] if out[row] else own - variance[row]
        if tested[row] and spread > CRITICAL * own:
            result[row] = residual[row] / np.sqrt(spread)
    return result


@inlined
def _tighten(target: Floats, residual: Floats, sigma: Floats, zeros: Ints) -> float:
    """Aim each constraint past zero by what it misses (Hestenes 1969). Gives the largest miss."""
    most = 0.0
    for row in zeros:
        most = max(most, abs(target[row] - residual[row]) / (ZERO_PRECISION * sigma[row]))
        target[row] = residual[row]
    return most


def _normalised(
    problem: Problem, factored: FactoredJacobian, residual: Floats, excluded: Mask
) -> Floats:
    return _normalise(residual, problem.sigma, factored.variance, problem.tested, excluded)


def _linear_at(
    problem: Problem, state: Floats, weight: Floats, kept: FactoredJacobian | None
) -> FactoredJacobian:
    usable = kept and kept.topology is problem.topology and not is_stale(problem, kept, state)
    return (kept.reweighed(problem, weight) if kept and usable else None) or linearise(
        problem, state, weight
    )


def is_stale(problem: Problem, factored: FactoredJacobian, state: Floats) -> bool:
    drifted = (
        _step_length(_metric(problem, is_loose=True), state, factored.state, STALE_DRIFT)
        > STALE_DRIFT
    )
    return (
        drifted
        or _currents_moved(problem, factored, state)
        or _flows_moved(problem, factored, state)
    )


def _currents_moved(problem: Problem, factored: FactoredJacobian, state: Floats) -> bool:
    return problem.current_change(state, factored.state) > STALE_CURRENT


def _flows_moved(problem: Problem, factored: FactoredJacobian, state: Floats) -> bool:
    """Whether the effects of the branches' errors are outdated."""
    if not (allowance := factored.allowance) or state is allowance.state:
        return False
    return problem.layout.errors.is_outdated(
        allowance.sensitivity, problem.measure(state), allowance.spread
    )


def linear_fit(
    problem: Problem, excluded: Mask, state: Floats, kept: FactoredJacobian | None = None
) -> Fit:
    """A fit of the linear model at this state, which no error can distort. The state stays."""
    factored = _linear_at(problem, state, problem.weights(excluded), kept)
    quantities = problem.measure(state)
    residual = residuals(problem.value, quantities, problem.meters.quantity)
    step, moved, errors = factored.solve_with_errors(residual * ~excluded)
    residual -= moved
    normalised = _normalised(problem, factored, residual, excluded)
    return Fit(
        excluded,
        factored,
        state,
        quantities,
        residual,
        normalised,
        moved,
        1,
        False,
        step,
        errors,
        int(factored is not kept),
    )


class _Iteration(NamedTuple):
    """What stays the same from one Gauss-Newton step to the next."""

    metric: _StepMetric
    leaves: Leaves
    admittance: Admittance
    held: Mask
    weight: Floats
    sigma: Floats
    counted: Mask  # the rows whose movement tells how far there is to go
    zeros: Ints
    target: Floats


@kernel
def _take_step(
    iteration: _Iteration,
    origin: Floats,
    state: Floats,
    step: Floats,
    residual: Floats,
    moved: Floats,
) -> tuple[Floats, float, float]:
    """The next state, the step's size, and the constraints' miss; inf if the Jacobian is stale.

    `origin` is the state of the Jacobian. The residuals become those that the step leaves.
    """
    metric, leaves, y, held, weight, sigma, counted, zeros, target = iteration
    for row in range(len(moved)):
        residual[row] -= moved[row]
    reached, miss = _advance(metric, state, step), np.inf
    follow_leaves(leaves, metric.incidence, y, metric.seen, held, weight, origin, state, reached)
    if _step_length(metric, reached, origin, STALE_DRIFT) <= STALE_DRIFT:
        miss = _tighten(target, residual, sigma, zeros)
    return reached, largest(moved, sigma, counted), miss


@in_place
def _was_linear(iteration: _Iteration, expected: Floats, found: Floats) -> bool:
    """Whether a step left the residuals that the linear model predicted, and so is the last."""
    for row in range(len(found)):
        if (
            iteration.counted[row]
            and not abs(found[row] - expected[row]) < BEND * iteration.sigma[row]
        ):
            return False
    for row in iteration.zeros:
        missed = abs(iteration.target[row] - found[row])
        if not missed < TOLERANCE * ZERO_PRECISION * iteration.sigma[row]:
            return False
    return True


def converge(
    problem: Problem,
    excluded: Mask,
    state: Floats,
    kept: FactoredJacobian | None = None,
    tolerance: float = TOLERANCE,
    most_steps: int = MOST_STEPS,
    known: Floats | None = None,
    after: Fit | None = None,
) -> Fit:
    """Iterate from this state, on one Jacobian for as long as that makes good progress.

    An old Jacobian leads to within the usual tolerance; a finer one takes a new one at each step.
    `known` are the quantities at this state, if it is the last frame's. Then one step may do.
    `after` is an earlier fit of this problem at this state, whose work is not done again.
    """
    topology, layout, observability = problem.topology, problem.layout, problem.observability
    weight, quantity = problem.weights(excluded), layout.pattern.quantity
    is_begun = after is not None and after.step is not None and after.excluded is excluded
    factored = after.factored if after and is_begun else _linear_at(problem, state, weight, kept)
    quantities = after.quantities if after else problem.measure(state) if known is None else known
    is_tracking = known is not None or (after is not None and after.converged)
    target, out, last = problem.value.copy(), rows_of(excluded), np.inf
    target[out] = quantities[quantity[out]]
    zeros = layout.zeros[problem.tested[layout.zeros] & ~excluded[layout.zeros]]
    if problem.spread:  # those quantities have the last fit's errors of the branches in them
        quantities = problem.measure(state)
    if after and after.converged:
        aimed = zeros[~after.excluded[zeros]]
        target[aimed] = after.residual[aimed]
    iteration = _Iteration(
        _metric(problem, is_loose=True), layout.leaves, topology.admittance, problem.held, weight,
        factored.discernible(problem.sigma, tolerance),
        observability.used & ~layout.is_zero, zeros, target,
    )  # fmt: skip
    ahead, factors = residuals(target, quantities, quantity), int(factored is not kept)
    for steps in range(1, most_steps + 1):
        residual = ahead
        if after and after.step is not None and is_begun and steps == 1:
            step, moved, errors = after.step, after.moved, after.errors
        else:
            step, moved, errors = factored.solve_with_errors(residual)
        shift = factored.shift(errors)
        if errors is not None:
            residual, moved = residual - shift, moved - shift
        reached, size, miss = _take_step(iteration, factored.state, state, step, residual, moved)
        follows = steps <= FOLLOWED_STEPS
        if size < np.inf and (
            _currents_moved(problem, factored, reached)
            or (follows and _flows_moved(problem, factored, reached))
        ):
            miss = np.inf
        converged = max(size if steps == 1 else size * min(1.0, size / last), miss) < tolerance
        if size == np.inf:
            break
        state, quantities = reached, problem.measure(reached)
        if not converged:
            ahead = residuals(target, quantities, quantity)
            may_be_last = is_tracking and steps == 1 and miss < tolerance
            converged = may_be_last and _was_linear(iteration, residual, ahead - shift)
        if converged or steps == most_steps:
            break
        if miss == np.inf or size > SLOW * last or tolerance < TOLERANCE:
            errors_at = factored.allowance.state if factored.allowance and not follows else None
            factored, factors = linearise(problem, state, weight, errors_at), factors + 1
        last = max(size, tolerance * 1e-9)
    if len(out):
        residual[out] += problem.value[out] - target[out]
    normalised = _normalised(problem, factored, residual, excluded)
    if factored.allowance and errors is not None:
        quantities = layout.errors.corrected(quantities, factored.allowance.sensitivity, errors)
    reached_fit = state, quantities, residual, normalised, moved, steps, converged
    return Fit(excluded, factored, *reached_fit, errors=errors, factors=factors)


def residuals_at(problem: Problem, state: Floats) -> Floats:
    return residuals(problem.value, problem.measure(state), problem.meters.quantity)


def misfit(problem: Problem, state: Floats) -> Floats:
    """Each row's residual, in sigmas. A pseudo-measurement's counts for less."""
    return residuals_at(problem, state) * np.sqrt(problem.weight)
