"""Entries of H G⁻¹ Hᵀ, the covariance of the fitted values, without forming G⁻¹."""

from typing import NamedTuple

import numpy as np

from gridtrim.engine.linalg.cholesky import Factor, add_row, along_row, backward, forward
from gridtrim.engine.linalg.structure import SymbolicFactor
from gridtrim.engine.runtime.arrays import Floats, Ints
from gridtrim.engine.runtime.jit import inlined, kernel


class Scratch(NamedTuple):
    """One worker's buffers, over places. Every kernel leaves them as it found them."""

    x: Floats  # zeros
    slot: Ints  # -1
    path: Ints


@kernel
def scratch_for(s: SymbolicFactor) -> Scratch:
    n = len(s.order)
    return Scratch(np.zeros(2 * n), np.full(n, -1), np.empty(n, np.int64))


@inlined
def _paths(s: SymbolicFactor, rows: Ints, scratch: Scratch) -> int:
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
    s: SymbolicFactor,
    factor: Factor,
    jacobian: Floats,
    probe: Ints,
    amounts: Floats,
    rows: Ints,
    scratch: Scratch,
) -> Floats:
    """Of each of `rows` with a weighted sum of the rows `probe`, which must be among them."""
    (x, _, path), h, out = scratch, jacobian.ravel(), np.empty(len(rows))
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


@inlined
def _forward_together(
    s: SymbolicFactor, factor: Factor, j: int, slot: Ints, y: Floats, a: Floats, b: Floats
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
def solved_along(
    s: SymbolicFactor,
    factor: Factor,
    jacobian: Floats,
    rows: Ints,
    amounts: Floats,
    scratch: Scratch,
) -> tuple[Ints, Floats]:
    """Y = L⁻¹Hᵀ of these rows, each times its amount, at the few places where it is not zero."""
    slot, size, places = scratch.slot, len(rows), scratch.path[_paths(s, rows, scratch) :]
    for k in range(len(places)):
        slot[places[k]] = 2 * k * size
    solved = np.zeros((2 * len(places), size))
    y, a, b = solved.ravel(), np.empty(size), np.empty(size)
    for k in range(size):
        for f in range(s.row_start[rows[k]], s.row_start[rows[k] + 1]):
            y[slot[s.place[f]] + k] += amounts[k] * jacobian[f, 0]
            y[slot[s.place[f]] + size + k] += amounts[k] * jacobian[f, 1]
    for j in places:
        _forward_together(s, factor, j, slot, y, a, b)
    for j in places:
        slot[j] = -1
    return places, solved


@kernel
def covariance_among(
    s: SymbolicFactor,
    factor: Factor,
    jacobian: Floats,
    rows: Ints,
    amounts: Floats,
    scratch: Scratch,
) -> Floats:
    solved = solved_along(s, factor, jacobian, rows, amounts, scratch)[1]
    out: Floats = solved.T @ solved
    return out
