"""What each RTU usually does, and so which are overdue and which have frozen."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gridtrim.engine.measurements.energised import FLOWING
from gridtrim.engine.measurements.frame import Frame
from gridtrim.engine.measurements.points import Kind
from gridtrim.engine.problem.model import GridModel
from gridtrim.engine.runtime.arrays import Floats, Ints, Mask, rows_of
from gridtrim.engine.runtime.jit import kernel
from gridtrim.engine.topology.graph import islands

LIVELY = 3  # reports in which most of an RTU's values changed: after so many, it "used to move"
REPEATS, USUAL_TIMES = 3, 3.0  # it must repeat so often, and so many times its longest run
MISSED_POLLS = 2  # one may be lost on the way
FADING = 0.9  # of the longest interval or run of repeats, each time that another ends
# One station may be quiet, and is judged by its residuals. So many neighbours are not.
FEWEST_RTUS, FEWEST_POINTS = 3, 12


class Habits(NamedTuple):
    """Of each RTU, but for the first two, which run over the points."""

    values: Floats  # as last sent, frozen or not
    sampled: Floats
    heard: Floats  # when it last answered a poll
    interval: Floats  # the longest of late between two answers; inf until it has given two
    lively: Ints
    repeats: Ints  # reports in a row that had all the same values, not all of them 0
    longest: Floats  # such run before


class BlindSpots(NamedTuple):
    """The buses of the file whose readings prove nothing, and the habits that tell."""

    habits: Habits
    frozen: Ints
    cut_off: Ints  # their RTUs fell silent at a change, which may have cut them off


@kernel
def _after(
    old: Habits, rtu: Ints, is_analog: Mask, values: Floats, sampled: Floats, heard: Floats
) -> Habits:
    counts = np.zeros((len(heard), 3), np.int64)
    for point in range(len(rtu)):
        if is_analog[point] and sampled[point] > old.sampled[point] and not np.isnan(values[point]):
            counts[rtu[point], 0] += 1
            counts[rtu[point], 1] += values[point] != old.values[point]
            counts[rtu[point], 2] += values[point] != 0
    new = Habits(
        values,
        sampled,
        heard,
        old.interval.copy(),
        old.lively.copy(),
        old.repeats.copy(),
        old.longest.copy(),
    )
    for k in range(len(heard)):
        if heard[k] > old.heard[k]:
            usual = FADING * old.interval[k] if old.interval[k] < np.inf else 0.0
            new.interval[k] = max(heard[k] - old.heard[k], usual)
        sent, changed, nonzero = counts[k, 0], counts[k, 1], counts[k, 2]
        if changed:
            limit = max(REPEATS, USUAL_TIMES * old.longest[k])
            new.longest[k] = max(FADING * old.longest[k], min(old.repeats[k], limit))
            new.lively[k] = min(old.lively[k] + 1, LIVELY) if 2 * changed > sent else 0
        if sent:
            new.repeats[k] = 0 if changed or not nonzero else old.repeats[k] + 1
    return new


def habits_after(model: GridModel, old: Habits | None, frame: Frame) -> Habits:
    count = len(model.points.rtu_names)
    heard = np.full(count, float(frame.time)) if frame.polled is None else frame.polled
    sampled = frame.sampled.astype(np.float64, copy=False)
    if old is None:
        none = np.zeros(count, np.int64)
        return Habits(
            frame.values, sampled, heard, np.full(count, np.inf), none, none, np.zeros(count)
        )
    return _after(old, model.points.rtu, model.points.is_meter, frame.values, sampled, heard)


def _regions(model: GridModel, chosen: Mask) -> Ints:
    """For each bus of the file: the region of these RTUs that it lies in, or -1.

    A region has the connected buses at which no other RTU has a meter.
    """
    network, count = model.network, len(model.network.buses.id)
    is_meter, own = model.points.is_meter & ~model.points.pseudo, chosen[model.points.rtu]
    is_in = np.bincount(model.point_bus[is_meter & ~own], minlength=count) == 0
    ends = network.nodes.bus[network.branches.nodes]
    region = islands(count, ends[is_in[ends].all(axis=1)])
    return np.where(is_in & np.isin(region, region[model.point_bus[is_meter & own]]), region, -1)


def _frozen_buses(model: GridModel, habits: Habits) -> Ints:
    """The regions whose RTUs used to move, and now repeat every digit."""
    if habits.repeats.max(initial=0) < REPEATS:
        return habits.repeats[:0]
    limit, rtu = np.maximum(REPEATS, USUAL_TIMES * habits.longest), model.points.rtu
    is_stuck = (habits.lively >= LIVELY) & (habits.repeats >= limit)
    is_meter = model.points.is_meter & ~model.points.pseudo
    if not is_stuck.any():
        return habits.repeats[:0]
    regions = _regions(model, is_stuck)
    points = rows_of(is_meter & (regions[model.point_bus] >= 0))
    region = regions[model.point_bus[points]]
    rtus = np.bincount(np.unique(region * len(limit) + rtu[points]) // len(limit))
    is_wide = rtus >= min(FEWEST_RTUS, len(np.unique(rtu[is_meter])))
    return rows_of(np.isin(regions, rows_of(is_wide & (np.bincount(region) >= FEWEST_POINTS))))


def overdue_regions(model: GridModel, habits: Habits, time: float, polls: int) -> Ints | None:
    """As `_regions`, of the RTUs that have missed so many polls. None if none has."""
    is_overdue = time - habits.heard >= polls * habits.interval
    return _regions(model, is_overdue) if is_overdue.any() else None


def fed_buses(model: GridModel, habits: Habits, is_heard: Mask) -> Mask:
    """The buses of the file to which a meter at one of these shows a flow."""
    points, network = model.points, model.network
    flowing = abs(points.scaled(habits.values)) > FLOWING * points.sigma
    flowing &= (points.kind == Kind.P_FLOW) & is_heard[model.point_bus] & ~points.pseudo
    far = network.branches.nodes[points.element[flowing], 1 - points.end[flowing]]
    return np.bincount(network.nodes.bus[far], minlength=len(is_heard)) > 0


def find_blind_spots(model: GridModel, habits: Habits, time: float, upset: Ints) -> BlindSpots:
    """`upset` are the buses whose readings were older than a change in the last frame."""
    cut_off = upset[:0]
    if len(upset) and (regions := overdue_regions(model, habits, time, MISSED_POLLS)) is not None:
        touched = np.intersect1d(regions[upset], regions[~fed_buses(model, habits, regions < 0)])
        cut_off = rows_of(np.isin(regions, touched[touched >= 0]))
    return BlindSpots(habits, _frozen_buses(model, habits), cut_off)


def without_blind_spots(model: GridModel, frame: Frame, spots: BlindSpots | None) -> Frame:
    if spots is None or not (len(spots.frozen) or len(spots.cut_off)):
        return frame
    lost = np.isin(model.point_bus, np.r_[spots.frozen, spots.cut_off]) & model.points.is_meter
    values = np.where(lost & ~model.points.pseudo, np.nan, frame.values)
    return replace(frame, values=values, unwatched=spots.cut_off)
