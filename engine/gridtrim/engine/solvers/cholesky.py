"""Sparse Cholesky factors of the gain matrix HᵀWH, on a fixed pattern, in 2 by 2 blocks.

Unknowns come in pairs: a bus's angle and magnitude, and just as well a switch's P and Q or a
transformer's ratio and shift. The factor knows nothing of what they mean. It is our own, and not a
library's, because the searches need its inside: solves along single paths of the elimination tree,
and entries of its inverse. The kernels index flat arrays by unsigned integers, which makes them
twice as fast as the plain way does.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray
from scipy.sparse.linalg import splu

from gridtrim.engine.arrays import Floats, Ints, Mask, grouped, pointers
from gridtrim.engine.jit import kernel, leaf
from gridtrim.engine.network.equations import Pattern

# A pivot that cancels to this share of its diagonal is rounding noise: its unknown is held still.
LOST_PIVOT = 1e-15


Indices = NDArray[np.uint32]


class Structure(NamedTuple):
    """All that depends on the pattern alone. A place is a column's rank in the elimination."""

    order: Indices  # the column at each place
    row_start: Indices  # the Jacobian by row ...
    place: Indices
    start: Indices  # the blocks of L below the diagonal, by column, ascending ...
    below: Indices


class Schedule(NamedTuple):
    """What each place gathers when it is factored."""

    entry_start: Indices  # the Jacobian's entries in its column, and their rows
    entry: Indices
    entry_row: Indices
    left_start: Indices  # the blocks in its row of L, and where their columns end
    left: Indices
    left_end: Indices


class Factor(NamedTuple):
    lower: Floats  # four numbers a block, by row
    pivot: Floats  # three a place: the inverse of the diagonal block of L, as [0,0], [1,0], [1,1]


@kernel
def _fill(start: Ints, index: Ints) -> tuple[Ints, Ints]:
    """The pattern of L by row, from a symmetric pattern, by its elimination tree (Liu 1990)."""
    n = len(start) - 1
    parent, mark, row_start = np.full(n, -1), np.full(n, -1), np.zeros(n + 1, np.int64)
    columns = [0][:0]
    for i in range(n):
        mark[i] = i
        for k in index[start[i] : start[i + 1]]:
            while k < i and mark[k] != i:
                columns.append(k)
                mark[k] = i
                if parent[k] < 0:
                    parent[k] = i
                k = parent[k]
        row_start[i + 1] = len(columns)
    return row_start, np.array(columns)


def analyse(pattern: Pattern, columns: int) -> tuple[Structure, Schedule]:
    """Order the columns by minimum degree, and lay out the factor."""
    ones, rows = np.ones(len(pattern.column)), len(pattern.quantity)
    h = sp.csr_array((ones, pattern.column, pattern.start), shape=(rows, columns), copy=True)
    gain = (h.T @ h + sp.eye_array(columns)).tocsc()
    options = {"SymmetricMode": True}
    rank = splu(gain, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options=options).perm_c.astype(np.int64)
    order = np.argsort(rank)
    ordered = gain[order][:, order].tocsr()
    left_start, column = _fill(ordered.indptr.astype(np.int64), ordered.indices.astype(np.int64))
    start, by_column = grouped(column, columns)
    below = np.repeat(np.arange(columns), np.diff(left_start))[by_column]
    left = np.empty(len(column), np.int64)
    left[by_column] = np.arange(len(column))
    place = rank[pattern.column]
    entry = np.argsort(place, kind="stable")
    entry_row = np.repeat(np.arange(rows), np.diff(pattern.start))[entry]
    entry_start = pointers(np.bincount(place, minlength=columns))
    structure = order, pattern.start, place, start, below
    schedule = entry_start, entry, entry_row, left_start, left, start[column + 1]
    return (
        Structure._make(array.astype(np.uint32) for array in structure),
        Schedule._make(array.astype(np.uint32) for array in schedule),
    )


@leaf
def _gather_gain(
    s: Structure, plan: Schedule, h: Floats, weight: Floats, j: int, work: Floats
) -> None:
    """Add column j of the gain matrix, from the diagonal down, to `work`."""
    for k in range(plan.entry_start[j], plan.entry_start[j + 1]):
        row, e = plan.entry_row[k], plan.entry[k]
        a, b = weight[row] * h[2 * e], weight[row] * h[2 * e + 1]
        for f in range(s.row_start[row], s.row_start[row + 1]):
            i, u, v = s.place[f], h[2 * f], h[2 * f + 1]
            if i >= j:
                work[4 * i] += u * a
                work[4 * i + 1] += u * b
                work[4 * i + 2] += v * a
                work[4 * i + 3] += v * b


@leaf
def _subtract_left(below: Indices, plan: Schedule, lower: Floats, j: int, work: Floats) -> None:
    for k in range(plan.left_start[j], plan.left_start[j + 1]):
        p = plan.left[k]
        a, b, c, d = lower[4 * p], lower[4 * p + 1], lower[4 * p + 2], lower[4 * p + 3]
        for q in range(p, plan.left_end[k]):
            i = below[q]
            l0, l1, l2, l3 = lower[4 * q], lower[4 * q + 1], lower[4 * q + 2], lower[4 * q + 3]
            work[4 * i] -= l0 * a + l1 * b
            work[4 * i + 1] -= l0 * c + l1 * d
            work[4 * i + 2] -= l2 * a + l3 * b
            work[4 * i + 3] -= l2 * c + l3 * d


