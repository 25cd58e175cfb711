"""Entries of H G⁻¹ Hᵀ, the covariance of the fitted values, without forming G⁻¹."""

from typing import NamedTuple

import numpy as np

from gridtrim.engine.arrays import Floats, Ints
from gridtrim.engine.jit import kernel, leaf
from gridtrim.engine.solvers.cholesky import (
    Factor,
    Schedule,
    Structure,
    add_row,
    along_row,
    backward,
    forward,
)


class Scratch(NamedTuple):
    """One worker's buffers, over places. Every kernel leaves them as it found them."""

    x: Floats  # zeros
    slot: Ints  # -1
    path: Ints


@kernel
def scratch_for(s: Structure) -> Scratch:
    n = len(s.order)
    return Scratch(np.zeros(2 * n), np.full(n, -1), np.empty(n, np.int64))


@leaf
def _inverse_column(
    s: Structure, factor: Factor, j: int, z: Floats, u: Floats, column: Floats
) -> None:
    """Column j of G⁻¹ on the pattern of L, by place (Takahashi, Fagan and Chen 1973).

    `z` holds the later columns: their blocks below the diagonal, and then all diagonal blocks.
    """
    (lower, pivot), below, diagonal = factor, s.below, len(s.below)
    a, b, c, first, last = (
        pivot[3 * j],
        pivot[3 * j + 1],
        pivot[3 * j + 2],
        s.start[j],
        s.start[j + 1],
    )
    for q in range(first, last):
        i = below[q]
        u[4 * i], u[4 * i + 1] = lower[4 * q] * a + lower[4 * q + 1] * b, lower[4 * q + 1] * c
        u[4 * i + 2], u[4 * i + 3] = (
            lower[4 * q + 2] * a + lower[4 * q + 3] * b,
            lower[4 * q + 3] * c,
        )
        column[4 * i] = column[4 * i + 1] = column[4 * i + 2] = column[4 * i + 3] = 0.0
    d0, d1, d3 = a * a + b * b, b * c, c * c
    for q in range(first, last):
        k = below[q]
        u0, u1, u2, u3, own = u[4 * k], u[4 * k + 1], u[4 * k + 2], u[4 * k + 3], 4 * (diagonal + k)
        t0 = column[4 * k] - z[own] * u0 - z[own + 1] * u2
        t1 = column[4 * k + 1] - z[own] * u1 - z[own + 1] * u3
        t2 = column[4 * k + 2] - z[own + 2] * u0 - z[own + 3] * u2
        t3 = column[4 * k + 3] - z[own + 2] * u1 - z[own + 3] * u3
        later = q + 1
        for p in range(s.start[k], s.start[k + 1]):  # column j's later places all occur in column k
            if later == last:
                break
            i = below[p]
            if i == below[later]:
                later += 1
                z0, z1, z2, z3 = z[4 * p], z[4 * p + 1], z[4 * p + 2], z[4 * p + 3]
                v0, v1, v2, v3 = u[4 * i], u[4 * i + 1], u[4 * i + 2], u[4 * i + 3]
                column[4 * i] -= z0 * u0 + z1 * u2
                column[4 * i + 1] -= z0 * u1 + z1 * u3
                column[4 * i + 2] -= z2 * u0 + z3 * u2
                column[4 * i + 3] -= z2 * u1 + z3 * u3
                t0, t1 = t0 - z0 * v0 - z2 * v2, t1 - z0 * v1 - z2 * v3
                t2, t3 = t2 - z1 * v0 - z3 * v2, t3 - z1 * v1 - z3 * v3
        z[4 * q], z[4 * q + 1], z[4 * q + 2], z[4 * q + 3] = t0, t1, t2, t3
        column[4 * k], column[4 * k + 1], column[4 * k + 2], column[4 * k + 3] = t0, t1, t2, t3
        d0, d1, d3 = d0 - u0 * t0 - u2 * t2, d1 - u0 * t1 - u2 * t3, d3 - u1 * t1 - u3 * t3
    own = 4 * (diagonal + j)
    z[own], z[own + 1], z[own + 2], z[own + 3] = d0, d1, d1, d3
    # Halved, because every other block stands for its mirror image too.
    column[4 * j], column[4 * j + 1], column[4 * j + 2], column[4 * j + 3] = (
        d0 / 2,
        d1 / 2,
        d1 / 2,
        d3 / 2,
    )


@leaf
def _add_variance(
    s: Structure, plan: Schedule, h: Floats, j: int, column: Floats, out: Floats
) -> None:
    for k in range(plan.entry_start[j], plan.entry_start[j + 1]):
        row, e, a, b = plan.entry_row[k], plan.entry[k], 0.0, 0.0
        for f in range(s.row_start[row], s.row_start[row + 1]):
            i = s.place[f]
            if i >= j:
                a += h[2 * f] * column[4 * i] + h[2 * f + 1] * column[4 * i + 2]
                b += h[2 * f] * column[4 * i + 1] + h[2 * f + 1] * column[4 * i + 3]
        out[row] += 2 * (a * h[2 * e] + b * h[2 * e + 1])


