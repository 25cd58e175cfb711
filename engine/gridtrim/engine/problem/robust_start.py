"""A state near enough to the truth to linearise at, found without trusting any one meter."""

from dataclasses import replace

import numpy as np

from gridtrim.engine.measurements.meters import ZERO_PRECISION
from gridtrim.engine.measurements.points import Kind
from gridtrim.engine.network.equations import ANGLE, MAGNITUDE, Incidence
from gridtrim.engine.problem.angle_reference import turned
from gridtrim.engine.problem.gauss_newton import advance, largest, residuals_at, step_length
from gridtrim.engine.problem.least_squares import Problem, linearise
from gridtrim.engine.runtime.arrays import Floats, Ints, Mask
from gridtrim.engine.runtime.jit import kernel

HUBER_SIGMAS = 3.0
MOST_STEPS = 20
NEAR_ENOUGH = (
    0.01  # a step this short, in the measure of `step_length`, changes no derivative that matters
)


@kernel
def carry_over(
    incidence: Incidence,
    seen: Mask,
    shift: Floats,
    roots: Ints,
    angles: Floats,
    old: Floats,
    piece: Ints,
) -> Floats:
    """An old state, turned so that each island's root has its angle.

    Old angles agree only within a piece, so each is turned to meet the branch that reaches it.
    A bus in piece -1 has no old state, and takes its neighbour's.
    """
    n = len(old)
    state, turn = np.zeros((n, 2)), np.zeros(n)
    state[:, MAGNITUDE] = 1.0
    queue, reached, head, tail = np.empty(n, np.int64), np.zeros(n, np.bool_), 0, len(roots)
    for k, root in enumerate(roots):
        queue[k], reached[root], state[root, ANGLE] = root, True, angles[k]
    while head < tail:
        bus, head = queue[head], head + 1
        if piece[bus] >= 0:
            turn[bus] = state[bus, ANGLE] - old[bus, ANGLE]
            state[bus, MAGNITUDE] = old[bus, MAGNITUDE]
        for t in incidence.terminals[incidence.start[bus] : incidence.start[bus + 1]]:
            far = incidence.bus[t ^ 1]
            if seen[t // 2] and not reached[far]:
                queue[tail], reached[far], tail = far, True, tail + 1
                state[far, MAGNITUDE] = state[bus, MAGNITUDE]
                state[far, ANGLE] = state[bus, ANGLE] + (shift[t // 2] if t % 2 else -shift[t // 2])
                if piece[far] >= 0 and piece[far] == piece[bus]:
                    state[far, ANGLE] = old[far, ANGLE] + turn[bus]
    return state


def huber_weight(problem: Problem, weight: Floats, state: Floats, corner: Floats | float) -> Floats:
    """Less for the rows whose residual is past the corner, which is in sigmas."""
    size = abs(residuals_at(problem, state)) * np.sqrt(weight)
    return weight * corner / np.maximum(size, corner)


def huber_step(
    problem: Problem, weight: Floats, state: Floats, corner: Floats | float
) -> tuple[Floats, float]:
    """One reweighted step, and its size in sigmas."""
    factored = linearise(problem, state, huber_weight(problem, weight, state, corner))
    step, moved = factored.solve(residuals_at(problem, state))
    return step, largest(moved, problem.sigma, problem.observability.used)


def _huber_step(problem: Problem, weight: Floats, state: Floats) -> tuple[Floats, float, bool]:
    """With a corner that follows the typical residual. Also, whether most rows already fitted."""
    typical = float(np.median((abs(residuals_at(problem, state)) * np.sqrt(weight))[weight > 0]))
    step, size = huber_step(problem, weight, state, HUBER_SIGMAS * max(1.0, typical))
    return step, size, typical < HUBER_SIGMAS


def _angles_first(problem: Problem, weight: Floats, state: Floats) -> Floats:
    """A linear estimate of the angles. From a flat start, large grids diverge without it."""
    meters, held = problem.meters, problem.held.copy()
    active = ~np.isin(meters.kind, (Kind.VM, Kind.Q_INJ, Kind.Q_FLOW, Kind.Q_GROUP))
    held[:, MAGNITUDE] = True
    if not (weight * active).any():
        return state
    step = _huber_step(replace(problem, held=held), weight * active, state)[0]
    return turned(problem, advance(problem, state, step), weight == 0)


def robust_state(
    problem: Problem, excluded: Mask, state: Floats, cold: bool, most_steps: int = MOST_STEPS
) -> tuple[Floats, int]:
    """Huber's (1964) estimate, roughly, and the steps that it took."""
    problem = problem.for_rough_start(excluded)
    weight = problem.weights(excluded).copy()
    anchors = problem.measure(state)[problem.meters.quantity]
    problem = replace(problem, value=np.where(excluded, anchors, problem.value))
    weight[problem.layout.zeros] /= ZERO_PRECISION**2  # a zero injection may be false too
    if not weight.any():
        return state, 0
    if cold:
        state = _angles_first(problem, weight, state)
    steps = 0
    while steps < min(most_steps, MOST_STEPS):
        step, size, fitted = _huber_step(problem, weight, state)
        if size == np.inf:
            break
        last, state, steps = state, advance(problem, state, step), steps + 1
        if step_length(problem, state, last) < NEAR_ENOUGH and (fitted or size < HUBER_SIGMAS):
            break
    return turned(problem, state, excluded), steps + cold
