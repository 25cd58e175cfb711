"""Model errors, their warnings, and the verdicts on tap readings."""

import numpy as np

from gridtrim.engine.measurements.points import Kind
from gridtrim.engine.parameter_errors.tap_readings import (
    MOVED,
    as_readings,
    shunt_volts,
    tap_readings,
)
from gridtrim.engine.problem.estimate import Cause, ModelError, PointState, Stage, Verdict
from gridtrim.engine.problem.model import GridModel
from gridtrim.engine.problem.parameter_estimates import (
    ParameterDoubt,
    ParameterEstimates,
    ParameterFinding,
    is_applied,
)
from gridtrim.engine.problem.prepared import PreparedFrame
from gridtrim.engine.reporting.notices import Notices
from gridtrim.engine.runtime.arrays import Floats, Ints
from gridtrim.engine.runtime.wording import listed

WRONG = 3.0  # sigmas between a tap's reading and the ratio in use


def _error(
    model: GridModel, estimates: ParameterEstimates, finding: ParameterFinding
) -> ModelError:
    table, at = model.parameters, finding.parameter
    (kind, row), factor = table.place(at), table.factor(at)
    value = float(table.position(at, finding.value))
    return ModelError(
        element=row + 1,
        element_type=kind.element_type,
        parameter=kind.name.lower(),
        unit=kind.unit,
        modelled=float(factor * estimates.given[at]),
        estimated=factor * value,
        sigma=factor * finding.sigma,
        at_limit=bool(min(value - table.low[at], table.high[at] - value) < 1e-9),
        identifiable=not finding.alternatives,
        applied=is_applied(finding, model.settings.parameters),
        since=finding.since,
    )


def _warn(
    model: GridModel,
    prepared: PreparedFrame,
    finding: ParameterFinding,
    error: ModelError,
    notices: Notices,
) -> None:
    name, *alternatives = map(model.parameters.named, finding.suspects)
    message = (
        f"The meters show that {name} is {error.estimated:.5g} "
        f"± {error.sigma:.2g} {error.unit}, not {error.modelled:.5g}."
    )
    message += " That is its limit." * error.at_limit
    if finding.alternatives:
        message += f" It is not identifiable: the error may instead be in {listed(alternatives)}."
    message += " The estimate uses the corrected value." * error.applied
    buses = model.parameters.end_buses(prepared.topology, np.array(finding.suspects)).ravel()
    notices.add("model_error", message, buses)
    if not error.applied:
        message = f"Do not trust {notices.place(buses)}: the estimate uses a wrong parameter."
        notices.add("ambiguous", message, buses)


def _outliers_among(prepared: PreparedFrame, keys: tuple[int, ...], points: PointState) -> Ints:
    blamed = prepared.meters.points_of(np.flatnonzero(np.isin(prepared.meters.key, keys)))
    return blamed[np.flatnonzero(points.verdict[blamed] == Verdict.OUTLIER)]


def _question(points: PointState, chosen: Ints) -> None:
    points.verdict[chosen], points.cause[chosen] = Verdict.QUESTIONABLE, Cause.NONE
    points.since[chosen] = np.nan


def _clear_blamed_meters(
    model: GridModel, prepared: PreparedFrame, finding: ParameterFinding, points: PointState
) -> None:
    """Meters that are left out for the model's error are not to blame."""
    taps = model.parameters.readers[np.isin(model.parameters.read, finding.suspects)]
    _question(points, taps[points.verdict[taps] == Verdict.GOOD])
    _question(points, _outliers_among(prepared, finding.blamed, points))


def _warn_of_doubt(
    model: GridModel,
    prepared: PreparedFrame,
    doubt: ParameterDoubt,
    points: PointState,
    notices: Notices,
) -> None:
    table, meters, at = model.parameters, prepared.meters, doubt.parameter
    left_out = meters.points_of(np.flatnonzero(np.isin(meters.key, doubt.blamed)))
    buses = prepared.topology.partition.bus_of_node[list(doubt.buses)]
    value = table.factor(at) * doubt.value
    message = (
        f"Do not trust {notices.place(buses)}: the estimate leaves out "
        f"{listed(model.points.name[k] for k in left_out)}, but it is about as likely that "
        f"{table.named(at)} has moved to {value:.4g} {table.place(at)[0].unit}."
    )
    notices.add("ambiguous", message, buses)
    if doubt.is_tie:
        _question(points, _outliers_among(prepared, doubt.blamed, points))


def _judge_taps(
    model: GridModel,
    prepared: PreparedFrame,
    state: Floats,
    estimates: ParameterEstimates,
    points: PointState,
    before: PointState | None,
) -> None:
    table, time = model.parameters, prepared.frame.time
    at, used, per_unit = (
        table.readers,
        estimates.used[table.read],
        model.points.per_unit[table.readers],
    )
    volts = shunt_volts(model, prepared, state)
    reading, value, usable, gain, noise = tap_readings(model, prepared.frame, volts)
    is_mvar = model.points.kind[at] == Kind.Q_SHUNT
    used[is_mvar] *= table.connected_shunts(prepared.topology)[model.points.element[at[is_mvar]]]
    points.estimated[at] = as_readings(model, used, gain) / per_unit
    points.score[at] = abs(reading / per_unit - points.estimated[at]) / prepared.sigmas[at]
    is_overruled = (used != estimates.given[table.read]) | (points.score[at] > WRONG)
    slack = np.where(is_mvar, noise, np.maximum(table.step[table.read] / 2, MOVED))
    wrong = is_overruled & (abs(value - used) > slack) & (points.score[at] > 0)
    cases = [np.isnan(reading), ~usable, wrong]
    verdicts = [Verdict.MISSING, Verdict.OUTLIER, Verdict.OUTLIER]
    points.verdict[at] = np.select(cases, verdicts, Verdict.GOOD)
    points.cause[at] = np.select(cases, [Cause.NONE, Cause.IMPLAUSIBLE, Cause.GROSS_ERROR])
    points.found_by[at] = np.where(usable, Stage.NONE, Stage.PLAUSIBILITY)
    # A lost reading's last value is not in the file, so it is listed.
    points.verdict[at[np.isnan(reading) & ~is_mvar & (used != table.file[table.read])]] = (
        Verdict.ASSUMED
    )
    since = np.fmin(before.since[at], time) if before else time
    points.since[at] = np.where(points.verdict[at] == Verdict.OUTLIER, since, np.nan)


def model_errors(
    model: GridModel,
    prepared: PreparedFrame,
    state: Floats,
    estimates: ParameterEstimates,
    points: PointState,
    before: PointState | None,
    notices: Notices,
) -> tuple[ModelError, ...]:
    """Also amends the verdicts in `points`."""
    if len(model.parameters.readers):
        _judge_taps(model, prepared, state, estimates, points, before)
    errors = []
    for finding in estimates.findings:
        if finding.is_confirmed:
            errors.append(error := _error(model, estimates, finding))
            _warn(model, prepared, finding, error, notices)
            if not error.applied:
                _clear_blamed_meters(model, prepared, finding, points)
    for doubt in estimates.doubts:
        _warn_of_doubt(model, prepared, doubt, points, notices)
    return tuple(errors)