@kernel
def factorise(s: Structure, plan: Schedule, slopes: Floats, weight: Floats, held: Mask) -> Factor:
    """Left-looking. `held`, (columns, 2), marks the unknowns that do not move."""
    (order, _, _, start, below), h, n = s, slopes.ravel(), len(s.order)
    lower, pivot, work = np.empty(4 * len(below)), np.empty(3 * n), np.zeros(4 * n)
    for j in range(n):
        _gather_gain(s, plan, h, weight, j, work)
        first, second = work[4 * j], work[4 * j + 3]
        _subtract_left(below, plan, lower, j, work)
        moves = not held[order[j], 0] and work[4 * j] > LOST_PIVOT * first
        a = 1 / np.sqrt(work[4 * j]) if moves else 0.0
        rest = work[4 * j + 3] - (work[4 * j + 2] * a) ** 2
        c = 1 / np.sqrt(rest) if not held[order[j], 1] and rest > LOST_PIVOT * second else 0.0
        b = -work[4 * j + 2] * a * a * c
        pivot[3 * j], pivot[3 * j + 1], pivot[3 * j + 2] = a, b, c
        for q in range(start[j], start[j + 1]):
            i = below[q]
            w0, w1, w2, w3 = work[4 * i], work[4 * i + 1], work[4 * i + 2], work[4 * i + 3]
            lower[4 * q], lower[4 * q + 1] = w0 * a, w0 * b + w1 * c
            lower[4 * q + 2], lower[4 * q + 3] = w2 * a, w2 * b + w3 * c
            work[4 * i] = work[4 * i + 1] = work[4 * i + 2] = work[4 * i + 3] = 0.0
    return Factor(lower, pivot)


@leaf
def forward(s: Structure, factor: Factor, j: int, x: Floats) -> None:
    """One place's step in solving L y = x. Children come before their parents."""
    lower, pivot = factor
    a, b = pivot[3 * j] * x[2 * j], pivot[3 * j + 1] * x[2 * j] + pivot[3 * j + 2] * x[2 * j + 1]
    x[2 * j], x[2 * j + 1] = a, b
    for q in range(s.start[j], s.start[j + 1]):
        i = s.below[q]
        u, v = lower[4 * q] * a + lower[4 * q + 1] * b, lower[4 * q + 2] * a + lower[4 * q + 3] * b
        x[2 * i] -= u
        x[2 * i + 1] -= v


@leaf
def backward(s: Structure, factor: Factor, j: int, x: Floats) -> None:
    """One place's step in solving Lᵀ y = x. Parents come before their children."""
    (lower, pivot), a, b = factor, x[2 * j], x[2 * j + 1]
    for q in range(s.start[j], s.start[j + 1]):
        u, v = x[2 * s.below[q]], x[2 * s.below[q] + 1]
        a -= lower[4 * q] * u + lower[4 * q + 2] * v
        b -= lower[4 * q + 1] * u + lower[4 * q + 3] * v
    x[2 * j], x[2 * j + 1] = pivot[3 * j] * a + pivot[3 * j + 1] * b, pivot[3 * j + 2] * b


@leaf
def add_row(s: Structure, h: Floats, row: int, amount: float, x: Floats) -> None:
    """Add a multiple of one row of H to x, which runs over places."""
    for f in range(s.row_start[row], s.row_start[row + 1]):
        i, u, v = s.place[f], h[2 * f], h[2 * f + 1]
        x[2 * i] += amount * u
        x[2 * i + 1] += amount * v


@leaf
def along_row(s: Structure, h: Floats, row: int, x: Floats) -> float:
    total = 0.0
    for f in range(s.row_start[row], s.row_start[row + 1]):
        total += h[2 * f] * x[2 * s.place[f]] + h[2 * f + 1] * x[2 * s.place[f] + 1]
    return total


@leaf
def _rotate(inverse: float, amount: float, sign: float) -> tuple[float, float, float]:
    """For one column of a rank-one change: its growth, its share of the change, the new inverse."""
    share = amount * inverse
    growth = np.sqrt(max(1 + sign * share * share, LOST_PIVOT))
    return growth, share, inverse / growth


@kernel
def reweigh(s: Structure, factor: Factor, slopes: Floats, row: int, change: float) -> None:
    """Add `change` to one row's weight, in place, along its path (Gill and others 1974)."""
    (lower, pivot), x, sign = factor, np.zeros(2 * len(s.order)), np.sign(change)
    add_row(s, slopes.ravel(), row, np.sqrt(abs(change)), x)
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


@kernel
def least_squares(
    s: Structure, factor: Factor, slopes: Floats, weight: Floats, residual: Floats
) -> tuple[Floats, Floats]:
    """The step, by column, that best explains the residuals, and how far it moves each row."""
    order, h, n = s.order, slopes.ravel(), len(s.order)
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
