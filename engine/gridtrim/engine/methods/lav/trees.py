"""Rouhi's (1988, section 5.2.3) choice of just enough meters to observe the grid, best first.

He takes one meter at a time: an injection if its bus is in no tree, and a flow if it joins two
trees and has no chosen injection at either end. Boundary injections then join what trees are left.
Here the first pass is a fixed point and a minimum spanning forest, which choose the same meters.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components, minimum_spanning_tree

from gridtrim.engine.runtime.arrays import Ints, Mask

NONE = np.iinfo(np.int64).max  # the rank of a meter that is not there


class RankedMeters(NamedTuple):
    """The P meters, or the Q meters, by rank: 0 is the best, and no two are equal."""

    injection: Ints  # the best at each bus
    flow: Ints
    ends: Ints  # (flows, 2)
    lines: Ints  # (closed branches, 2)
    island: Ints  # of each bus; -1 if it is not estimated


def best_of(group: Ints, rank: Ints, size: int) -> Ints:
    best = np.full(size, NONE)
    np.minimum.at(best, group, rank)
    return best


def _trees(ends: Ints, buses: int) -> Ints:
    graph = sp.coo_array((np.ones(len(ends)), (ends[:, 0], ends[:, 1])), shape=(buses, buses))
    return connected_components(graph, directed=False)[1].astype(np.int64)


def _forest(ends: Ints, rank: Ints, buses: int) -> Mask:
    """The links that close no loop, when they are taken by rank."""
    order = np.argsort(rank)
    low, high = np.sort(ends[order], axis=1).T
    first = np.unique(low * buses + high, return_index=True)[1]  # the best of parallel links
    graph = sp.csr_array((first + 1.0, (low[first], high[first])), shape=(buses, buses))
    taken = np.zeros(len(rank), bool)
    taken[order[minimum_spanning_tree(graph).data.astype(np.int64) - 1]] = True
    return taken


def _first_pass(ranked: RankedMeters) -> tuple[Mask, Mask]:
    """The buses whose injection is taken, and the flows that touch none of them."""
    measured = ranked.injection < NONE
    is_earlier = ranked.flow[:, None] < ranked.injection[ranked.ends]
    while True:
        usable: Mask = np.all(is_earlier | ~measured[ranked.ends], axis=1)
        if not measured[ranked.ends[usable]].any():
            break
        measured[ranked.ends[usable]] = False
    # An island's last injection follows from the others.
    buses = np.flatnonzero(ranked.island >= 0)
    last = np.zeros(len(measured), np.int64)
    np.maximum.at(last, ranked.island[buses], np.where(measured, ranked.injection, NONE)[buses])
    measured[buses[ranked.injection[buses] == last[ranked.island[buses]]]] = False
    return measured, usable


def _bridges(ranked: RankedMeters, measured: Mask, tree: Ints, spare: Mask) -> tuple[Ints, Ints]:
    """Boundary buses, each with another tree that it reaches: at once, or past measured buses."""
    n, (near, far) = len(tree), np.r_[ranked.lines, ranked.lines[:, ::-1]].T
    passage = _trees(ranked.lines[measured[ranked.lines].all(axis=1)], n)
    exits = measured[near] & ~measured[far]
    low = best_of(passage[near[exits]], tree[far[exits]], n)[passage]
    high = -best_of(passage[near[exits]], -tree[far[exits]], n)[passage]
    near, far = near[spare[near]], far[spare[near]]
    reached = np.where(
        measured[far], np.where(low[far] == tree[near], high[far], low[far]), tree[far]
    )
    other = reached != tree[near]
    buses, first = np.unique(near[other], return_index=True)
    return buses, reached[other][first]


def choose_meters(ranked: RankedMeters) -> Ints:
    """The ranks of the chosen. On a large grid they may fall a few independent meters short."""
    n = len(ranked.injection)
    measured, usable = _first_pass(ranked)
    flows = np.flatnonzero(usable)[_forest(ranked.ends[usable], ranked.flow[usable], n)]
    tree, taken = _trees(ranked.ends[flows], n), measured.copy()
    while True:
        buses, reached = _bridges(ranked, measured, tree, (ranked.injection < NONE) & ~taken)
        if not len(buses):
            return np.concatenate([ranked.flow[flows], ranked.injection[taken]])
        links = np.c_[tree[buses], reached]
        joining = _forest(links, ranked.injection[buses], n)
        taken[buses[joining]] = True
        tree = _trees(links[joining], n)[tree]
