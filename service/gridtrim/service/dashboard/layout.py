"""Place the buses on a map. The same network always gets the same picture, whatever is switched.

Pivot scaling (Brandes and Pich 2006) gives a start, and sparse stress (Ortmann, Klimenta and
Brandes 2016) refines it. A place is a complex number.
"""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components, dijkstra
from scipy.spatial import KDTree

from gridtrim.engine.runtime.arrays import Complexes, Floats, Ints, Mask

TERMS, MIN_PIVOTS = 500_000, 30  # distances from buses to pivots: about a second's work
ROUNDS, TIDYING_ROUNDS = 80, 30
ROOM = 0.6  # of a branch's length, around each bus
SHARED_ROOM = 0.15  # around the buses of one substation
GOLDEN_ANGLE = np.pi * (3 - np.sqrt(5))


def _graph(ends: Ints, size: int) -> "sp.csr_array[np.float64]":
    return sp.csr_array((np.ones(len(ends)), (ends[:, 0], ends[:, 1])), shape=(size, size))


def _connected(ends: Ints, size: int) -> Ints:
    """Each pair of buses once, and links that tie the islands to the first."""
    island = connected_components(_graph(ends, size), directed=False)[1]
    firsts = np.unique(island, return_index=True)[1]
    ends = np.r_[ends, np.c_[firsts[1:], np.full(len(firsts) - 1, firsts[0])]]
    return np.unique(np.sort(ends[ends[:, 0] != ends[:, 1]], axis=1), axis=0)


def _pivots(ends: Ints, size: int) -> tuple[Ints, Floats]:
    """The pivots, each the bus farthest from those before it, and their hops to every bus."""
    graph = _graph(np.r_[ends, ends[:, ::-1]], size)
    count = min(size, max(TERMS // size, MIN_PIVOTS))
    pivots, hops = np.zeros(count, np.int64), np.empty((count, size))
    nearest = np.full(size, np.inf)
    for k in range(count):
        pivots[k] = np.argmax(nearest)
        hops[k] = dijkstra(graph, indices=pivots[k : k + 1])[0]
        nearest = np.minimum(nearest, hops[k])
    return pivots, hops


def _scaled(hops: Floats) -> Complexes:
    centred = hops**2 - (hops**2).mean(axis=0)
    centred -= centred.mean(axis=1, keepdims=True)
    axes = centred.T @ np.linalg.eigh(centred @ centred.T)[1][:, :-3:-1]
    axes *= np.where(axes[0] > 0, -1, 1) / np.sqrt(np.linalg.norm(axes, axis=0) + 1e-9)
    places = axes[:, 0] + 1j * axes[:, 1]
    return np.asarray(places * hops.max() / max(np.ptp(places.real), 1e-9))


def _spiral(rank: Ints) -> Complexes:
    return np.asarray(np.sqrt(rank) * np.exp(1j * GOLDEN_ANGLE * rank))


def _summed(at: Ints, values: Complexes, size: int) -> Complexes:
    return np.bincount(at, values.real, size) + 1j * np.bincount(at, values.imag, size)


def _shortfall(places: Complexes, pairs: Ints, length: float) -> Complexes:
    """How each bus would have to move for its pairs to be this far apart."""
    apart = places[pairs[:, 0]] - places[pairs[:, 1]]
    move = apart * (length / (abs(apart) + 1e-9) - 1)
    return _summed(pairs.T.ravel(), np.r_[move, -move], len(places))


def _automatic(ends: Ints, size: int) -> Complexes:
    pivots, hops = _pivots(ends, size)
    places = _scaled(hops) + 0.1 * _spiral(np.arange(size) % 17)  # separates buses that coincide
    # A pivot's weight is the number of buses nearest to it, limited by the distance.
    region = np.bincount(hops.argmin(axis=0), minlength=len(pivots))[:, None]
    weight = np.where(hops > 1, np.minimum(region, hops) / np.maximum(hops, 1) ** 2, 0.0)
    total, reach = weight.sum(axis=0) + np.bincount(ends.ravel(), minlength=size), weight * hops
    for _ in range(ROUNDS):
        apart = places - places[pivots, None]
        move = (apart * (reach / (abs(apart) + 1e-9) - weight)).sum(axis=0)
        places = places + 0.8 * (move + _shortfall(places, ends, 1.0)) / total
    return places


def _anchored(ends: Ints, given: Complexes, fixed: Mask) -> Complexes:
    """A bus with no place starts at the nearest that has one, and settles among its neighbours."""
    size, lengths = len(given), abs(given[ends[:, 0]] - given[ends[:, 1]])
    lengths = lengths[lengths > 0]
    extent = np.ptp(given[fixed].real) + np.ptp(given[fixed].imag)
    unit = np.median(lengths) if len(lengths) else extent / np.sqrt(size)
    nearest = dijkstra(
        _graph(ends, size), False, np.flatnonzero(fixed), return_predecessors=True, min_only=True
    )[2]
    places = (given[nearest] - given[fixed].mean()) / unit
    order = np.argsort(places, kind="stable")
    rank = np.arange(size) - np.searchsorted(places[order], places[order])
    places[order] += SHARED_ROOM * _spiral(rank)
    degree = np.bincount(ends.ravel(), minlength=size)
    for _ in range(ROUNDS):
        places += 0.5 * ~fixed * _shortfall(places, ends, 1.0) / degree
    return np.asarray(places)


def _tidied(places: Complexes, fixed: Mask) -> Complexes:
    """Push each bus away from the nearest few, if they crowd it."""
    size = len(places)
    for _ in range(TIDYING_ROUNDS):
        points = np.c_[places.real, places.imag]
        near = KDTree(points).query(points, [2, 3, 4], distance_upper_bound=ROOM)[1]
        pairs = np.c_[np.repeat(np.arange(size), 3), np.ravel(near)]
        places = places + 0.2 * ~fixed * _shortfall(places, pairs[pairs[:, 1] < size], ROOM)
    return places


def lay_out(ends: Ints, given: Complexes) -> Complexes:
    """Each bus's place. `given` is NaN for a bus whose place is not known."""
    size, fixed = len(given), ~np.isnan(given)
    if size < 3:
        return np.arange(size, dtype=complex)
    ends = _connected(ends, size)
    if len(np.unique(given[fixed])) < 2:
        return _tidied(_automatic(ends, size), np.zeros(size, bool))
    return _tidied(_anchored(ends, given, fixed), fixed)
