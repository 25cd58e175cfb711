"""Where the entries of the gain matrix's factor are: all that depends on the pattern alone."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from gridtrim.engine.linalg.halves import Halves, halve
from gridtrim.engine.linalg.ordering import ranks
from gridtrim.engine.runtime.arrays import Ints
from gridtrim.engine.runtime.jit import kernel

Indices = NDArray[np.uint32]  # numba need not test an unsigned index for a count from the end


class SymbolicFactor(NamedTuple):
    """The patterns of a Jacobian and its factor.

    A column's place is its rank in the elimination.
    """

    order: Indices  # the column at each place
    row_start: Indices  # the Jacobian by row ...
    place: Indices
    start: Indices  # the blocks of L below the diagonal, by column, ascending ...
    below: Indices


class FrontSchedule(NamedTuple):
    """What factoring and inverting need besides.

    A front is a run of places with the same blocks below it, a supernode (Liu, Ng and Peyton 1993).
    Those blocks' places are its rim. Nearly all the work is in a few fronts, and is dense there.
    """

    entry_start: Indices  # the Jacobian's entries in each place's column, and their rows
    entry: Indices
    entry_row: Indices
    front_start: Ints
    link: Indices  # the block of each pair of a rim, by column; diagonal blocks follow all others
    deepest: int  # the most places in any front and its rim
    halves: Halves


@kernel
def _postorder(start: Ints, index: Ints) -> Ints:
    """New places with the same fill, in which each subtree is one run, and so stays in cache."""
    n = len(start) - 1
    parent, ancestor, size = np.full(n, n), np.full(n, n), np.full(n + 1, 1)
    for i in range(n):
        for k in index[start[i] : start[i + 1]]:
            while k < i:
                above, ancestor[k] = ancestor[k], i
                if above == n:
                    parent[k], size[i] = i, size[i] + size[k]
                k = above
    place, free = np.full(n, 0), np.full(n + 1, n)
    for j in range(n - 1, -1, -1):
        place[j] = free[j] = free[parent[j]] - 1
        free[parent[j]] -= size[j]
    return place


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


@kernel
def _find_links(start: Ints, below: Ints, lasts: Ints, link: Indices) -> None:
    at = 0
    for j in lasts:
        for q in range(start[j], start[j + 1]):
            link[at], p = len(below) + below[q], start[below[q]]
            for later in range(q + 1, start[j + 1]):  # each occurs in the column of an earlier one
                while below[p] != below[later]:
                    p += 1
                link[at + later - q] = p
            at += start[j + 1] - q


def _fronts(start: Ints, below: Ints) -> tuple[Ints, Indices]:
    count = np.diff(start)
    parent = np.append(below, -1)[start[:-2]]
    goes_on = (parent == np.arange(1, len(count))) & (count[:-1] == count[1:] + 1)
    lasts = np.flatnonzero(~np.append(goes_on, False))
    link = np.empty(int((count[lasts] * (count[lasts] + 1)).sum()) // 2, np.uint32)
    _find_links(start, below, lasts, link)
    return np.append(0, lasts + 1), link


def _transposed(start: Ints, column: Ints, columns: int) -> tuple[Ints, Ints, Ints]:
    """A pattern by column: where each starts, and its entries' rows and positions by row."""
    by_row = sp.csr_array((np.arange(len(column)), column, start), (len(start) - 1, columns))
    turned = by_row.tocsc()
    return turned.indptr.astype(np.int64), turned.indices.astype(np.int64), turned.data


def _ranked(gain: "sp.csc_array[Any]", rank: Ints) -> tuple[Ints, Ints]:
    columns = gain[:, np.argsort(rank)]
    return columns.indptr.astype(np.int64), rank[columns.indices]


def analyse(
    row_start: Ints,
    row_columns: Ints,
    columns: int,
    threads: bool = False,
    rank: Ints | None = None,
) -> tuple[SymbolicFactor, FrontSchedule]:
    """Order the columns of a Jacobian with this pattern, and lay out the factor.

    Given ranks, which may tie, take the place of a new ordering.
    """
    ones, rows = np.ones(len(row_columns)), len(row_start) - 1
    h = sp.csr_array((ones, row_columns, row_start), shape=(rows, columns), copy=True)
    gain = (h.T @ h + sp.eye_array(columns)).tocsc()
    rank = ranks(gain) if rank is None else np.argsort(np.argsort(rank, kind="stable"))
    rank = _postorder(*_ranked(gain, rank))[rank]
    order, (left_start, column) = np.argsort(rank), _fill(*_ranked(gain, rank))
    start, below, _ = _transposed(left_start, column, columns)
    place = rank[row_columns]
    entry_start, entry_row, entry = _transposed(row_start, place, columns)
    front_start, link = _fronts(start, below)
    structure = SymbolicFactor._make(
        array.astype(np.uint32) for array in (order, row_start, place, start, below)
    )
    return structure, FrontSchedule(
        entry_start.astype(np.uint32), entry.astype(np.uint32), entry_row.astype(np.uint32),
        front_start, link, int(np.diff(start).max()) + 1,
        halve(front_start, start, below, threads),
    )  # fmt: skip
