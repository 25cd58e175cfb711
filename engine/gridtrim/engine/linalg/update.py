"""Change a few rows of a factored fit: the factor along their paths, and every variance."""

from typing import NamedTuple

import numpy as np

from gridtrim.engine.linalg.cholesky import LOST_PIVOT, Factor, add_row
from gridtrim.engine.linalg.covariance import scratch_for, solved_along
from gridtrim.engine.linalg.halves import is_halved, on_both
from gridtrim.engine.linalg.structure import FrontSchedule, SymbolicFactor
from gridtrim.engine.runtime.arrays import Floats, Ints
from gridtrim.engine.runtime.jit import in_place, inlined

LANES = 4  # right-hand sides in one pass over the factor, which waits for memory, not arithmetic


class Updated(NamedTuple):
    """A factor, and the variances of the fitted values that go with it."""

    factor: Factor
    variance: Floats


@inlined
def _rotate(inverse: float, amount: float, sign: float) -> tuple[float, float, float]:
    """For one column of a rank-one change: its growth, its share of the change, the new inverse."""
    share = amount * inverse
    growth = np.sqrt(max(1 + sign * share * share, LOST_PIVOT))
    return growth, share, inverse / growth


@in_place
def reweigh(
    s: SymbolicFactor, factor: Factor, jacobian: Floats, row: int, change: float, x: Floats
) -> None:
    """Add `change` to one row's weight, in place, along its path (Gill and others 1974).

    `x` is zero, before and after.
    """
    (lower, pivot), sign = factor, np.sign(change)
    add_row(s, jacobian, row, np.sqrt(abs(change)), x)
    j = len(s.order)
    for f in range(s.row_start[row], s.row_start[row + 1]):
        j = min(j, int(s.place[f]))
    while True:
        a, b, c = pivot[3 * j], pivot[3 * j + 1], pivot[3 * j + 2]
        across = -b / (a * c) if a * c > 0 else 0.0  # the block's entry below its diagonal
        one, first, a = _rotate(a, x[2 * j], sign)
        across = (across + sign * first * x[2 * j + 1]) / one
        two, second, c = _rotate(c, one * x[2 * j + 1] - first * across, sign)
        pivot[3 * j], pivot[3 * j + 1], pivot[3 * j + 2] = a, -across * a * c, c
        x[2 * j] = x[2 * j + 1] = 0.0
        for q in range(s.start[j], s.start[j + 1]):
            for part in range(2):
                i, at = 2 * s.below[q] + part, 4 * q + 2 * part
                lower[at] = (lower[at] + sign * first * x[i]) / one
                x[i] = one * x[i] - first * lower[at]
                lower[at + 1] = (lower[at + 1] + sign * second * x[i]) / two
                x[i] = two * x[i] - second * lower[at + 1]
        if s.start[j] == s.start[j + 1]:
            return
        j = int(s.below[s.start[j]])


@inlined
def _plus(
    total: tuple[float, float, float, float], u: float, v: float, x: Floats, place: int
) -> tuple[float, float, float, float]:
    """In each lane, add u times this place's first unknown and v times its second."""
    at = 2 * LANES * place
    return (
        total[0] + u * x[at] + v * x[at + 4],
        total[1] + u * x[at + 1] + v * x[at + 5],
        total[2] + u * x[at + 2] + v * x[at + 6],
        total[3] + u * x[at + 3] + v * x[at + 7],
    )


@in_place
def _take_squares(
    s: SymbolicFactor, factor: Factor, h: Floats, x: Floats, shares: Floats, variance: Floats
) -> None:
    """Take from the variances each lane's share of (H L⁻ᵀ x)². It overwrites x."""
    (lower, pivot), nothing = factor, (0.0, 0.0, 0.0, 0.0)
    for j in range(len(s.order) - 1, -1, -1):
        a = b = nothing
        for q in range(s.start[j], s.start[j + 1]):
            a = _plus(a, lower[4 * q], lower[4 * q + 2], x, s.below[q])
            b = _plus(b, lower[4 * q + 1], lower[4 * q + 3], x, s.below[q])
        for lane in range(LANES):
            at = 2 * LANES * j + lane
            u, v = x[at] - a[lane], x[at + LANES] - b[lane]
            x[at], x[at + LANES] = pivot[3 * j] * u + pivot[3 * j + 1] * v, pivot[3 * j + 2] * v
    for row in range(len(variance)):
        a = nothing
        for f in range(s.row_start[row], s.row_start[row + 1]):
            a = _plus(a, h[2 * f], h[2 * f + 1], x, s.place[f])
        for lane in range(LANES):
            variance[row] -= shares[lane] * a[lane] ** 2


def _in_turn(solved: Floats, changes: Floats, least: float) -> tuple[Floats, Floats] | None:
    """Each change as it acts after those before it (Sherman and Morrison 1950), and its share."""
    count = len(changes)
    both, shares = np.vstack([solved.T @ solved, np.eye(count)]), np.zeros(count + -count % LANES)
    for k, change in enumerate(changes.tolist()):
        if (left := 1 + change * both[k, k]) < least:
            return None
        shares[k] = change / left
        both[:, k + 1 :] -= both[:, k : k + 1] * (shares[k] * both[k, k + 1 :])
    turned = np.zeros((len(solved), len(shares)))
    turned[:, :count] = solved @ both[count:]
    return turned, shares


def updated(
    s: SymbolicFactor,
    plan: FrontSchedule,
    old: Updated,
    jacobian: Floats,
    rows: Ints,
    changes: Floats,
    least: float,
) -> Updated | None:
    """With these changes of weight; None if a row's residual showed less than this share of it."""
    scratch, h = scratch_for(s), jacobian.ravel()
    places, solved = solved_along(s, old.factor, jacobian, rows, np.ones(len(rows)), scratch)
    if (in_turn := _in_turn(solved, changes, least)) is None:
        return None
    (solved, shares), variance = in_turn, old.variance.copy()

    def take(passes: range, out: Floats) -> None:
        for k in passes:
            x = np.zeros((len(s.order), 2 * LANES))
            x[places] = solved[:, k : k + LANES].reshape(len(places), -1)
            _take_squares(s, old.factor, h, x.ravel(), shares[k : k + LANES], out)

    passes = range(0, len(rows), LANES)
    if is_halved(plan.halves) and len(passes) > 1:
        own = variance, np.zeros(len(variance))
        on_both(plan.halves, lambda half: take(passes[half::2], own[half]))
        variance += own[1]
    else:
        take(passes, variance)
    factor = Factor(*(part.copy() for part in old.factor))
    for row, change in zip(rows.tolist(), changes.tolist(), strict=True):
        reweigh(s, factor, h, row, change, scratch.x)
    return Updated(factor, np.maximum(variance, 0.0, out=variance))
