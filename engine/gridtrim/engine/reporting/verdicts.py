"""Each point's reading, estimate and verdict, and each outlier's cause."""

from typing import NamedTuple

import numpy as np

from gridtrim.engine.measurements.frame import Quality
from gridtrim.engine.measurements.meters import Meters, Uses
from gridtrim.engine.measurements.points import Kind
from gridtrim.engine.problem.estimate import Cause, Notice, PointState, Stage, Verdict
from gridtrim.engine.problem.history import History
from gridtrim.engine.problem.least_squares import UNCHECKED
from gridtrim.engine.problem.model import GridModel
from gridtrim.engine.problem.outcome import Doubt, Outcome
from gridtrim.engine.problem.penalties import STILL_TIED, TIE_MARGIN
from gridtrim.engine.problem.prepared import PreparedFrame
from gridtrim.engine.problem.thresholds import ALLOWED, MATERIAL
from gridtrim.engine.reporting.angles import angle_causes
from gridtrim.engine.runtime.arrays import Floats, Ints, Mask, rows_of
from gridtrim.engine.runtime.jit import in_place, inlined, kernel

MATCH = 3.5  # standard deviations, within which an error fits a cause
FROZEN_FRAMES = 2


class RowVerdicts(NamedTuple):
    """Each row's verdict, and an outlier's cause."""

    verdict: Ints
    cause: Ints
    misfit: Floats  # reading less estimate; NaN if there is no estimate


class PointColumns(NamedTuple):
    """The fields of `PointState`, as kernels take them."""

    measured: Floats
    estimated: Floats
    score: Floats
    verdict: Ints
    cause: Ints
    since: Floats


@inlined
def _cause(value: float, estimate: float, sigma: float, spread: float, base_mva: float) -> int:
    """What one bad reading says of its own cause. `spread` is the estimate's deviation."""
    for factor in (1e3, 1e6, base_mva, 1e-3, 1 / base_mva):
        fits = abs(value - factor * estimate) < MATCH * (
            factor * np.hypot(spread, sigma) + sigma * (factor > 1)
        )
        if fits and abs(np.log10(factor)) >= 1 and abs(estimate) > 2 * MATCH * max(spread, sigma):
            return Cause.WRONG_UNIT.value
    if abs(value) < MATCH * sigma:
        return Cause.ZERO.value
    if abs(value + estimate) < MATCH * np.hypot(sigma, spread):
        return Cause.REVERSED.value
    return Cause.GROSS_ERROR.value


@kernel
def _judge_rows(
    value: Floats, sigma: Floats, estimate: Floats, variance: Floats,
    marks: tuple[Mask, Mask, Mask, Mask], common: Ints, history: History, base_mva: float,
) -> RowVerdicts:  # fmt: skip
    (used, tested, excluded, impossible), count = marks, len(value)
    rows = RowVerdicts(np.empty(count, np.int64), np.zeros(count, np.int64), value - estimate)
    for row in range(count):
        if excluded[row] or impossible[row]:
            cause = _cause(value[row], estimate[row], sigma[row], np.sqrt(variance[row]), base_mva)
            stuck = value[row] == history.value[row] and history.still[row] >= max(
                history.age[row], FROZEN_FRAMES - 1
            )
            if cause == Cause.GROSS_ERROR.value and (impossible[row] or stuck):
                cause = Cause.IMPLAUSIBLE.value if impossible[row] else Cause.FROZEN.value
            rows.verdict[row], rows.cause[row] = Verdict.OUTLIER.value, common[row] or cause
        elif not tested[row]:
            rows.verdict[row] = Verdict.PSEUDO.value if used[row] else Verdict.UNUSED.value
        else:
            is_checked = variance[row] < (1 - UNCHECKED) * sigma[row] ** 2
            rows.verdict[row] = Verdict.GOOD.value if is_checked else Verdict.UNTESTED.value
    return rows


