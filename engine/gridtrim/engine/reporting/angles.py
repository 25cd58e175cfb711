"""Say when an island's angles rest on PMUs that nothing checks, and what an angle's error means."""

import numpy as np

from gridtrim.engine.measurements.meters import Meters
from gridtrim.engine.measurements.points import Kind
from gridtrim.engine.problem.estimate import Cause
from gridtrim.engine.problem.outcome import Outcome
from gridtrim.engine.problem.prepared import PreparedFrame
from gridtrim.engine.reporting.notices import Notices
from gridtrim.engine.runtime.arrays import Floats, Ints

HALF_TURN_MATCH = np.radians(10.0)  # wider than noise, and narrower than a wrong phase's 60°


def angle_causes(meters: Meters, cause: Ints, misfit: Floats) -> None:
    """A reversed transformer turns a phasor by half a turn, and does not negate its angle."""
    if not len(rows := meters.angles):
        return
    rows = rows[(cause[rows] > Cause.NONE) & (cause[rows] < Cause.RTU_ZERO)]
    cause[rows[np.isin(cause[rows], (Cause.REVERSED, Cause.WRONG_UNIT))]] = Cause.GROSS_ERROR
    cause[rows[abs(abs(misfit[rows]) - np.pi) < HALF_TURN_MATCH]] = Cause.REVERSED


def warn_of_references(prepared: PreparedFrame, outcome: Outcome, notices: Notices) -> None:
    """The angles at one bus share a clock, so each bus has one vote."""
    if not (derived := prepared.meters.derived):
        return
    island = prepared.observability.island
    used = prepared.observability.used[derived.row] & derived.is_absolute
    n, out = len(island), outcome.fit.excluded[derived.row]
    kept, lost = (np.bincount(derived.bus[used & rows], minlength=n) for rows in (~out, out))
    agree, differ = (
        np.bincount(island[at], minlength=n) for at in (kept > lost, lost >= np.maximum(kept, 1))
    )
    sites = np.unique(derived.bus[(derived.kind == Kind.VA) & (island[derived.bus] >= 0)])
    weak = (agree < 2) | (agree <= differ)
    for label in np.unique(island[sites][weak[island[sites]]]).tolist():
        buses = sites[island[sites] == label]
        if differ[label]:
            notices.is_degraded = True
            why = "may all be turned: no majority of its PMUs agrees"
        elif agree[label]:
            buses = buses[kept[buses] > 0]
            why = "rest on one PMU, whose clock nothing checks"
        else:
            why = "are relative to its reference bus: no PMU gives an angle"
        message = f"The angles of the island of {notices.place(buses)} {why}."
        notices.add("angle_reference", f"{message} Its flows do not depend on that.", buses)
