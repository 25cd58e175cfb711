"""Entries of H G⁻¹ Hᵀ, the covariance of the fitted values, without forming G⁻¹."""

from typing import NamedTuple

import numpy as np

from gridtrim.engine.arrays import Floats, Ints
from gridtrim.engine.jit import inner, kernel
from gridtrim.engine.solvers.cholesky import Factor, Structure, along_row, backward, forward


class Scratch(NamedTuple):
    """One worker's buffers, over places. Every kernel leaves them as it found them."""

    x: Floats  # zeros
    slot: Ints  # -1
    path: Ints


@kernel
def scratch_for(s: Structure) -> Scratch:
    n = len(s.order)
    return Scratch(np.zeros((n, 2)), np.full(n, -1), np.empty(n, np.int64))


@inner
def _sparse_inverse(s: Structure, factor: Factor) -> tuple[Floats, Floats]:
    """G⁻¹ on the pattern of L (Takahashi, Fagan and Chen 1973): lower and diagonal blocks."""
    n, (lower, pivot) = len(s.order), factor
    z, diagonal = np.empty((len(lower), 4)), np.empty((n, 4))
    u, total = np.zeros((n, 4)), np.zeros((n, 4))
    for j in range(n - 1, -1, -1):
        a, b, c = pivot[j, 0], pivot[j, 1], pivot[j, 2]
        first, last = s.start[j], s.start[j + 1]
        for q in range(first, last):
            i = s.below[q]
            u[i, 0], u[i, 1] = lower[q, 0] * a + lower[q, 1] * b, lower[q, 1] * c
            u[i, 2], u[i, 3] = lower[q, 2] * a + lower[q, 3] * b, lower[q, 3] * c
            total[i, 0] = total[i, 1] = total[i, 2] = total[i, 3] = 0.0
        d0, d1, d3 = a * a + b * b, b * c, c * c
        for q in range(first, last):
            k = s.below[q]
            u0, u1, u2, u3 = u[k, 0], u[k, 1], u[k, 2], u[k, 3]
            t0 = total[k, 0] + diagonal[k, 0] * u0 + diagonal[k, 1] * u2
            t1 = total[k, 1] + diagonal[k, 0] * u1 + diagonal[k, 1] * u3
            t2 = total[k, 2] + diagonal[k, 2] * u0 + diagonal[k, 3] * u2
            t3 = total[k, 3] + diagonal[k, 2] * u1 + diagonal[k, 3] * u3
            p = s.start[k]
            for later in range(q + 1, last):  # column j's later places all occur in column k
                i = s.below[later]
                while s.below[p] != i:
                    p += 1
                z0, z1, z2, z3 = z[p, 0], z[p, 1], z[p, 2], z[p, 3]
                total[i, 0] += z0 * u0 + z1 * u2
                total[i, 1] += z0 * u1 + z1 * u3
                total[i, 2] += z2 * u0 + z3 * u2
                total[i, 3] += z2 * u1 + z3 * u3
                t0 += z0 * u[i, 0] + z2 * u[i, 2]
                t1 += z0 * u[i, 1] + z2 * u[i, 3]
                t2 += z1 * u[i, 0] + z3 * u[i, 2]
                t3 += z1 * u[i, 1] + z3 * u[i, 3]
            z[q, 0], z[q, 1], z[q, 2], z[q, 3] = -t0, -t1, -t2, -t3
            d0, d1, d3 = d0 + u0 * t0 + u2 * t2, d1 + u0 * t1 + u2 * t3, d3 + u1 * t1 + u3 * t3
        diagonal[j, 0], diagonal[j, 1], diagonal[j, 2], diagonal[j, 3] = d0, d1, d1, d3
    return z, diagonal


