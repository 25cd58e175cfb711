"""Warnings of what is known for certain: failed RTUs, gaps in observability, dead buses."""

import numpy as np

from gridtrim.engine.baddata.pockets.groups import RELEASED
from gridtrim.engine.network.quantities import injection_of
from gridtrim.engine.problem.estimate import Cause, Verdict
from gridtrim.engine.problem.model import GridModel
from gridtrim.engine.problem.outcome import Outcome
from gridtrim.engine.problem.prepared import PreparedFrame
from gridtrim.engine.reporting.angles import warn_of_references
from gridtrim.engine.reporting.notices import Notices
from gridtrim.engine.reporting.verdicts import RowVerdicts
from gridtrim.engine.runtime.arrays import Floats, Ints
from gridtrim.engine.runtime.wording import listed

SYMPTOMS = {
    Cause.RTU_ZERO: "reads zero",
    Cause.RTU_REVERSED: "has its signs reversed",
    Cause.RTU_SCALED: "reads {gain:.3g} times the true values",
    Cause.RTU_FROZEN: "is frozen",
}


def _common_causes(
    model: GridModel,
    prepared: PreparedFrame,
    outcome: Outcome,
    verdict: Ints,
    known: Floats,
    notices: Notices,
) -> None:
    meters, n = prepared.meters, len(prepared.observed.live)
    caused = np.flatnonzero(outcome.cause)
    for group in np.unique(meters.groups.of_row[caused]):
        rows = caused[meters.groups.of_row[caused] == group]
        cause, buses = outcome.cause[rows[0]], meters.bus[rows]
        if np.count_nonzero(verdict[rows] == Verdict.OUTLIER) < min(len(rows), 2):
            continue  # the others are only old, or in doubt
        if cause == RELEASED:
            p, q = -known[injection_of(n, buses[0], 0) :][:2] * model.network.base_mva
            message = (
                f"The meters show a load of {p:.1f} MW and {q:.1f} Mvar at {notices.place(buses)}, "
                "where the model has none. Its zero injection is released."
            )
            notices.add("zero_injection", message, buses)
            continue
        rows = rows[meters.is_power[rows]]
        true = known[meters.quantity[rows]]
        symptom = SYMPTOMS[Cause(cause)].format(
            gain=prepared.problem.value[rows] @ true / max(true @ true, 1e-12)
        )
        out = np.count_nonzero(
            (outcome.fit.excluded | prepared.readings.impossible) & (meters.groups.of_row == group)
        )
        count = f"{out} meters are" if out > 1 else "1 meter is"
        notices.add(
            "rtu_failed", f"RTU {model.points.rtu_names[group]} {symptom}: {count} left out.", buses
        )


def _gaps(model: GridModel, prepared: PreparedFrame, notices: Notices) -> None:
    observed = prepared.observed
    observability = prepared.observability
    incidence = prepared.topology.incidence
    if len(buses := np.flatnonzero(~observed.live)):
        notices.add("dead", f"No source feeds {notices.place(buses)}.", buses)
        keys = observed.topology.partition.keys[notices.internal(buses)]
        notices.is_degraded = bool(model.normally_fed[keys].any())
    unknown = observed.live & (observability.island < 0)
    if len(buses := np.flatnonzero(unknown)):
        notices.add(
            "unobservable", f"Too few meters see {notices.place(buses)} to estimate it.", buses
        )
    ends = incidence.bus.reshape(-1, 2)[observed.topology.joined & ~observability.seen]
    if len(ends := ends[(observability.island[ends] >= 0).all(axis=1)].ravel()):
        message = (
            f"No meter sees the flows between the islands at {notices.place(ends)}: "
            "each has its own angle reference."
        )
        notices.add("unobservable", message, ends)
    if len(buses := notices.internal(np.flatnonzero(observability.pseudo))):
        notices.add(
            "pseudo", f"The estimate at {notices.place(buses)} rests on pseudo-measurements.", buses
        )


def _silent_rtus(model: GridModel, prepared: PreparedFrame, sent: Floats, notices: Notices) -> None:
    meters = prepared.meters
    groups, read = meters.groups, ~np.isnan(prepared.readings.value)
    heard = np.bincount(groups.of_row[read] + 1, minlength=len(groups.start))[1:] > 0
    rows = np.flatnonzero(
        (groups.of_row >= 0) & ~heard[groups.of_row] & ~prepared.problem.layout.is_zero
    )
    is_valid = ~np.isnan(np.where(np.isnan(prepared.frame.values), sent, prepared.values))
    is_valid[prepared.frame.forced] = True  # an RTU that is out of use is not silent
    has_values = (
        np.bincount(model.points.rtu, is_valid & model.points.is_meter & ~model.points.pseudo) > 0
    )
    if len(rows := rows[~has_values[groups.of_row[rows]]]):
        names = listed(
            (model.points.rtu_names[g] for g in np.unique(groups.of_row[rows])), "RTU", "RTUs"
        )
        notices.add("rtu_silent", f"There are no valid analogs from {names}.", meters.bus[rows])


def warn_of_conditions(
    model: GridModel,
    prepared: PreparedFrame,
    outcome: Outcome,
    rows: RowVerdicts,
    known: Floats,
    sent: Floats,
    notices: Notices,
) -> None:
    """`sent` are the points' values before any were left out as frozen or outdated."""
    observed, meters = prepared.observed, prepared.meters
    if np.count_nonzero(outcome.cause):
        _common_causes(model, prepared, outcome, rows.verdict, known, notices)
    if not observed.is_whole:
        _gaps(model, prepared, notices)
    warn_of_references(prepared, outcome, notices)
    if not observed.is_complete:
        _silent_rtus(model, prepared, sent, notices)
    if observed.live is not observed.sourced and len(
        buses := np.flatnonzero(observed.live & ~observed.sourced)
    ):
        message = (
            f"The statuses leave {notices.place(buses)} without a source, "
            "but the meters there read live: a status may be wrong."
        )
        notices.add("ambiguous", message, buses)
    if len(buses := notices.internal(outcome.limited)):
        message = f"The generators at {notices.place(buses)} are held at a reactive limit."
        notices.add("q_limit", message, buses)
    if outcome.shown_scale != 1:
        message = f"The meters' noise is {outcome.shown_scale:.2g} times what their sigmas say."
        notices.add("noise_scale", message, meters.bus[:0])
