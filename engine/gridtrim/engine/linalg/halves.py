"""A large factor as two halves that share no block, and the trunk above both.

The arithmetic is the same on one thread as on two.
"""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np

from gridtrim.engine.runtime.arrays import Ints

HALVED_FROM = 20_000  # columns; a smaller factor is done about as soon by one thread
TRUNK = 2  # the halves are parts 0 and 1


class Halves(NamedTuple):
    """Where a factor's two independent subtrees, and the trunk above them, begin and end."""

    front: Ints  # where each of the three parts starts, and where the last ends
    link: Ints  # the same, in the schedule's links
    threads: bool  # whether a second thread may be used


def halve(front_start: Ints, start: Ints, below: Ints, threads: bool) -> Halves:
    """The cut that leaves the least work on the slower thread.

    Fronts are in postorder, so those between a front and its parent depend on no earlier one.
    """
    count, fronts = np.diff(start), len(front_start) - 1
    lasts, cut = front_start[1:] - 1, (0, 0)
    if len(count) >= HALVED_FROM:
        above = np.where(count[lasts] > 0, np.append(below, 0)[start[lasts]], len(count))
        parent = front_start.searchsorted(above, "right") - 1
        work = np.append(0, np.cumsum((count + 1) ** 2))[front_start]
        best = np.argmin(np.maximum(work[1:], work[parent] - work[1:]) - work[parent])
        cut = int(best) + 1, int(parent[best])
    front = np.array([0, *cut, fronts])
    links = np.append(0, np.cumsum(count[lasts] * (count[lasts] + 1) // 2))
    return Halves(front, links[front], threads)


def is_halved(halves: Halves) -> bool:
    return bool(halves.front[TRUNK])


def on_both(halves: Halves, work: Callable[[int], None]) -> None:
    if not halves.threads:
        work(0)
        work(1)
        return
    with ThreadPoolExecutor(1, "gridtrim-half") as thread:
        other = thread.submit(work, 1)
        work(0)
        other.result()
