"""The variance of every fitted value, from the inverse of the gain matrix on its factor's pattern.

Takahashi, Fagan and Chen (1973), a front at a time.
"""

from typing import NamedTuple

import numpy as np

from gridtrim.engine.linalg.cholesky import Factor, crossed, depth_of
from gridtrim.engine.linalg.halves import TRUNK, is_halved, on_both
from gridtrim.engine.linalg.structure import FrontSchedule, SymbolicFactor
from gridtrim.engine.runtime.arrays import Floats
from gridtrim.engine.runtime.jit import inlined, kernel


class Variances(NamedTuple):
    """Of a fit's values."""

    of_rows: Floats  # the diagonal of H G⁻¹ Hᵀ
    of_voltages: Floats  # that of G⁻¹, for the second unknown of each column


@inlined
def _mirror(front: Floats, size: int, i: int, k: int, z: Floats, q: int) -> None:
    """Put block q of z at (i, k) of a symmetric front, `size` numbers wide."""
    at, across = max(2 * (i * size + k), 0), max(2 * (k * size + i), 0)
    front[at] = front[across] = z[4 * q]
    front[at + 1] = front[across + size] = z[4 * q + 1]
    front[at + size] = front[across + 1] = z[4 * q + 2]
    front[at + size + 1] = front[across + size + 1] = z[4 * q + 3]


@inlined
def _inverse_column(
    s: SymbolicFactor, factor: Factor, j: int, size: int, front: Floats, u: Floats, z: Floats
) -> None:
    """Column j of z, from the later columns, which the front holds."""
    (lower, pivot), first = factor, np.int64(s.start[j])
    count = depth_of(s, j) - 1
    a, b, c, own = pivot[3 * j], pivot[3 * j + 1], pivot[3 * j + 2], size // 2 - count - 1
    for k in range(2 * count):
        one, two = lower[4 * first + 2 * k], lower[4 * first + 2 * k + 1]
        u[k], u[size + k] = -one * a - two * b, -two * c
    d0, d1, d3 = a * a + b * b, b * c, c * c
    for k in range(count):
        q, row = first + k, 2 * (own + 1 + k) * size + 2 * (own + 1)
        t0, t1, t2, t3 = crossed(front, row, u, 0, size, 2 * count)
        z[4 * q], z[4 * q + 1], z[4 * q + 2], z[4 * q + 3] = t0, t1, t2, t3
        u0, u1, u2, u3 = u[2 * k], u[size + 2 * k], u[2 * k + 1], u[size + 2 * k + 1]
        d0, d1, d3 = d0 + u0 * t0 + u2 * t2, d1 + u0 * t1 + u2 * t3, d3 + u1 * t1 + u3 * t3
    at = 4 * (len(s.below) + j)
    z[at], z[at + 1], z[at + 2], z[at + 3] = d0, d1, d1, d3


@inlined
def _add_variance(
    s: SymbolicFactor,
    plan: FrontSchedule,
    h: Floats,
    j: int,
    z: Floats,
    column: Floats,
    out: Floats,
) -> None:
    """Column j's share. Above the diagonal, `column` is still zero."""
    for q in range(s.start[j], s.start[j + 1]):
        for part in range(4):
            column[4 * s.below[q] + part] = z[4 * q + part]
    for part in range(4):  # halved, because every other block stands for its mirror image too
        column[4 * j + part] = z[4 * (len(s.below) + j) + part] / 2
    for k in range(plan.entry_start[j], plan.entry_start[j + 1]):
        row, e, a, b = plan.entry_row[k], plan.entry[k], 0.0, 0.0
        for f in range(s.row_start[row], s.row_start[row + 1]):
            i = s.place[f]
            a += h[2 * f] * column[4 * i] + h[2 * f + 1] * column[4 * i + 2]
            b += h[2 * f] * column[4 * i + 1] + h[2 * f + 1] * column[4 * i + 3]
        out[row] += 2 * (a * h[2 * e] + b * h[2 * e + 1])


@kernel
def _invert_part(
    s: SymbolicFactor,
    plan: FrontSchedule,
    factor: Factor,
    jacobian: Floats,
    part: int,
    z: Floats,
    out: Floats,
) -> None:
    h, column, end = jacobian.ravel(), np.zeros(4 * len(s.order)), plan.halves.link[part + 1]
    front, u = np.empty(4 * plan.deepest**2), np.empty(4 * plan.deepest)
    for f in range(plan.halves.front[part + 1] - 1, plan.halves.front[part] - 1, -1):
        first, last = plan.front_start[f], plan.front_start[f + 1]
        depth = depth_of(s, first)
        for k in range(depth - 1, last - first - 1, -1):
            for i in range(depth - 1, k - 1, -1):
                end -= 1
                _mirror(front, 2 * depth, i, k, z, plan.link[end])
        for j in range(last - 1, first - 1, -1):
            _inverse_column(s, factor, j, 2 * depth, front, u, z)
            _add_variance(s, plan, h, j, z, column, out)
            for i in range(j - first, depth if j > first else 0):
                q = s.start[j] + i - (j - first) - 1 if i > j - first else len(s.below) + j
                _mirror(front, 2 * depth, i, j - first, z, q)


def fitted_variances(
    s: SymbolicFactor, plan: FrontSchedule, factor: Factor, jacobian: Floats
) -> Variances:
    z, out = np.empty(4 * (len(s.below) + len(s.order))), np.zeros(len(s.row_start) - 1)
    _invert_part(s, plan, factor, jacobian, TRUNK, z, out)
    if is_halved(plan.halves):  # no row has entries in both
        on_both(plan.halves, lambda half: _invert_part(s, plan, factor, jacobian, half, z, out))
    of_voltages = np.empty(len(s.order))
    of_voltages[s.order] = z[4 * len(s.below) + 3 :: 4]
    return Variances(np.maximum(out, 0.0, out=out), of_voltages)
