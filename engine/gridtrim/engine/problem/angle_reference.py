"""Rotate each island's angles to agree with its PMUs.

Off the nominal frequency all PMU angles rotate together, by degrees in a scan. That is no change of
state, and no meter's jump.
"""

import numpy as np

from gridtrim.engine.measurements.derived_equations import wrapped
from gridtrim.engine.measurements.points import Kind
from gridtrim.engine.network.equations import ANGLE
from gridtrim.engine.problem.history import History
from gridtrim.engine.problem.least_squares import Problem
from gridtrim.engine.runtime.arrays import Floats, Ints, Mask, pointers

MAJORITY = 3  # angles; of fewer, none can be outvoted


def median_angles(angle: Floats, island: Ints, islands: int) -> Floats:
    """Of each island, round the circle; 0 where it has none. It is always one of the angles."""
    x, y = (np.bincount(island, part(angle), islands) for part in (np.cos, np.sin))
    centre, count = np.arctan2(y, x), np.bincount(island, minlength=islands)
    offset = wrapped(angle - centre[island])
    ranked = np.r_[offset[np.lexsort((offset, island))], 0.0]
    return np.where(count > 0, centre + ranked[pointers(count)[:-1] + (count - 1) // 2], 0.0)


def has_majority(problem: Problem, usable: Mask) -> Mask:
    """For each derived row, whether its island has enough usable bus angles to outvote one."""
    derived = problem.meters.derived
    island = problem.observability.island[derived.bus]
    voters = usable[derived.row] & (derived.kind == Kind.VA)
    enough: Mask = np.bincount(island[voters], minlength=len(problem.held))[island] >= MAJORITY
    return enough


def turned(problem: Problem, state: Floats, doubted: Mask) -> Floats:
    """The state, with each island at the median of its PMUs, and its first bus within ±π."""
    derived, island, n = problem.meters.derived, problem.observability.island, len(state)
    if not (voters := problem.observability.used[derived.row] & (derived.kind == Kind.VA)).any():
        return state
    of_row, referenced = island[derived.bus], np.isin(island, island[derived.bus[voters]])
    sound = voters & ~doubted[derived.row]
    voters &= sound | ~np.isin(of_row, of_row[sound])
    gap = problem.value[derived.row[voters]] - state[derived.bus[voters], ANGLE]
    angle = state[:, ANGLE] + median_angles(gap, of_row[voters], n)[island]
    first = np.full(n, n - 1)
    np.minimum.at(first, island[referenced], np.flatnonzero(referenced))
    angle += (wrapped(angle) - angle)[first[island]]
    out = state.copy()
    out[referenced, ANGLE] = angle[referenced]
    return out


def turned_history(problem: Problem, history: History, turn: Floats) -> History:
    """The history, as if each bus had been turned by this much all along."""
    own = np.flatnonzero((derived := problem.meters.derived).is_angle)
    rows, is_absolute = derived.row[own], derived.is_absolute[own]
    now, shift = problem.value[rows], np.where(is_absolute, turn[derived.bus[own]], 0.0)
    trusted, value = history.trusted.copy(), history.value.copy()
    trusted[rows] = now + wrapped(trusted[rows] + shift - now)
    value[rows] = np.where(value[rows] == now, now, now + wrapped(value[rows] + shift - now))
    # Without a majority, one PMU's jump cannot be told from a turn and the other's.
    outvoted = has_majority(problem, problem.tested & ~history.excluded)[own]
    trusted[rows[is_absolute & ~outvoted]] = np.nan
    return history._replace(trusted=trusted, value=value)