@kernel
def fitted_variance(s: Structure, factor: Factor, slopes: Floats) -> Floats:
    """The diagonal, for every row."""
    z, diagonal = _sparse_inverse(s, factor)
    out = np.empty(len(s.row_start) - 1)
    for row in range(len(out)):
        total = 0.0
        for e in range(s.row_start[row], s.row_start[row + 1]):
            j, a, b = s.place[e], slopes[e, 0], slopes[e, 1]
            for f in range(s.row_start[row], s.row_start[row + 1]):
                i, c, d = s.place[f], slopes[f, 0], slopes[f, 1]
                if i == j:
                    total += c * (diagonal[j, 0] * a + diagonal[j, 1] * b)
                    total += d * (diagonal[j, 2] * a + diagonal[j, 3] * b)
                elif i > j:
                    p = s.start[j]
                    while s.below[p] != i:
                        p += 1
                    total += 2 * (c * (z[p, 0] * a + z[p, 1] * b) + d * (z[p, 2] * a + z[p, 3] * b))
        out[row] = max(total, 0.0)
    return out


@inner
def _paths(s: Structure, rows: Ints, scratch: Scratch) -> Ints:
    """The places that these rows touch, with all their ancestors, children before parents."""
    slot, path, top = scratch.slot, scratch.path, len(scratch.path)
    for row in rows:
        for f in range(s.row_start[row], s.row_start[row + 1]):
            j, length = s.place[f], 0
            while j >= 0 and slot[j] < 0:
                slot[j], path[length] = 0, j
                length += 1
                j = s.below[s.start[j]] if s.start[j] < s.start[j + 1] else -1
            for k in range(length - 1, -1, -1):
                top -= 1
                path[top] = path[k]
    for k in range(top, len(path)):
        slot[path[k]] = -1
    return path[top:]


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
    x = scratch.x
    for k in range(len(probe)):
        for f in range(s.row_start[probe[k]], s.row_start[probe[k] + 1]):
            x[s.place[f], 0] += amounts[k] * slopes[f, 0]
            x[s.place[f], 1] += amounts[k] * slopes[f, 1]
    forward(s, factor, _paths(s, probe, scratch), x)
    places, out = _paths(s, rows, scratch), np.empty(len(rows))
    backward(s, factor, places, x)
    for k in range(len(rows)):
        out[k] = along_row(s, slopes, rows[k], x)
    for j in places:
        x[j, 0] = x[j, 1] = 0.0
    return out


@kernel
def covariance_among(
    s: Structure, factor: Factor, slopes: Floats, rows: Ints, amounts: Floats, scratch: Scratch
) -> Floats:
    """Among these rows, each times its amount: YᵀY, where Y = L⁻¹Hᵀ is non-zero on few paths."""
    (lower, pivot), slot, size = factor, scratch.slot, len(rows)
    places = _paths(s, rows, scratch)
    for k in range(len(places)):
        slot[places[k]] = 2 * k
    y = np.zeros((2 * len(places), size))
    for k in range(size):
        for f in range(s.row_start[rows[k]], s.row_start[rows[k] + 1]):
            y[slot[s.place[f]], k] += amounts[k] * slopes[f, 0]
            y[slot[s.place[f]] + 1, k] += amounts[k] * slopes[f, 1]
    a, b = np.empty(size), np.empty(size)
    for j in places:
        here = slot[j]
        for k in range(size):
            a[k] = pivot[j, 0] * y[here, k]
            b[k] = pivot[j, 1] * y[here, k] + pivot[j, 2] * y[here + 1, k]
        for k in range(size):
            y[here, k], y[here + 1, k] = a[k], b[k]
        for q in range(s.start[j], s.start[j + 1]):
            one, two = y[slot[s.below[q]]], y[slot[s.below[q]] + 1]
            l0, l1, l2, l3 = lower[q, 0], lower[q, 1], lower[q, 2], lower[q, 3]
            for k in range(size):
                one[k] -= l0 * a[k] + l1 * b[k]
                two[k] -= l2 * a[k] + l3 * b[k]
    for j in places:
        slot[j] = -1
    out: Floats = y.T @ y
    return out