@in_place
def _spread_to_points(
    uses: Uses, rows: RowVerdicts, sigma: Floats, sigmas: Floats, out: PointColumns
) -> None:
    """A sum's misfit is shared out by variance. One good row clears a point of blame."""
    for point, value in enumerate(out.measured):
        verdict = Verdict.MISSING.value if np.isnan(value) else Verdict.UNUSED.value
        score, cause = np.nan, Cause.NONE.value
        for k in range(uses.start[point], uses.start[point + 1]):
            row = uses.row[k]
            is_judged = rows.verdict[row] != Verdict.UNUSED.value or not np.isnan(rows.misfit[row])
            if is_judged and verdict != Verdict.GOOD.value and verdict != Verdict.UNTESTED.value:
                score = rows.misfit[row] * uses.factor[k] * sigmas[point] / sigma[row] ** 2
                verdict, cause = rows.verdict[row], rows.cause[row]
        out.estimated[point], out.score[point] = value - score * sigmas[point], abs(score)
        out.verdict[point], out.cause[point], out.since[point] = verdict, cause, np.nan


@in_place
def _finish(
    status: Ints,
    slot: Ints,
    closed: Mask,
    quality: Ints,
    since: Floats,
    time: float,
    out: PointColumns,
) -> int:
    """Fill in the statuses, and since when each outlier is one. Counts the missing points."""
    missing = 0
    for k, point in enumerate(status):
        assumed = np.isnan(out.measured[point]) or quality[point] == Quality.INVALID.value
        out.verdict[point] = Verdict.ASSUMED.value if assumed else Verdict.GOOD.value
        out.estimated[point] = closed[slot[k]]
    for point, verdict in enumerate(out.verdict):
        missing += verdict == Verdict.MISSING.value
        if verdict == Verdict.OUTLIER.value:
            out.since[point] = since[point] if since[point] < time else time
    return missing


def _pin_sums(
    prepared: PreparedFrame, rows: RowVerdicts, column: PointColumns, before: PointState | None
) -> None:
    """Blame a bad sum on one of its points, if only one is left or only one explains it."""
    terms, sums = prepared.meters.terms, prepared.meters.sums
    # In a failed RTU, every point of a sum is wrong.
    for row in sums[(rows.verdict[sums] == Verdict.OUTLIER) & (rows.cause[sums] < Cause.RTU_ZERO)]:
        span = slice(terms.start[row], terms.start[row + 1])
        points, error = terms.point[span], rows.misfit[row] / terms.factor[span]
        open_, blamed = column.verdict[points] == Verdict.OUTLIER, np.ones(len(points), bool)
        if before is not None and open_.sum() > 1:
            was_outlier = before.verdict[points] == Verdict.OUTLIER
            jump = prepared.values[points] - before.measured[points]
            blamed = was_outlier | (abs(jump - error) < abs(error) / 2)
        blamed &= open_
        if blamed.sum() != 1:
            column.verdict[points[open_]], column.cause[points] = Verdict.QUESTIONABLE, Cause.NONE
            continue
        error *= blamed
        column.estimated[points[open_]] = (prepared.values[points] - error)[open_]
        column.score[points[open_]] = (abs(error) / prepared.sigmas[points])[open_]
        column.verdict[points[open_ & ~blamed]] = Verdict.UNUSED
        column.cause[points[~blamed]] = Cause.NONE


def _tied(meters: Meters, doubt: Doubt, rows: Ints, before: PointState | None) -> Ints:
    """Of these rows, which a doubt leaves out, those that are not named. One that was, stays so."""
    if before is None:
        return rows[: len(rows) * (doubt.lead < TIE_MARGIN)]
    rows = rows[np.diff(meters.terms.start)[rows] > 0]
    was = before.verdict[meters.terms.point[meters.terms.start[rows]]]
    margin = np.where(was == Verdict.QUESTIONABLE, STILL_TIED, TIE_MARGIN)
    return rows[rows_of((doubt.lead < margin) & (was != Verdict.OUTLIER))]


