"""Sparse Cholesky factors of the gain matrix HᵀWH, on a fixed pattern, in 2 by 2 blocks.

Unknowns come in pairs: a bus's angle and magnitude, and just as well a switch's P and Q or a
transformer's ratio and shift. The factor knows nothing of what they mean. It is our own, and not a
library's, because the searches need its inside: solves along single paths of the elimination tree,
and entries of its inverse.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from gridtrim.engine.arrays import Floats, Ints, Mask, grouped, pointers
from gridtrim.engine.jit import kernel, leaf
from gridtrim.engine.network.equations import Pattern

# A pivot that cancels to this share of its diagonal is rounding noise: its unknown is held still.
LOST_PIVOT = 1e-15


class Structure(NamedTuple):
    """All that depends on the pattern alone. A place is a column's rank in the elimination."""

    order: Ints  # the column at each place
    row_start: Ints  # the Jacobian by row ...
    place: Ints
    start: Ints  # the blocks of L below the diagonal, by column, ascending ...
    below: Ints


class Schedule(NamedTuple):
    """What each place gathers when it is factored."""

    entry_start: Ints  # the Jacobian's entries in its column, and their rows
    entry: Ints
    entry_row: Ints
    left_start: Ints  # the blocks in its row of L, and where their columns end
    left: Ints
    left_end: Ints


class Factor(NamedTuple):
    lower: Floats  # (blocks, 4), each by row
    pivot: Floats  # (places, 3): the inverse of the diagonal block of L, as [0,0], [1,0], [1,1]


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
    return (
        Structure(order, pattern.start, place, start, below),
        Schedule(entry_start, entry, entry_row, left_start, left, start[column + 1]),
    )


@kernel
def factorise(s: Structure, plan: Schedule, slopes: Floats, weight: Floats, held: Mask) -> Factor:
    """Left-looking. `held`, (columns, 2), marks the unknowns that do not move."""
    n = len(s.order)
    lower, pivot, work = np.empty((len(s.below), 4)), np.empty((n, 3)), np.zeros((n, 4))
    for j in range(n):
        for k in range(plan.entry_start[j], plan.entry_start[j + 1]):
            row, e = plan.entry_row[k], plan.entry[k]
            a, b = weight[row] * slopes[e, 0], weight[row] * slopes[e, 1]
            for f in range(s.row_start[row], s.row_start[row + 1]):
                i = s.place[f]
                if i >= j:
                    work[i, 0] += slopes[f, 0] * a
                    work[i, 1] += slopes[f, 0] * b
                    work[i, 2] += slopes[f, 1] * a
                    work[i, 3] += slopes[f, 1] * b
        first, second = work[j, 0], work[j, 3]
        for k in range(plan.left_start[j], plan.left_start[j + 1]):
            p = plan.left[k]
            a, b, c, d = lower[p, 0], lower[p, 1], lower[p, 2], lower[p, 3]
            for q in range(p, plan.left_end[k]):
                i, l0, l1, l2, l3 = s.below[q], lower[q, 0], lower[q, 1], lower[q, 2], lower[q, 3]
                work[i, 0] -= l0 * a + l1 * b
                work[i, 1] -= l0 * c + l1 * d
                work[i, 2] -= l2 * a + l3 * b
                work[i, 3] -= l2 * c + l3 * d
        moves = not held[s.order[j], 0] and work[j, 0] > LOST_PIVOT * first
        a = 1 / np.sqrt(work[j, 0]) if moves else 0.0
        rest = work[j, 3] - (work[j, 2] * a) ** 2
        c = 1 / np.sqrt(rest) if not held[s.order[j], 1] and rest > LOST_PIVOT * second else 0.0
        b = -work[j, 2] * a * a * c
        pivot[j, 0], pivot[j, 1], pivot[j, 2] = a, b, c
        for q in range(s.start[j], s.start[j + 1]):
            i = s.below[q]
            lower[q, 0], lower[q, 1] = work[i, 0] * a, work[i, 0] * b + work[i, 1] * c
            lower[q, 2], lower[q, 3] = work[i, 2] * a, work[i, 2] * b + work[i, 3] * c
            work[i, 0] = work[i, 1] = work[i, 2] = work[i, 3] = 0.0
    return Factor(lower, pivot)


@leaf
def forward(s: Structure, factor: Factor, places: Ints, x: Floats) -> None:
    """Solve L y = x in place. `places` ascend, and hold every ancestor of x's non-zeros."""
    lower, pivot = factor
    for j in places:
        a, b = pivot[j, 0] * x[j, 0], pivot[j, 1] * x[j, 0] + pivot[j, 2] * x[j, 1]
        x[j, 0], x[j, 1] = a, b
        for q in range(s.start[j], s.start[j + 1]):
            x[s.below[q], 0] -= lower[q, 0] * a + lower[q, 1] * b
            x[s.below[q], 1] -= lower[q, 2] * a + lower[q, 3] * b


@leaf
def backward(s: Structure, factor: Factor, places: Ints, x: Floats) -> None:
    """Solve Lᵀ y = x in place, at `places` alone. They ascend, and hold their own ancestors."""
    lower, pivot = factor
    for k in range(len(places) - 1, -1, -1):
        j = places[k]
        a, b = x[j, 0], x[j, 1]
        for q in range(s.start[j], s.start[j + 1]):
            u, v = x[s.below[q], 0], x[s.below[q], 1]
            a -= lower[q, 0] * u + lower[q, 2] * v
            b -= lower[q, 1] * u + lower[q, 3] * v
        x[j, 0], x[j, 1] = pivot[j, 0] * a + pivot[j, 1] * b, pivot[j, 2] * b


@leaf
def along_row(s: Structure, slopes: Floats, row: int, x: Floats) -> float:
    """One row of H times x, which runs over places."""
    total = 0.0
    for f in range(s.row_start[row], s.row_start[row + 1]):
        total += slopes[f, 0] * x[s.place[f], 0] + slopes[f, 1] * x[s.place[f], 1]
    return total


@kernel
def least_squares(
    s: Structure, factor: Factor, slopes: Floats, weight: Floats, residual: Floats
) -> tuple[Floats, Floats]:
    """The step, by column, that best explains the residuals, and how far it moves each row."""
    n = len(s.order)
    x, places = np.zeros((n, 2)), np.arange(n)
    for row in range(len(weight)):
        pull = weight[row] * residual[row]
        for f in range(s.row_start[row], s.row_start[row + 1]):
            x[s.place[f], 0] += pull * slopes[f, 0]
            x[s.place[f], 1] += pull * slopes[f, 1]
    forward(s, factor, places, x)
    backward(s, factor, places, x)
    step, moved = np.empty((n, 2)), np.empty(len(weight))
    for j in range(n):
        step[s.order[j], 0], step[s.order[j], 1] = x[j, 0], x[j, 1]
    for row in range(len(weight)):
        moved[row] = along_row(s, slopes, row, x)
    return step, moved
