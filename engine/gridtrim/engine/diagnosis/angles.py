"""Say when an island's angles rest on PMUs that nothing checks, and what an angle's error means."""

import numpy as np

from gridtrim.engine.arrays import Floats, Ints
from gridtrim.engine.diagnosis.notices import Notices
from gridtrim.engine.estimate import Cause
from gridtrim.engine.metering.extras import Extras
from gridtrim.engine.metering.points import Kind
from gridtrim.engine.outcome import Outcome
from gridtrim.engine.scene import Scene

HALF_TURN_MATCH = np.radians(10.0)  # wider than noise, and narrower than a wrong phase's 60°


def angle_causes(extras: Extras, cause: Ints, misfit: Floats) -> None:
    """A reversed transformer turns a phasor by half a turn, and does not negate its angle."""
    rows = extras.row[extras.is_absolute]
    rows = rows[(cause[rows] > Cause.NONE) & (cause[rows] < Cause.RTU_ZERO)]
    cause[rows[np.isin(cause[rows], (Cause.REVERSED, Cause.WRONG_UNIT))]] = Cause.GROSS_ERROR
    cause[rows[abs(abs(misfit[rows]) - np.pi) < HALF_TURN_MATCH]] = Cause.REVERSED


def warn_of_references(scene: Scene, extras: Extras, outcome: Outcome, notices: Notices) -> None:
    """The angles at one bus share a clock, so each bus has one vote."""
    island, used = scene.sight.view.island, scene.sight.view.used[extras.row] & extras.is_absolute
    n, out = len(island), outcome.fit.excluded[extras.row]
    kept, lost = (np.bincount(extras.bus[used & rows], minlength=n) for rows in (~out, out))
    agree, differ = (
        np.bincount(island[at], minlength=n) for at in (kept > lost, lost >= np.maximum(kept, 1))
    )
    sites = np.unique(extras.bus[(extras.kind == Kind.VA) & (island[extras.bus] >= 0)])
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
