"""Islands, bridges and the cycle cover: the subsystems of Cheniae (1994), section 4.2.2.

Most real networks are not planar, so the thesis's faces give way to each branch's shortest cycle.
Ties go to the lowest terminals, which makes the cover canonical: tracked equals fresh.
"""

from typing import NamedTuple

import numpy as np

from gridtrim.engine.network.equations import Incidence
from gridtrim.engine.runtime.arrays import Ints, Mask
from gridtrim.engine.runtime.jit import inner, kernel


class CycleCover(NamedTuple):
    """Each branch's shortest cycle, as the terminals by which a walk around it leaves its buses.

    A bridge has one terminal, and a branch that joins nothing has none.
    """

    start: Ints
    terminals: Ints


@kernel
def islands_and_bridges(incidence: Incidence, joined: Mask) -> tuple[Ints, Mask]:
    """One depth-first pass (Tarjan 1974). Islands are numbered in the order of their first bus."""
    n = len(incidence.start) - 1
    island, bridge = np.full(n, -1), np.zeros(len(joined), np.bool_)
    order, low, entry = np.empty(n, np.int64), np.empty(n, np.int64), np.full(n, -2)
    cursor, count, seen = incidence.start[:-1].copy(), 0, 0
    for root in range(n):
        if island[root] >= 0:
            continue
        bus, island[root], order[root], low[root] = root, count, seen, seen
        while True:
            if cursor[bus] < incidence.start[bus + 1]:
                t = incidence.terminals[cursor[bus]]
                cursor[bus] += 1
                far = incidence.bus[t ^ 1]
                if not joined[t // 2] or t == entry[bus]:
                    continue
                if island[far] >= 0:
                    low[bus] = min(low[bus], order[far])
                else:
                    seen += 1
                    island[far], order[far], low[far], entry[far] = count, seen, seen, t ^ 1
                    bus = far
            elif bus == root:
                break
            else:
                parent = incidence.bus[entry[bus] ^ 1]
                bridge[entry[bus] // 2] = low[bus] > order[parent]
                low[parent] = min(low[parent], low[bus])
                bus = parent
        count += 1
    return island, bridge


@inner
def _walk_back(incidence: Incidence, joined: Mask, branch: int, via: Ints, queue: Ints) -> Ints:
    """The branch's shortest cycle, breadth first. `via` is -1 throughout, before and after."""
    goal, source = incidence.bus[2 * branch], incidence.bus[2 * branch + 1]
    queue[0], via[source], head, tail = source, 2 * branch, 0, 1
    while via[goal] < 0:
        for k in range(incidence.start[queue[head]], incidence.start[queue[head] + 1]):
            t = incidence.terminals[k]
            far = incidence.bus[t ^ 1]
            if joined[t // 2] and t // 2 != branch and via[far] < 0:
                via[far], queue[tail] = t, far
                tail += 1
        head += 1
    length, bus = 1, goal
    while bus != source:
        length, bus = length + 1, incidence.bus[via[bus]]
    cycle, bus = np.empty(length, np.int64), goal
    for k in range(length - 1, -1, -1):
        cycle[k] = via[bus]
        bus = incidence.bus[via[bus]]
    for k in range(tail):
        via[queue[k]] = -1
    return cycle


@kernel
def cover_cycles(
    incidence: Incidence, joined: Mask, bridge: Mask, old: CycleCover, stale: Mask
) -> CycleCover:
    """Find the cycles of the stale branches, and keep the old ones of the rest."""
    n = len(incidence.start) - 1
    via, queue = np.full(n, -1), np.empty(n, np.int64)
    start, found = np.zeros(len(joined) + 1, np.int64), [old.terminals[:0]]
    for b in range(len(joined)):
        length = old.start[b + 1] - old.start[b]
        if bridge[b] or not joined[b]:
            length = 1 if bridge[b] else 0
        elif stale[b]:
            found.append(_walk_back(incidence, joined, b, via, queue))
            length = len(found[-1])
        start[b + 1] = start[b] + length
    terminals, taken = np.empty(start[-1], np.int64), 0
    for b in range(len(joined)):
        if bridge[b]:
            terminals[start[b]] = 2 * b
        elif joined[b] and stale[b]:
            taken += 1
            for k in range(len(found[taken])):
                terminals[start[b] + k] = found[taken][k]
        else:
            for k in range(start[b + 1] - start[b]):
                terminals[start[b] + k] = old.terminals[old.start[b] + k]
    return CycleCover(start, terminals)


@kernel
def hops_from(incidence: Incidence, passable: Mask, sources: Ints, limit: int) -> Ints:
    """Each bus's distance in branches from the nearest source; `limit + 1` if it is further."""
    n = len(incidence.start) - 1
    hops, queue, head, tail = np.full(n, limit + 1), np.empty(n, np.int64), 0, 0
    for bus in sources:
        if hops[bus] > 0:
            hops[bus], queue[tail] = 0, bus
            tail += 1
    while head < tail:
        bus = queue[head]
        head += 1
        for k in range(incidence.start[bus], incidence.start[bus + 1]):
            t = incidence.terminals[k]
            far = incidence.bus[t ^ 1]
            if passable[t // 2] and hops[far] > hops[bus] + 1:
                hops[far], queue[tail] = hops[bus] + 1, far
                tail += 1
    return hops


@kernel
def touched_cycles(
    incidence: Incidence, joined: Mask, old: CycleCover, gone: Mask, come: Ints
) -> Mask:
    """Branches that had no cycle, whose cycle broke, or whose cycle a new branch may shorten."""
    stale, longest = np.zeros(len(joined), np.bool_), 0
    for b in range(len(joined)):
        length = old.start[b + 1] - old.start[b]
        stale[b], longest = length < 2, max(longest, length)
        for k in range(old.start[b], old.start[b + 1]):
            stale[b] |= gone[old.terminals[k] // 2]
    for new in come:
        one = hops_from(incidence, joined, incidence.bus[2 * new : 2 * new + 1], longest)
        two = hops_from(incidence, joined, incidence.bus[2 * new + 1 : 2 * new + 2], longest)
        for b in range(len(joined)):
            u, v = incidence.bus[2 * b], incidence.bus[2 * b + 1]
            alternative = 2 + min(one[u] + two[v], one[v] + two[u])
            stale[b] |= alternative <= old.start[b + 1] - old.start[b]
    return stale


@kernel
def distinct_cycles(cover: CycleCover) -> Ints:
    """The branches that stand for the subsystems: the lowest of those that share a cycle."""
    count = len(cover.start) - 1
    member, owners, found = np.full(count, -1), np.empty(count, np.int64), 0
    for b in range(count):
        first, last = cover.start[b], cover.start[b + 1]
        for k in range(first, last):
            member[cover.terminals[k] // 2] = b
        repeated = first == last
        for k in range(first, last):
            other = cover.terminals[k] // 2
            if other < b and not repeated:
                repeated = cover.start[other + 1] - cover.start[other] == last - first
                for j in range(cover.start[other], cover.start[other + 1]):
                    repeated &= member[cover.terminals[j] // 2] == b
        if not repeated:
            owners[found] = b
            found += 1
    return owners[:found]
