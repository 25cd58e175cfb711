"""Turn each island to where its PMUs say that it is.

Off the nominal frequency all their angles turn together, by degrees in a scan. That is no change
of state, and no meter's jump.
"""

import numpy as np

from gridtrim.engine.arrays import Floats, Ints, Mask, pointers
from gridtrim.engine.metering.extra_equations import wrapped
from gridtrim.engine.metering.extras import Extras
from gridtrim.engine.metering.points import Kind
from gridtrim.engine.network.equations import ANGLE
from gridtrim.engine.solvers.problem import Problem

MAJORITY = 3  # angles; of fewer, none can be outvoted


def median_angles(angle: Floats, island: Ints, islands: int) -> Floats:
    """Of each island, round the circle; 0 where it has none. It is always one of the angles."""
    x, y = (np.bincount(island, part(angle), islands) for part in (np.cos, np.sin))
    centre, count = np.arctan2(y, x), np.bincount(island, minlength=islands)
    offset = wrapped(angle - centre[island])
    ranked = np.r_[offset[np.lexsort((offset, island))], 0.0]
    return np.where(count > 0, centre + ranked[pointers(count)[:-1] + (count - 1) // 2], 0.0)


def has_majority(problem: Problem, extras: Extras, usable: Mask) -> Mask:
    """For each extra row, whether its island has enough usable bus angles to outvote one."""
    island = problem.view.island[extras.bus]
    voters = usable[extras.row] & (extras.kind == Kind.VA)
    enough: Mask = np.bincount(island[voters], minlength=len(problem.held))[island] >= MAJORITY
    return enough


def turned(problem: Problem, state: Floats, doubted: Mask) -> Floats:
    """The state, with each island at the median of its PMUs, and its first bus within ±π."""
    extras, island, n = problem.layout.meters.extras, problem.view.island, len(state)
    if (
        extras is None
        or not (voters := problem.view.used[extras.row] & (extras.kind == Kind.VA)).any()
    ):
        return state
    of_row, referenced = island[extras.bus], np.isin(island, island[extras.bus[voters]])
    sound = voters & ~doubted[extras.row]
    voters &= sound | ~np.isin(of_row, of_row[sound])
    gap = problem.value[extras.row[voters]] - state[extras.bus[voters], ANGLE]
    angle, first = (
        state[:, ANGLE] + median_angles(gap, of_row[voters], n)[island],
        np.full(n, n - 1),
    )
    np.minimum.at(first, island[referenced], np.flatnonzero(referenced))
    angle += (wrapped(angle) - angle)[first[island]]
    out = state.copy()
    out[referenced, ANGLE] = angle[referenced]
    return out
