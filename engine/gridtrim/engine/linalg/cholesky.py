"""Sparse Cholesky factors of the gain matrix HᵀWH, on a fixed pattern, in 2 by 2 blocks.

Unknowns come in pairs: a bus's angle and magnitude, and just as well a switch's P and Q or a
transformer's ratio and shift. The factor knows nothing of what they mean. It is our own, and not a
library's, because the searches need its inside: solves along single paths of the elimination tree,
and entries of its inverse. The kernels index flat arrays by unsigned integers, which makes them
twice as fast as the plain way does.
"""

from typing import NamedTuple

import numpy as np

from gridtrim.engine.linalg.halves import TRUNK, is_halved, on_both
from gridtrim.engine.linalg.structure import FrontSchedule, SymbolicFactor
from gridtrim.engine.runtime.arrays import Floats, Mask
from gridtrim.engine.runtime.jit import inlined, kernel

# A pivot that cancels to this share of its diagonal is rounding noise: its unknown is held still.
LOST_PIVOT = 1e-15


class Factor(NamedTuple):
    """The Cholesky factor L of a gain matrix, on a `SymbolicFactor`'s pattern."""

    lower: Floats  # four numbers a block, by row
    pivot: Floats  # three a place: the inverse of the diagonal block of L, as [0,0], [1,0], [1,1]


@inlined
def _gather_gain(
    s: SymbolicFactor, plan: FrontSchedule, h: Floats, weight: Floats, j: int, work: Floats
) -> None:
    """Add column j of the gain matrix to `work`. What lies above the diagonal is never read."""
    for k in range(plan.entry_start[j], plan.entry_start[j + 1]):
        row, e = plan.entry_row[k], plan.entry[k]
        a, b = weight[row] * h[2 * e], weight[row] * h[2 * e + 1]
        for f in range(s.row_start[row], s.row_start[row + 1]):
            i, u, v = s.place[f], h[2 * f], h[2 * f + 1]
            work[4 * i] += u * a
            work[4 * i + 1] += u * b
            work[4 * i + 2] += v * a
            work[4 * i + 3] += v * b


@inlined
def crossed(
    x: Floats, i: int, y: Floats, k: int, width: int, length: int
) -> tuple[float, float, float, float]:
    """The products of two rows of x from i with two of y from k. Rows are `width` apart."""
    one, two, three, four = np.uint32(i), np.uint32(i + width), np.uint32(k), np.uint32(k + width)
    a = b = c = d = 0.0
    for t in range(np.uint32(length)):
        x0, x1, y0, y1 = x[one + t], x[two + t], y[three + t], y[four + t]
        a, b, c, d = a + x0 * y0, b + x0 * y1, c + x1 * y0, d + x1 * y1
    return a, b, c, d


@inlined
def depth_of(s: SymbolicFactor, j: int) -> int:
    """The blocks of column j, with the diagonal one."""
    return int(np.int64(s.start[j + 1] - s.start[j])) + 1


@inlined
def _pivot(
    s: SymbolicFactor, held: Mask, j: int, work: Floats, d0: float, d2: float, d3: float
) -> tuple[float, float, float]:
    """From the diagonal block: its gain in `work`, less what the earlier places take."""
    first, second, across = work[4 * j], work[4 * j + 3], work[4 * j + 2] - d2
    moves = not held[s.order[j], 0] and first - d0 > LOST_PIVOT * first
    a = 1 / np.sqrt(first - d0) if moves else 0.0
    rest = second - d3 - (across * a) ** 2
    c = 1 / np.sqrt(rest) if not held[s.order[j], 1] and rest > LOST_PIVOT * second else 0.0
    return a, -across * a * a * c, c


@inlined
def _eliminate(
    s: SymbolicFactor,
    held: Mask,
    j: int,
    own: int,
    width: int,
    work: Floats,
    panel: Floats,
    out: Factor,
) -> None:
    """Column j of L, which is column `own` of its front. The panel holds the front by row."""
    (z, pivot), row, q = out, 2 * own * width, len(s.below) + j
    t0, _, t2, t3 = crossed(panel, row, panel, row, width, 2 * own)
    a, b, c = _pivot(s, held, j, work, t0 + z[4 * q], t2 + z[4 * q + 2], t3 + z[4 * q + 3])
    pivot[3 * j], pivot[3 * j + 1], pivot[3 * j + 2] = a, b, c
    for q in range(s.start[j], s.start[j + 1]):
        i, at = s.below[q], row + 2 * width * (np.int64(q) - s.start[j] + 1)
        t0, t1, t2, t3 = crossed(panel, at, panel, row, width, 2 * own)
        w0, w1 = work[4 * i] - z[4 * q] - t0, work[4 * i + 1] - z[4 * q + 1] - t1
        w2, w3 = work[4 * i + 2] - z[4 * q + 2] - t2, work[4 * i + 3] - z[4 * q + 3] - t3
        work[4 * i] = work[4 * i + 1] = work[4 * i + 2] = work[4 * i + 3] = 0.0
        at = max(at + 2 * own, 0)
        panel[at], panel[at + 1] = z[4 * q], z[4 * q + 1] = w0 * a, w0 * b + w1 * c
        at = max(at + width, 0)
        panel[at], panel[at + 1] = z[4 * q + 2], z[4 * q + 3] = w2 * a, w2 * b + w3 * c


