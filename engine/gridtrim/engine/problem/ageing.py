"""A reading that its RTU has not confirmed in this scan is less sure, the more has moved since.

Its variance grows by the square of two changes: that of its own estimate since it was confirmed,
and the largest that fresh readings or a tap show nearby in this scan. Where nothing moves, an old
reading counts in full.
"""

from typing import NamedTuple

import numpy as np

from gridtrim.engine.measurements.frame import Frame
from gridtrim.engine.measurements.meters import Terms
from gridtrim.engine.measurements.points import Kind
from gridtrim.engine.problem.estimate import PointState
from gridtrim.engine.problem.model import GridModel
from gridtrim.engine.problem.thresholds import MATERIAL
from gridtrim.engine.runtime.arrays import Floats, Ints, Mask, rows_of
from gridtrim.engine.runtime.jit import inner, kernel

STEP_SIGMAS = 6.0  # a smaller change of a fresh reading may be its noise, or the loads' wander
MOVED_SIGMAS = 1.5  # a smaller change of an old reading's quantity is within its sigma
REPORT_LAG_S = 1.0  # an RTU's analogs that change together are sent within this time
STEP_SHARES = (1.0, 0.5, 0.5, 0.5)  # of a step, what each further branch passes on


class Ageing(NamedTuple):
    """Of each point in one frame."""

    is_old: Mask  # nothing has confirmed its reading since the last frame
    was_wrong: Mask  # it was far from its estimate when it was last confirmed
    is_unreported: Mask  # it was not sent again, as under a deadband
    is_beside_step: Mask  # a step in this scan may have moved it far
    variance: Floats  # to add to its own, in its unit squared


class _Polls(NamedTuple):
    """When the points were sent and their RTUs heard, in field time."""

    rtu: Ints  # of each point, as are the next three
    is_analog: Mask
    scan_s: Floats  # NaN where the points file gives none
    sampled: Floats
    polled: Floats  # of each RTU


@kernel
def aged_rows(points: Ageing, terms: Terms) -> Ageing:
    """The ageing of the rows that add up these points, in per unit."""
    count = len(terms.start) - 1
    marks = np.zeros((4, count), np.bool_)
    rows = Ageing(marks[0], marks[1], marks[2], marks[3], np.zeros(count))
    for row in range(count):
        for k in range(terms.start[row], terms.start[row + 1]):
            point = terms.point[k]
            rows.is_old[row] |= points.is_old[point]
            rows.was_wrong[row] |= points.was_wrong[point]
            rows.is_unreported[row] |= points.is_unreported[point]
            rows.is_beside_step[row] |= points.is_beside_step[point]
            rows.variance[row] += terms.factor[k] ** 2 * points.variance[point]
    return rows


def _polls(model: GridModel, frame: Frame, polled: Floats) -> _Polls:
    sampled = frame.sampled.astype(np.float64, copy=False)
    return _Polls(model.points.rtu, model.points.is_meter, model.points.scan_s, sampled, polled)


@inner
def _last_sent(polls: _Polls) -> Floats:
    """When each RTU last sent any analog."""
    sent = np.full(len(polls.polled), -np.inf)
    for point, rtu in enumerate(polls.rtu):
        if polls.is_analog[point] and polls.sampled[point] > sent[rtu]:
            sent[rtu] = polls.sampled[point]
    return sent


@kernel
def unconfirmed(polls: _Polls, before: Floats, time_before: float) -> tuple[Mask, Mask]:
    """The analogs that were not sent again, and those of them that their RTU has not vouched for.

    Where the points file gives a slower scan, an empty snapshot may be only a heartbeat.
    """
    sent, marks = _last_sent(polls), np.empty((2, len(before)), np.bool_)
    for point, rtu in enumerate(polls.rtu):
        heard = polls.polled[rtu] - (polls.scan_s[point] if polls.scan_s[point] > 0 else 0.0)
        is_held = polls.is_analog[point] & (-np.inf < polls.sampled[point] <= before[point])
        marks[0, point] = is_held
        marks[1, point] = is_held & (sent[rtu] <= time_before) & (not heard > time_before)
    return marks[0], marks[1]