@kernel
def fitted_variance(s: Structure, plan: Schedule, factor: Factor, slopes: Floats) -> Floats:
    """The diagonal, for every row."""
    n, h, out = len(s.order), slopes.ravel(), np.zeros(len(s.row_start) - 1)
    z, u, column = np.empty(4 * (len(s.below) + n)), np.empty(4 * n), np.empty(4 * n)
    for j in range(n - 1, -1, -1):
        _inverse_column(s, factor, j, z, u, column)
        _add_variance(s, plan, h, j, column, out)
    for row in range(len(out)):
        out[row] = max(out[row], 0.0)
    return out


@leaf
def _paths(s: Structure, rows: Ints, scratch: Scratch) -> int:
    """Find the places that these rows touch, with all their ancestors, children before parents.

    They are in `scratch.path`, from the position given on.
    """
    slot, path, top = scratch.slot, scratch.path, len(scratch.path)
    for row in rows:
        for f in range(s.row_start[row], s.row_start[row + 1]):
            j, length = int(s.place[f]), 0
            while j >= 0 and slot[j] < 0:
                slot[j], path[length] = 0, j
                length += 1
                j = int(s.below[s.start[j]]) if s.start[j] < s.start[j + 1] else -1
            for k in range(length - 1, -1, -1):
                top -= 1
                path[top] = path[k]
    for k in range(top, len(path)):
        slot[path[k]] = -1
    return top


@kernel
def covariance_with(
    s: Structure,
    factor: Factor,
    slopes: Floats,
    probe: Ints,
    amounts: Floats,
    rows: Ints,
    scratch: Scratch,
) -> Floats:
    """Of each of `rows` with a weighted sum of the rows `probe`, which must be among them."""
    (x, _, path), h, out = scratch, slopes.ravel(), np.empty(len(rows))
    for k in range(len(probe)):
        add_row(s, h, probe[k], amounts[k], x)
    for k in range(_paths(s, probe, scratch), len(path)):
        forward(s, factor, path[k], x)
    top = _paths(s, rows, scratch)
    for k in range(len(path) - 1, top - 1, -1):
        backward(s, factor, path[k], x)
    for k in range(len(rows)):
        out[k] = along_row(s, h, rows[k], x)
    for k in range(top, len(path)):
        x[2 * path[k]] = x[2 * path[k] + 1] = 0.0
    return out


@leaf
def _forward_together(
    s: Structure, factor: Factor, j: int, slot: Ints, y: Floats, a: Floats, b: Floats
) -> None:
    """As `forward`, for many right-hand sides. Place j's are in y from `slot[j]` on."""
    (lower, pivot), size, here = factor, len(a), max(slot[j], 0)
    for k in range(size):
        a[k] = pivot[3 * j] * y[here + k]
        b[k] = pivot[3 * j + 1] * y[here + k] + pivot[3 * j + 2] * y[here + size + k]
    for k in range(size):
        y[here + k], y[here + size + k] = a[k], b[k]
    for q in range(s.start[j], s.start[j + 1]):
        there = slot[s.below[q]]
        one, two = y[there : there + size], y[there + size : there + 2 * size]
        l0, l1, l2, l3 = lower[4 * q], lower[4 * q + 1], lower[4 * q + 2], lower[4 * q + 3]
        for k in range(size):
            one[k] -= l0 * a[k] + l1 * b[k]
        for k in range(size):
            two[k] -= l2 * a[k] + l3 * b[k]


@kernel
def covariance_among(
    s: Structure, factor: Factor, slopes: Floats, rows: Ints, amounts: Floats, scratch: Scratch
) -> Floats:
    """Among these rows, each times its amount: YᵀY, where Y = L⁻¹Hᵀ is non-zero on few paths."""
    slot, size, places = scratch.slot, len(rows), scratch.path[_paths(s, rows, scratch) :]
    for k in range(len(places)):
        slot[places[k]] = 2 * k * size
    solved = np.zeros((2 * len(places), size))
    y, a, b = solved.ravel(), np.empty(size), np.empty(size)
    for k in range(size):
        for f in range(s.row_start[rows[k]], s.row_start[rows[k] + 1]):
            y[slot[s.place[f]] + k] += amounts[k] * slopes[f, 0]
            y[slot[s.place[f]] + size + k] += amounts[k] * slopes[f, 1]
    for j in places:
        _forward_together(s, factor, j, slot, y, a, b)
    for j in places:
        slot[j] = -1
    out: Floats = solved.T @ solved
    return out
