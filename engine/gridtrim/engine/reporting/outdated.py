"""Warnings of readings that are too old to prove anything, or that have frozen."""

import numpy as np

from gridtrim.engine.problem.estimate import Verdict
from gridtrim.engine.problem.model import GridModel
from gridtrim.engine.problem.outcome import SolvedFrame
from gridtrim.engine.problem.polling import BlindSpots, Habits, fed_buses, overdue_regions
from gridtrim.engine.problem.prepared import PreparedFrame
from gridtrim.engine.problem.thresholds import MATERIAL
from gridtrim.engine.reporting.notices import Notices
from gridtrim.engine.reporting.verdicts import RowVerdicts
from gridtrim.engine.runtime.arrays import Ints, rows_of
from gridtrim.engine.runtime.wording import listed


def _settling_buses(prepared: PreparedFrame, rows: RowVerdicts, notices: Notices) -> Ints:
    bus, is_old = prepared.meters.bus, rows.verdict == Verdict.SETTLING
    if prepared.settling is not None:
        return bus[rows_of(is_old | (prepared.settling.nearby & prepared.observability.used))]
    if not (ageing := prepared.problem.ageing):
        return bus[:0]
    # Between two polls loads wander, and the estimate follows the fresh readings: no news.
    old = rows_of(is_old)
    if len(old := old[abs(rows.misfit[old]) > MATERIAL * prepared.readings.sigma[old]]):
        old = old[ageing.is_beside_step[old] | notices.had("settling")[bus[old]]]
    return bus[old]


def _silent_buses(
    model: GridModel, prepared: PreparedFrame, habits: Habits, upset: Ints, notices: Notices
) -> Ints:
    """RTUs that fall silent at a change may have been cut off by it, however far in they lie."""
    if not len(upset) and not notices.has_had("settling"):
        return upset
    if (regions := overdue_regions(model, habits, prepared.frame.time, 1)) is None:
        return upset[:0]
    home = prepared.topology.partition.home
    region = regions[home]
    touched = region[prepared.topology.near(upset, 1) | notices.had("settling")]
    # Once its readings have expired, a bus is as good as any other if it is seen to be fed.
    has_values = np.isin(home, model.point_bus[model.points.is_meter & ~np.isnan(habits.values)])
    is_fed = fed_buses(model, habits, regions < 0)[home] & ~has_values
    return rows_of(np.isin(region, touched[touched >= 0]) & ~is_fed)


def warn_of_old_readings(
    model: GridModel,
    solved: SolvedFrame,
    rows: RowVerdicts,
    spots: BlindSpots | None,
    notices: Notices,
) -> None:
    prepared = solved.prepared
    if not (prepared.settling or prepared.ageing or notices.has_had("settling")):
        return
    buses = _settling_buses(prepared, rows, notices)
    if spots:
        buses = np.r_[buses, _silent_buses(model, prepared, spots.habits, buses, notices)]
    if len(buses):
        change = "a status change" if prepared.settling else "a change nearby"
        notices.add(
            "settling", f"Readings at {notices.place(buses)} are older than {change}.", buses
        )


def warn_of_frozen(
    model: GridModel, prepared: PreparedFrame, spots: BlindSpots | None, notices: Notices
) -> None:
    if spots is None or not len(spots.frozen):
        return
    own = np.unique(
        model.points.rtu[np.isin(model.point_bus, spots.frozen) & model.points.is_meter]
    )
    rtus = listed((model.points.rtu_names[k] for k in own), "RTU", "RTUs")
    buses = rows_of(np.isin(prepared.topology.partition.home, spots.frozen))
    notices.add(
        "frozen",
        f"The analogs of {rtus} used to move, and now repeat every digit. They are left out.",
        buses,
    )