@kernel
def _factor_part(
    s: SymbolicFactor,
    plan: FrontSchedule,
    jacobian: Floats,
    weight: Floats,
    held: Mask,
    part: int,
    out: Factor,
) -> None:
    """Until its column is factored, a block holds what the earlier fronts take from it."""
    h, z, at = jacobian.ravel(), out.lower, plan.halves.link[part]
    work, panel = np.zeros(4 * len(s.order)), np.empty(4 * plan.deepest**2)
    for f in range(plan.halves.front[part], plan.halves.front[part + 1]):
        first, last = plan.front_start[f], plan.front_start[f + 1]
        width, depth = 2 * (last - first), depth_of(s, first)
        for j in range(first, last):
            _gather_gain(s, plan, h, weight, j, work)
            _eliminate(s, held, j, j - first, width, work, panel, out)
        for k in range(last - first, depth):
            for i in range(k, depth):
                q, at = plan.link[at], at + 1
                t0, t1, t2, t3 = crossed(panel, 2 * i * width, panel, 2 * k * width, width, width)
                z[4 * q] += t0
                z[4 * q + 1] += t1
                z[4 * q + 2] += t2
                z[4 * q + 3] += t3


def factorise(
    s: SymbolicFactor, plan: FrontSchedule, jacobian: Floats, weight: Floats, held: Mask
) -> Factor:
    """Front by front. `held`, (columns, 2), marks the unknowns that do not move."""
    rows, n = (s, plan, jacobian, weight, held), len(s.order)
    z, pivot = np.zeros(4 * (len(s.below) + n)), np.empty(3 * n)
    if is_halved(plan.halves):
        own = z, np.zeros(len(z))  # both take from the trunk's blocks
        on_both(plan.halves, lambda half: _factor_part(*rows, half, Factor(own[half], pivot)))
        z += own[1]
    _factor_part(*rows, TRUNK, Factor(z, pivot))
    return Factor(z[: 4 * len(s.below)], pivot)


@inlined
def forward(s: SymbolicFactor, factor: Factor, j: int, x: Floats) -> None:
    """One place's step in solving L y = x. Children come before their parents."""
    lower, pivot = factor
    a, b = pivot[3 * j] * x[2 * j], pivot[3 * j + 1] * x[2 * j] + pivot[3 * j + 2] * x[2 * j + 1]
    x[2 * j], x[2 * j + 1] = a, b
    for q in range(s.start[j], s.start[j + 1]):
        i = s.below[q]
        u, v = lower[4 * q] * a + lower[4 * q + 1] * b, lower[4 * q + 2] * a + lower[4 * q + 3] * b
        x[2 * i] -= u
        x[2 * i + 1] -= v


@inlined
def backward(s: SymbolicFactor, factor: Factor, j: int, x: Floats) -> None:
    """One place's step in solving Lᵀ y = x. Parents come before their children."""
    (lower, pivot), a, b = factor, x[2 * j], x[2 * j + 1]
    for q in range(s.start[j], s.start[j + 1]):
        u, v = x[2 * s.below[q]], x[2 * s.below[q] + 1]
        a -= lower[4 * q] * u + lower[4 * q + 2] * v
        b -= lower[4 * q + 1] * u + lower[4 * q + 3] * v
    x[2 * j], x[2 * j + 1] = pivot[3 * j] * a + pivot[3 * j + 1] * b, pivot[3 * j + 2] * b


@inlined
def add_row(s: SymbolicFactor, h: Floats, row: int, amount: float, x: Floats) -> None:
    """Add a multiple of one row of H to x, which runs over places."""
    for f in range(s.row_start[row], s.row_start[row + 1]):
        i, u, v = s.place[f], h[2 * f], h[2 * f + 1]
        x[2 * i] += amount * u
        x[2 * i + 1] += amount * v


@inlined
def along_row(s: SymbolicFactor, h: Floats, row: int, x: Floats) -> float:
    total = 0.0
    for f in range(s.row_start[row], s.row_start[row + 1]):
        total += h[2 * f] * x[2 * s.place[f]] + h[2 * f + 1] * x[2 * s.place[f] + 1]
    return total


@kernel
def least_squares(
    s: SymbolicFactor, factor: Factor, jacobian: Floats, weight: Floats, residual: Floats
) -> tuple[Floats, Floats]:
    """The step, by column, that best explains the residuals, and how far it moves each row."""
    order, h, n = s.order, jacobian.ravel(), len(s.order)
    x, step, moved = np.zeros(2 * n), np.empty((n, 2)), np.empty(len(weight))
    for row in range(len(weight)):
        add_row(s, h, row, weight[row] * residual[row], x)
    for j in range(n):
        forward(s, factor, j, x)
    for j in range(n - 1, -1, -1):
        backward(s, factor, j, x)
        step[order[j], 0], step[order[j], 1] = x[2 * j], x[2 * j + 1]
    for row in range(len(weight)):
        moved[row] = along_row(s, h, row, x)
    return step, moved
