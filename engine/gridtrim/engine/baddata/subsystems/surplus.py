"""A subsystem's surplus s*, and what follows from it (Cheniae 1994, sections 4.1 and 4.5.4)."""

import numpy as np

from gridtrim.engine.runtime.arrays import Ints
from gridtrim.engine.runtime.jit import kernel

EXACT = 1 << 20  # the count at a bus with a zero injection, which cannot be removed


@kernel
def surplus(flows: Ints, injections: Ints) -> int:
    """The fewest P, or Q, meters whose removal leaves another critical; -1 if it is unobservable.

    Branch k has `flows[k]` meters, and leads from bus k, which has `injections[k]`, to bus k + 1.
    A cycle is unobservable when power can run forwards along one arc and backwards along another
    unseen, which takes the arcs' flow meters and the injections at their ends. The cheapest pair
    of arcs is found by dynamic programming; the thesis's eq. 4.22 tries single branches.
    """
    size = len(flows)
    if size == 1:
        return int(min(flows[0] + injections[0] + injections[1], EXACT)) - 1
    fewest = EXACT
    for first in range(size):
        forward, between, backward, after = injections[first] + flows[first], EXACT, EXACT, EXACT
        for step in range(1, size):
            k = (first + step) % size
            after = min(after, backward + injections[k])
            backward = min(backward, min(forward, between) + injections[k]) + flows[k]
            between = min(between, forward + injections[k])
            forward += flows[k]
        fewest = min(fewest, backward, after)
    return fewest - 1


@kernel
def trimming(surplus: int) -> int:
    """How many meters least trimmed squares leaves out: m - ν in eq. 4.2."""  # noqa: RUF002
    return (surplus + 1) // 2


@kernel
def tolerated(surplus: int) -> int:
    """How many errors of any size it identifies: β in eq. 4.4."""
    return int(np.maximum(surplus, 0)) // 2
