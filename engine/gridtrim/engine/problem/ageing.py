"""A reading that its RTU has not confirmed in this scan is less sure, the more has moved since.

Its variance grows by the square of two changes: that of its own estimate since it was confirmed,
and the largest that fresh readings or a tap show nearby in this scan. Where nothing moves, an old
reading counts in full.
"""

from typing import NamedTuple

import numpy as np

from gridtrim.engine.measurements.derived import ANGLES
from gridtrim.engine.measurements.frame import Frame
from gridtrim.engine.measurements.meters import Terms
from gridtrim.engine.measurements.points import Kind
from gridtrim.engine.problem.estimate import PointState
from gridtrim.engine.problem.model import GridModel
from gridtrim.engine.problem.thresholds import MATERIAL
from gridtrim.engine.runtime.arrays import Floats, Mask, rows_of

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

    def of_rows(self, terms: Terms) -> "Ageing":
        """The same, of the rows that add up these points, in per unit."""
        rows = len(terms.start) - 1
        row = np.repeat(np.arange(rows), np.diff(terms.start))
        masks = (np.bincount(row, of[terms.point], rows) > 0 for of in self[:-1])
        variance = np.bincount(row, terms.factor**2 * self.variance[terms.point], rows)
        return Ageing._make([*masks, variance.astype(float)])


def _last_sent(model: GridModel, frame: Frame) -> Floats:
    """For each point, when its RTU last sent any analog."""
    rtu, sent = model.points.rtu, np.full(len(model.points.rtu_names), -np.inf)
    np.maximum.at(sent, rtu[model.is_analog], frame.sampled[model.is_analog])
    return sent[rtu]


def _confirmed_until(model: GridModel, frame: Frame, polled: Floats) -> Floats:
    """Where the points file gives a slower scan, an empty snapshot may be only a heartbeat."""
    heard = polled[model.points.rtu] - np.nan_to_num(model.points.scan_s)
    return np.asarray(np.fmax(_last_sent(model, frame), heard))


def read_at(model: GridModel, frame: Frame) -> Floats:
    """The field time at which each analog counts as read, when it is held against a status.

    Under a deadband it need not have been sent. Other analogs of its RTU vouch for it at once. An
    empty snapshot does only after the time that analogs may take to follow a change.
    """
    if frame.polled is None:
        return frame.sampled
    settled = frame.time - np.fmax(model.points.scan_s, model.settings.settle_s)
    heard = np.minimum(frame.polled[model.points.rtu], settled)
    vouched = np.maximum(_last_sent(model, frame) - REPORT_LAG_S, heard)
    return np.where(frame.sampled > -np.inf, np.maximum(frame.sampled, vouched), -np.inf)


def _nearby(model: GridModel, steps: Floats) -> Floats:
    """For each bus of the file, how far these steps at buses may have moved its quantities."""
    ends = model.network.nodes.bus[model.network.branches.nodes]
    for share in STEP_SHARES if steps.any() else ():
        np.maximum.at(steps, ends.ravel(), share * steps[ends[:, ::-1].ravel()])
    return steps


def age(
    model: GridModel, frame: Frame, before: Frame, points: PointState, anchor: Floats, taps: Floats
) -> Ageing | None:
    """None if every reading is new.

    `points` are the last frame's, `anchor` each one's estimate when it was last confirmed, and
    `taps` each branch's change of ratio and of shift.
    """
    is_unreported = model.is_analog & (frame.sampled <= before.sampled)
    is_unreported &= np.isfinite(frame.sampled)
    if frame.polled is None or not is_unreported.any():
        return None
    is_old = is_unreported & (_confirmed_until(model, frame, frame.polled) <= before.time)
    table, n, bus = model.points, len(model.network.buses.id), model.point_bus
    values, per_unit = table.scaled(frame.values), abs(table.per_unit)
    # A reading that comes back to its estimate is no news, and neither is a steady outlier.
    step = np.minimum(abs(values - points.measured), abs(values - points.estimated))
    is_step = model.is_analog & (step > STEP_SIGMAS * table.sigma)
    is_voltage, is_angle = table.kind == Kind.VM, np.isin(table.kind, ANGLES)
    ends, moved = model.network.nodes.bus[model.network.branches.nodes], np.zeros(len(values))
    through = taps / abs(model.network.branches.impedance) / 2
    for own, of_taps in ((is_voltage, taps), (~is_voltage & ~is_angle, through)):
        steps, stepped = np.zeros(n), rows_of(own & is_step)
        np.maximum.at(steps, bus[stepped], (step * per_unit)[stepped])
        np.maximum.at(steps, ends[taps > 0].ravel(), np.repeat(of_taps[taps > 0], 2))
        moved[own] = (_nearby(model, steps)[bus] / per_unit)[own]
    variance = moved**2 + np.nan_to_num(points.estimated - anchor) ** 2 * ~is_angle
    counts = is_old & (variance > (MOVED_SIGMAS * table.sigma) ** 2)
    was_wrong = is_unreported & (abs(values - anchor) > MATERIAL * table.sigma)
    variance = np.where(counts & ~was_wrong, variance, 0.0)
    return Ageing(is_old, was_wrong, is_unreported, moved > MATERIAL * table.sigma, variance)
