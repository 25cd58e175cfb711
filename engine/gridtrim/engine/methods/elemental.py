"""Least median and least trimmed squares on a whole small network, by elemental sets.

Rousseeuw (1984), with the trimming of Cheniae (1994, section 3.3.2) for sparse models. It is dense
and combinatorial, and is here to show what the decomposition gains.
"""

from collections.abc import Callable
from itertools import combinations
from math import comb

import numpy as np
import scipy.sparse as sp
from scipy.linalg import lu

from gridtrim.engine.methods.classical import first_state
from gridtrim.engine.methods.residuals import FinalState, judged
from gridtrim.engine.problem.gauss_newton import advance, converge, residuals_at, step_length
from gridtrim.engine.problem.least_squares import Problem, linearise
from gridtrim.engine.problem.leverage import decoupled_jacobians
from gridtrim.engine.problem.model import GridModel
from gridtrim.engine.problem.outcome import InitialState, Outcome
from gridtrim.engine.problem.robust_start import NEAR_ENOUGH
from gridtrim.engine.runtime.arrays import Floats, Ints, Mask
from gridtrim.engine.runtime.budget import FrameBudget
from gridtrim.schemas.errors import InputError

MOST_BUSES, MOST_METERS = 30, 600  # a frame of this size takes about a scan
MOST_SETS = 1000  # where there are more, this many are drawn
SURPLUS_SETS = 100  # the weakest place is small, so few sets miss it
MOST_MOVES = 3
SHUFFLE = 100.0  # the span of the rows' random sizes: pivots vary, and are never nearly zero
PRIORITY = 1e4  # puts constraints before meters in a set, and meters before pseudo-measurements
ROUNDING = 1e-8

Loss = Callable[[Floats], Floats]  # of each set, from its smallest squared residuals, ascending


def median_loss(squares: Floats) -> Floats:
    """Eq. 3.19."""
    return squares[:, -1]


def trimmed_loss(squares: Floats) -> Floats:
    """Eq. 3.20."""
    return np.asarray(squares.sum(axis=1))


def refuse_large(model: GridModel) -> None:
    buses, meters = len(model.network.buses.id), int(np.count_nonzero(model.points.analog))
    method = model.settings.method
    if buses > MOST_BUSES or meters > MOST_METERS:
        raise InputError(
            f"{method} takes at most {MOST_BUSES} buses and {MOST_METERS} meters, and this grid "
            f"has {buses:,} and {meters:,}; use lts",
            "--method",
        )


def elemental_sets(h: Floats, priority: Floats | float = 1.0, most: int = MOST_SETS) -> Ints:
    """(sets, unknowns): rows that just determine the state. All such sets, or a seeded sample.

    Rows drawn blindly from a sparse matrix are nearly always dependent. The pivot rows of a
    factorisation never are.
    """
    (rows, unknowns), rng = h.shape, np.random.default_rng(0)
    unit = h / np.maximum(np.linalg.norm(h, axis=1, keepdims=True), ROUNDING)
    if comb(rows, unknowns) <= most and np.ptp(priority) == 0:
        sets = np.array(list(combinations(range(rows), unknowns)), np.int64).reshape(-1, unknowns)
        return sets[np.flatnonzero(np.linalg.matrix_rank(unit[sets], ROUNDING) == unknowns)]
    sizes = priority * SHUFFLE ** rng.random((most, rows))
    factors = (lu(unit * size[:, None], p_indices=True, check_finite=False) for size in sizes)
    drawn = [np.flatnonzero(p < unknowns) for p, _, u in factors if np.diag(u).all()]
    return np.array(drawn, np.int64).reshape(-1, unknowns)


def surplus_of(h: Floats) -> int:
    """The whole model's s*, critical rows aside: the fewest rows that see some change, less one."""
    h = h[:, np.flatnonzero(h.any(axis=0))]
    if not h.size:
        return 0
    left, sizes, _ = np.linalg.svd(h, full_matrices=False)
    h = left[:, sizes > ROUNDING * sizes[0]]  # without the changes that no row sees
    changes = h @ np.linalg.inv(h[elemental_sets(h, most=SURPLUS_SETS)])
    seen_by = np.count_nonzero(abs(changes) > ROUNDING**0.5, axis=1)
    return int(seen_by[seen_by > 1].min()) - 1 if (seen_by > 1).any() else 0


def exact_fits(h: Floats, z: Floats, sets: Ints) -> Floats:
    """(sets, unknowns)"""
    return np.linalg.solve(h[sets], z[sets, None])[:, :, 0].astype(np.float64)


def losses(misfits: Floats, trimmed: int, loss: Loss) -> Floats:
    """Of each fit, from its residuals, (fits, rows), less the largest `trimmed` of them."""
    return loss(np.sort(misfits**2, axis=1)[:, : max(misfits.shape[1] - trimmed, 1)])


def _linear_model(problem: Problem, state: Floats, rows: Mask) -> tuple[Floats, Floats]:
    """The Jacobian by the unknowns that are not held, and the residuals, both in sigmas."""
    pattern, shape = problem.layout.pattern, (len(rows), len(state))
    jacobian, sigma = linearise(problem, state, problem.weight).jacobian, problem.sigma[rows]
    parts = [sp.csr_array((part, pattern.column, pattern.start), shape) for part in jacobian.T]
    h = np.stack([part.toarray() for part in parts], axis=2)[rows][:, ~problem.held]
    return h / sigma[:, None], residuals_at(problem, state)[rows] / sigma


def _search(problem: Problem, state: Floats, loss: Loss) -> Floats:
    """The state of the best elemental set."""
    rows = problem.weight > 0
    tested, is_zero = problem.tested[rows], problem.layout.is_zero[rows]
    if not (counted := tested & ~is_zero).any() or problem.held.all():
        return state
    # Eq. 4.2, for the active and the reactive meters in turn.
    trimmed = sum((surplus_of(h.toarray()) + 1) // 2 for _, h in decoupled_jacobians(problem))
    h, z = _linear_model(problem, state, rows)
    sets = elemental_sets(h, np.where(tested, PRIORITY**is_zero, 1 / PRIORITY))
    for _ in range(MOST_MOVES if len(sets) else 0):
        fits = exact_fits(h, z, sets)
        best = fits[np.argmin(losses((z - fits @ h.T)[:, counted], trimmed, loss))]
        step = np.zeros_like(state)
        step[~problem.held] = best
        last, state = state, advance(problem, state, step)
        if step_length(problem, state, last) < 3 * NEAR_ENOUGH:
            break
        h, z = _linear_model(problem, state, rows)
    return state


def _estimate(problem: Problem, start: InitialState, loss: Loss, budget: FrameBudget) -> Outcome:
    """As the thesis advises, least squares without the outliers has the last word."""
    state = _search(problem, first_state(problem, start), loss)
    budget.charge("lts")
    excluded = judged(problem, FinalState(state, 0 * problem.sigma, 0, converged=True)).fit.excluded
    for _again in range(2):  # the second time, the rows left out no longer hold the state back
        fit = converge(problem, excluded, state)
        state, budget.iterations = fit.state, budget.iterations + fit.iterations
    outcome = judged(problem, FinalState(state, fit.moved, fit.iterations, fit.converged))
    budget.charge("solve")
    return outcome


def whole_lms(problem: Problem, start: InitialState, budget: FrameBudget) -> Outcome:
    return _estimate(problem, start, median_loss, budget)


def whole_lts(problem: Problem, start: InitialState, budget: FrameBudget) -> Outcome:
    return _estimate(problem, start, trimmed_loss, budget)
