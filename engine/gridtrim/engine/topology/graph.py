"""Islands, spanning forests and cycles. `ends` is (branches, 2): the buses of each branch."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import breadth_first_order, connected_components, minimum_spanning_tree

from gridtrim.engine.runtime.arrays import Floats, Ints, Mask


def _graph(buses: int, ends: Ints, weights: Floats) -> "sp.csr_array[np.float64]":
    # Older releases of scipy's graph routines take only 32-bit indices.
    rows, columns = ends.T.astype(np.int32)
    return sp.csr_array((weights, (rows, columns)), shape=(buses, buses))


def islands(buses: int, ends: Ints) -> Ints:
    graph = _graph(buses, ends, np.ones(len(ends)))
    return connected_components(graph, directed=False)[1].astype(np.int64)


def first_of_each(group: Ints, order: Ints) -> Ints:
    """The member of each group that comes first in this order, by ascending group."""
    return order[np.unique(group[order], return_index=True)[1]]


def spanning_forest(buses: int, ends: Ints, preferred: Ints) -> Mask:
    """A forest of the `preferred` branches, taking the earlier ones wherever it can."""
    pairs = np.sort(ends[preferred], axis=1)
    rank = np.unique(pairs[:, 0] * buses + pairs[:, 1], return_index=True)[1]
    tree = minimum_spanning_tree(_graph(buses, pairs[rank], rank.astype(np.float64) + 1))
    forest = np.zeros(len(ends), bool)
    forest[preferred[tree.data.astype(np.int64) - 1]] = True
    return forest


def shortest_cycle(buses: int, ends: Ints, start: int, goal: int) -> list[int]:
    """The buses of the shortest cycle of three or more through these two neighbours, or none."""
    others = ends[~np.isin(ends, (start, goal)).all(axis=1)]
    before = breadth_first_order(_graph(buses, others, np.ones(len(others))), start, False)[1]
    if before[goal] < 0:
        return []
    cycle = [goal]
    while cycle[-1] != start:
        cycle.append(int(before[cycle[-1]]))
    return cycle
