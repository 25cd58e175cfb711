"""Model errors, their warnings, and the verdicts on tap readings."""

import numpy as np

from gridtrim.engine.diagnosis.notices import Notices, listed
from gridtrim.engine.estimate import Cause, ModelError, PointState, Verdict
from gridtrim.engine.parameters.memory import Finding, Memory, is_applied
from gridtrim.engine.parameters.readings import MOVED, tap_readings
from gridtrim.engine.parameters.table import end_buses
from gridtrim.engine.scene import Model, Scene

WRONG = 3.0  # sigmas between a tap's reading and the ratio in use


def _error(model: Model, memory: Memory, finding: Finding) -> ModelError:
    table, at = model.parameters, finding.parameter
    kind, branch = table.place(at)
    value = float(table.position(at, finding.value))
    return ModelError(
        element=branch + 1,
        parameter=kind.name.lower(),
        unit=kind.unit,
        modelled=float(kind.factor * memory.given[at]),
        estimated=float(kind.factor * value),
        sigma=float(kind.factor * finding.sigma),
        at_limit=bool(min(value - table.low[at], table.high[at] - value) < 1e-9),
        identifiable=not finding.rivals,
        applied=is_applied(finding, model.settings.parameters),
        since=finding.since,
    )


def _warn(
    model: Model, scene: Scene, finding: Finding, error: ModelError, notices: Notices
) -> None:
    name, *rivals = (model.parameters.named(model.network, at) for at in finding.suspects)
    message = (
        f"The meters show that {name} is {error.estimated:.5g} "
        f"± {error.sigma:.2g} {error.unit}, not {error.modelled:.5g}."
    )
    message += " That is its limit." * error.at_limit
    if finding.rivals:
        message += f" It is not identifiable: the error may instead be in {listed(rivals)}."
    message += " The estimate uses the corrected value." * error.applied
    topology = scene.sight.topology
    buses = end_buses(topology, np.array(finding.suspects)).ravel()
    notices.add("model_error", message, buses)
    if not error.applied:
        message = f"Do not trust {notices.place(buses)}: the estimate uses a wrong parameter."
        notices.add("ambiguous", message, buses)


def _excuse(model: Model, scene: Scene, finding: Finding, points: PointState) -> None:
    """Meters that are left out for the model's error are not to blame."""
    meters, table = scene.problem.layout.meters, model.parameters
    blamed = meters.points_of(np.flatnonzero(np.isin(meters.key, finding.blamed)))
    blamed = blamed[points.verdict[blamed] == Verdict.OUTLIER]
    taps = table.readers[np.isin(table.read, finding.suspects)]
    blamed = np.r_[blamed, taps[points.verdict[taps] == Verdict.GOOD]]
    points.verdict[blamed], points.cause[blamed] = Verdict.QUESTIONABLE, Cause.NONE
    points.since[blamed] = np.nan


def _judge_taps(
    model: Model, scene: Scene, memory: Memory, points: PointState, before: PointState | None
) -> None:
    table, time = model.parameters, scene.frame.time
    at, used = table.readers, memory.used[table.read]
    ratio, usable = tap_readings(model, scene.frame)
    points.estimated[at] = used
    points.score[at] = abs(ratio - used) / scene.sigmas[at]
    is_overruled = (used != memory.given[table.read]) | (points.score[at] > WRONG)
    wrong = is_overruled & (abs(ratio - used) > np.maximum(table.step[table.read] / 2, MOVED))
    cases = [np.isnan(ratio), ~usable, wrong]
    verdicts = [Verdict.MISSING, Verdict.OUTLIER, Verdict.OUTLIER]
    points.verdict[at] = np.select(cases, verdicts, Verdict.GOOD)
    points.cause[at] = np.select(cases, [Cause.NONE, Cause.IMPLAUSIBLE, Cause.GROSS_ERROR])
    # A lost reading's last value is not in the file, so it is listed.
    points.verdict[at[np.isnan(ratio) & (used != table.file[table.read])]] = Verdict.ASSUMED
    since = np.fmin(before.since[at], time) if before else time
    points.since[at] = np.where(points.verdict[at] == Verdict.OUTLIER, since, np.nan)


def model_errors(
    model: Model,
    scene: Scene,
    memory: Memory,
    points: PointState,
    before: PointState | None,
    notices: Notices,
) -> tuple[ModelError, ...]:
    """Also amends the verdicts in `points`."""
    if len(model.parameters.readers):
        _judge_taps(model, scene, memory, points, before)
    errors = []
    for finding in memory.findings:
        if finding.is_confirmed:
            errors.append(error := _error(model, memory, finding))
            _warn(model, scene, finding, error, notices)
            if not error.applied:
                _excuse(model, scene, finding, points)
    return tuple(errors)