def judge_rows(
    model: GridModel,
    prepared: PreparedFrame,
    outcome: Outcome,
    known: Floats,
    history: History,
    before: PointState | None,
) -> RowVerdicts:
    problem, fit, meters = prepared.problem, outcome.fit, prepared.meters
    impossible = (
        prepared.readings.impossible
        if prepared.observed.is_whole
        else prepared.readings.impossible & prepared.observed.live[meters.bus]
    )
    rows = _judge_rows(
        prepared.readings.value, problem.sigma, known[meters.quantity], fit.factored.variance,
        (problem.observability.used, problem.tested, fit.excluded, impossible),
        outcome.cause, history, model.network.base_mva,
    )  # fmt: skip
    angle_causes(meters, rows.cause, rows.misfit)
    if len(out := rows_of(fit.excluded & ~impossible)):
        allowed = out[abs(rows.misfit[out]) < ALLOWED * prepared.readings.sigma[out]]
        rows.verdict[allowed], rows.cause[allowed] = Verdict.UNUSED, Cause.NONE
    for doubt in outcome.doubts:
        rows.verdict[doubt.alternatives[~fit.excluded[doubt.alternatives]]] = Verdict.QUESTIONABLE
        tossed = _tied(meters, doubt, doubt.chosen[fit.excluded[doubt.chosen]], before)
        rows.verdict[tossed], rows.cause[tossed] = Verdict.QUESTIONABLE, Cause.NONE
    rows.verdict[outcome.unresolved] = Verdict.QUESTIONABLE
    if ageing := problem.ageing:
        # An old reading that was good when it was read is outdated, not wrong.
        is_off = fit.excluded | (abs(rows.misfit) > MATERIAL * prepared.readings.sigma)
        is_off &= (rows.verdict != Verdict.OUTLIER) | (history.age <= history.still)
        old = ageing.is_old & ~ageing.was_wrong & is_off & problem.tested
        rows.verdict[old], rows.cause[old] = Verdict.SETTLING, Cause.NONE
    if prepared.settling is not None:
        # A stale reading that was good until the change is outdated, not wrong.
        old = prepared.settling.stale & (history.age <= history.still) & (fit.excluded | impossible)
        old |= prepared.settling.nearby & prepared.observed.tested & ~problem.tested
        old |= prepared.settling.stale & (rows.verdict == Verdict.QUESTIONABLE)
        if len(released := rows_of(fit.excluded & problem.layout.is_zero)):
            stale = problem.topology.near(meters.bus[prepared.settling.stale], 1)
            old[released] = stale[meters.bus[released]] & (history.age[released] == 0)
        if ageing:
            old &= ~ageing.was_wrong
        rows.verdict[old], rows.cause[old] = Verdict.SETTLING, Cause.NONE
    return rows


def keep_questionable(rows: RowVerdicts, held: list[Notice]) -> None:
    """While a doubt stands, its questionable meters are neither blamed nor cleared."""
    kept = np.array([row for notice in held for row in notice.questioned], np.int64)
    kept = kept[rows.verdict[kept] < Verdict.MISSING]
    rows.verdict[kept], rows.cause[kept] = Verdict.QUESTIONABLE, Cause.NONE


def _found_by(
    prepared: PreparedFrame, outcome: Outcome, verdict: Ints, before: PointState | None
) -> Ints:
    """An outlier keeps the stage of the frame in which it became one."""
    found, uses = np.zeros(len(verdict), np.int64), prepared.meters.uses
    if len(points := rows_of(verdict == Verdict.OUTLIER.value)):
        rows = uses.row[uses.start[points]]
        stage = Stage.NONE if outcome.found_by is None else outcome.found_by[rows]
        found[points] = np.where(prepared.readings.impossible[rows], Stage.PLAUSIBILITY, stage)
        if before is not None:
            held = points[before.verdict[points] == Verdict.OUTLIER]
            found[held] = before.found_by[held]
    return found


def point_state(
    model: GridModel,
    prepared: PreparedFrame,
    outcome: Outcome,
    rows: RowVerdicts,
    known: Floats,
    before: PointState | None,
) -> PointState:
    points, meters, frame = model.points, prepared.meters, prepared.frame
    statuses, count = model.statuses, len(points.kind)
    reals, codes = np.empty((3, count)), np.empty((2, count), np.int64)
    column = PointColumns(prepared.values, reals[0], reals[1], codes[0], codes[1], reals[2])
    _spread_to_points(meters.uses, rows, prepared.readings.sigma, prepared.sigmas, column)
    if len(meters.sums):
        _pin_sums(prepared, rows, column, before)
    closed, since = prepared.topology.closed, before.since if before else column.since
    if _finish(
        statuses.point,
        statuses.slot,
        closed,
        frame.quality.astype(np.int64, copy=False),
        since,
        float(frame.time),
        column,
    ):
        missing = np.flatnonzero((column.verdict == Verdict.MISSING) & (meters.point_quantity >= 0))
        column.estimated[missing] = known[meters.point_quantity[missing]] / points.per_unit[missing]
        column.verdict[~points.analog & (points.kind != Kind.STATUS)] = Verdict.UNUSED
    return PointState(*column, _found_by(prepared, outcome, column.verdict, before))
