"""What the search needs for PMUs. All of an island's angles interact, however far apart."""

import numpy as np

from gridtrim.engine.arrays import Floats, Ints, Mask
from gridtrim.engine.lts.history import History
from gridtrim.engine.metering.extra_equations import wrapped
from gridtrim.engine.metering.extras import Extras
from gridtrim.engine.metering.points import Kind
from gridtrim.engine.solvers.problem import Problem
from gridtrim.engine.solvers.reference import has_majority, median_angles


def outlying_angles(
    problem: Problem, extras: Extras, residual: Floats, cutoff: Floats, usable: Mask
) -> Ints:
    """The powers fix the shape of an island's angles, which leaves only their level to fit."""
    judged = extras.is_absolute & usable[extras.row]
    # A current's angle is the more sensitive to an error in that shape, so it votes only at need.
    voters = judged & ((extras.kind == Kind.VA) | ~has_majority(problem, extras, usable))
    island, own = problem.view.island[extras.bus], residual[extras.row]
    level = median_angles(own[voters], island[voters], len(problem.held))
    return extras.row[judged & (abs(wrapped(own - level[island])) > cutoff[extras.row])]


def turned_history(problem: Problem, extras: Extras, history: History, turn: Floats) -> History:
    """The history, as if each bus had been turned by this much all along."""
    own = np.flatnonzero(extras.is_angle)
    rows, is_absolute = extras.row[own], extras.is_absolute[own]
    now, shift = problem.value[rows], np.where(is_absolute, turn[extras.bus[own]], 0.0)
    trusted, value = history.trusted.copy(), history.value.copy()
    trusted[rows] = now + wrapped(trusted[rows] + shift - now)
    value[rows] = np.where(value[rows] == now, now, now + wrapped(value[rows] + shift - now))
    # Without a majority, one PMU's jump cannot be told from a turn and the other's.
    outvoted = has_majority(problem, extras, problem.tested & ~history.excluded)[own]
    trusted[rows[is_absolute & ~outvoted]] = np.nan
    return history._replace(trusted=trusted, value=value)