@kernel
def vouched_at(polls: _Polls, time: float, settle_s: float) -> Floats:
    sent, out = _last_sent(polls), polls.sampled.copy()
    for point, rtu in enumerate(polls.rtu):
        settled = time - (polls.scan_s[point] if polls.scan_s[point] > settle_s else settle_s)
        vouched = max(sent[rtu] - REPORT_LAG_S, min(polls.polled[rtu], settled))
        out[point] = max(out[point], vouched) if out[point] > -np.inf else -np.inf
    return out


def read_at(model: GridModel, frame: Frame) -> Floats:
    """The field time at which each analog counts as read, when it is held against a status.

    Under a deadband it need not have been sent. Other analogs of its RTU vouch for it at once. An
    empty snapshot does only after the time that analogs may take to follow a change.
    """
    if frame.polled is None:
        return frame.sampled
    polls = _polls(model, frame, frame.polled)
    return vouched_at(polls, float(frame.time), float(model.settings.settle_s))


def _nearby(model: GridModel, steps: Floats) -> Floats:
    """For each bus of the file, how far these steps at buses may have moved its quantities."""
    ends = model.network.nodes.bus[model.network.branches.nodes]
    for share in STEP_SHARES if steps.any() else ():
        np.maximum.at(steps, ends.ravel(), share * steps[ends[:, ::-1].ravel()])
    return steps


def _moved_by_steps(model: GridModel, values: Floats, points: PointState, taps: Floats) -> Floats:
    """How far the steps of this scan may have moved each point's quantity, in its unit."""
    table, network, bus = model.points, model.network, model.point_bus
    stepped = rows_of(
        model.points.is_meter & (abs(values - points.measured) > STEP_SIGMAS * table.sigma)
    )
    # A reading that comes back to its estimate is no news, and neither is a steady outlier.
    step = np.minimum(*abs(values[stepped] - [points.measured[stepped], points.estimated[stepped]]))
    is_step, moved = step > STEP_SIGMAS * table.sigma[stepped], np.zeros(len(values))
    if not (is_step.any() or taps.any()):
        return moved
    stepped, per_unit, is_voltage = stepped[is_step], abs(table.per_unit), table.kind == Kind.VM
    step, ends = step[is_step] * per_unit[stepped], network.nodes.bus[network.branches.nodes]
    through = taps / abs(network.branches.impedance) / 2
    for own, of_taps in ((is_voltage, taps), (~is_voltage & ~model.is_angle, through)):
        steps = np.zeros(len(network.buses.id))
        np.maximum.at(steps, bus[stepped], step * own[stepped])
        np.maximum.at(steps, ends[taps > 0].ravel(), np.repeat(of_taps[taps > 0], 2))
        moved += own * _nearby(model, steps)[bus] / per_unit
    return moved


def age(
    model: GridModel, frame: Frame, before: Frame, points: PointState, anchor: Floats, taps: Floats
) -> Ageing | None:
    """None if every reading is new.

    `points` are the last frame's, `anchor` each one's estimate when it was last confirmed, and
    `taps` each branch's change of ratio and of shift.
    """
    if frame.polled is None or not np.count_nonzero(
        model.points.is_meter & (frame.sampled <= before.sampled)
    ):
        return None
    polls, sampled = _polls(model, frame, frame.polled), before.sampled.astype(float, copy=False)
    is_unreported, is_old = unconfirmed(polls, sampled, float(before.time))
    if not np.count_nonzero(is_unreported):
        return None
    table = model.points
    values, sigma = table.scaled(frame.values), table.sigma
    moved = _moved_by_steps(model, values, points, taps)
    was_wrong = is_unreported & (abs(values - anchor) > MATERIAL * sigma)
    old, variance = rows_of(is_old & ~was_wrong), np.zeros(len(values))
    drift = (points.estimated[old] - anchor[old]) * ~model.is_angle[old]
    with np.errstate(over="ignore"):  # an absurd step leaves an old reading no weight
        added = moved[old] ** 2 + np.where(np.isnan(drift), 0.0, drift**2)
    variance[old] = added * (added > (MOVED_SIGMAS * sigma[old]) ** 2)
    return Ageing(is_old, was_wrong, is_unreported, moved > MATERIAL * sigma, variance)
