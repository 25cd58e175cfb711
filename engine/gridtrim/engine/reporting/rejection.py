"""Explain an outlier by the meters that check it, on the model linearised at the estimate.

If the rejected quantity were another, the best fit would move each other row in proportion. So each
row implies a value for it, and the estimate is their weighted mean.
"""

from itertools import combinations

import numpy as np

from gridtrim.engine.problem.estimate import PointState, Rejection, Verdict, Witness
from gridtrim.engine.problem.least_squares import LEFT_OUT, FactoredJacobian, Problem, linearise
from gridtrim.engine.problem.penalties import LEAST_PENALTY
from gridtrim.engine.runtime.arrays import Floats, Ints, Mask

WITNESSES, LEAST_SHARE = 12, 0.005
MOST_INSTEAD = 4  # an explanation with more wrong meters than this is not looked for


def explain_rejection(
    problem: Problem,
    state: Floats,
    residual: Floats,
    excluded: Mask,
    points: PointState,
    point: int,
) -> Rejection | None:
    """None for a point that is no outlier of the fit, as a tap reading is not."""
    meters, error = problem.meters, points.measured[point] - points.estimated[point]
    first, last = meters.uses.start[point : point + 2]
    if points.verdict[point] != Verdict.OUTLIER or first == last or not np.isfinite(error):
        return None
    row, factor = int(meters.uses.row[first]), float(meters.uses.factor[first])
    sigma, excluded = problem.sigma[row], excluded.copy()
    excluded[row] = True
    weight = problem.weights(excluded).copy()
    weight[row] = LEFT_OUT / sigma**2
    factored = linearise(problem, state, weight)
    covariance = _covariance(factored, row)
    if not (variance := covariance[row]) > 0:
        return None
    shares = np.where(excluded | ~problem.tested, 0, weight * covariance**2 / variance)
    rows = np.argsort(-shares, kind="stable")[:WITNESSES]
    rows = rows[shares[rows] > LEAST_SHARE]

    def witness(k: int) -> Witness:
        gain = covariance[k] / variance * factor
        bus = int(problem.topology.partition.labels.id[meters.bus[k]])
        implied = points.estimated[point] + residual[k] / gain
        spread = problem.sigma[k] / abs(gain)
        return Witness(meters.points_of(np.array([k])), bus, implied, spread, shares[k])

    # The residuals and their covariance, were the meter believed.
    total, pull = variance + sigma**2, covariance[rows]
    error = float(np.clip(error * factor, -1e6 * sigma, 1e6 * sigma))
    fitted = np.array([_covariance(factored, k)[rows] for k in rows]).reshape(len(rows), len(rows))
    spread = np.diag(1 / weight[rows]) - fitted + np.outer(pull, pull) / total
    instead, cost = _next_best(residual[rows] - pull * error / total, spread, error**2 / total)
    witnesses = list(map(witness, rows.tolist()))
    deviation = float(np.sqrt(variance)) / abs(factor)
    return Rejection(deviation, witnesses, [witnesses[k] for k in instead], cost - LEAST_PENALTY)


def _covariance(factored: FactoredJacobian, row: int) -> Floats:
    """Of each row's fitted value with this row's."""
    unit = np.zeros(len(factored.weight))
    unit[row] = 1 / factored.weight[row]
    return factored.solve(unit)[1]


def _next_best(residual: Floats, covariance: Floats, misfit: float) -> tuple[Ints, float]:
    """The cheapest few rows to leave out that leave no large misfit, and what that costs."""
    best: tuple[Ints, float] = np.zeros(0, np.int64), np.inf
    for size in range(1, min(MOST_INSTEAD, len(residual)) + 1):
        sets = np.array(list(combinations(range(len(residual)), size)))
        inverse = np.linalg.pinv(covariance[sets[:, :, None], sets[:, None, :]], hermitian=True)
        left = misfit - np.einsum("si,sij,sj->s", residual[sets], inverse, residual[sets])
        cost = float(left.min()) + LEAST_PENALTY * size
        if left.min() < LEAST_PENALTY and cost < best[1]:
            best = sets[left.argmin()], cost
    return best
