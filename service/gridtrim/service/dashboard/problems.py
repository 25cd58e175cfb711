"""A frame at a glance: counts, marks for the map, and its problems by cause, the worst first."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple, get_args

import numpy as np

from gridtrim.engine.problem.estimate import BusQuality, Cause, Notice, TopologyError, Verdict
from gridtrim.engine.reporting.notices import MISLABELLED
from gridtrim.engine.runtime.arrays import Ints
from gridtrim.engine.topology.buses import BusLabels
from gridtrim.schemas.overview import Severity
from gridtrim.schemas.times import format_time
from gridtrim.service.dashboard.limits import limits, violation_marks
from gridtrim.service.dashboard.network_map import file_ids
from gridtrim.service.results.frame_result import FrameResult, per_result
from gridtrim.service.results.json_text import dumps
from gridtrim.service.results.rows import CAUSES, Row, point_rows, with_verdict

MAX_PROBLEMS, MAX_METERS, MAX_BUSES = 40, 8, 100  # more than anyone reads; /v1/warnings has all

# By code, in order of urgency within each severity. A code that is not here is a warning.
_WARNINGS: dict[str, tuple[Severity, str]] = {
    MISLABELLED: ("critical", "Wrong unit or sign in the points file"),
    "failed": ("critical", "No estimate"),
    "breakdown": ("critical", "Too many bad meters at {}"),
    "frozen": ("critical", "Frozen readings at {}"),
    "wrong_status": ("warning", "Wrong status at {}"),
    "model_error": ("warning", "Wrong tap, shunt or impedance at {}"),
    "ambiguous": ("warning", "Doubt at {}"),
    "unobservable": ("warning", "No meter sees {}"),
    "rtu_silent": ("warning", "No readings from {}"),
    "zero_injection": ("warning", "A load that the model lacks at {}"),
    "settling": ("warning", "Readings lag a switching at {}"),
    "pseudo": ("warning", "Only forecasts see {}"),
    "catching_up": ("warning", "Catching up"),
    "dead": ("notice", "No source feeds {}"),
    "external": ("notice", "Trouble in an external area, at {}"),
    "q_limit": ("notice", "Reactive limit held at {}"),
    "imprecise": ("notice", "Imprecise voltage at {}"),
    "override": ("notice", "Operator's override at {}"),
    "clock_skew": ("notice", "Wrong clock at {}"),
    "angle_reference": ("notice", "The angles' reference is unchecked"),
    "noise_scale": ("notice", "Noise is not what the sigmas say"),
    "search_budget": ("notice", "Search cut short at {}"),
}
_SYMPTOMS = {
    Cause.GROSS_ERROR: "Gross error",
    Cause.IMPLAUSIBLE: "Impossible reading",
    Cause.ZERO: "Reading zero",
    Cause.REVERSED: "Sign reversed",
    Cause.WRONG_UNIT: "Wrong unit",
    Cause.FROZEN: "Frozen reading",
    Cause.RTU_ZERO: "RTU {} reads zero",
    Cause.RTU_REVERSED: "RTU {} has its signs reversed",
    Cause.RTU_SCALED: "RTU {} has a wrong gain",
    Cause.RTU_FROZEN: "RTU {} is frozen",
}
# The warnings that a wrong unit or sign cannot cause. All others are hidden while it lasts.
_BESIDE_MISLABEL = (MISLABELLED, "failed", "rtu_silent", "catching_up", "override", "clock_skew")
_OF_A_BREAKDOWN = ("ambiguous", "search_budget", "imprecise", "zero_injection")
_LEFT_OUT = "The estimate does without these readings."


class _Problem(NamedTuple):
    """One cause of trouble in a frame, with the buses and meters that it affects."""

    severity: Severity
    code: str
    key: str
    title: str
    message: str
    since: float
    buses: list[int]
    points: Ints | None  # None stands for the outliers and questionable meters at its buses
    details: tuple[str, ...] = ()


def _of_outliers(result: FrameResult) -> Iterator[_Problem]:
    model, state = result.model, result.estimate.points
    rows, rtu = with_verdict(result.estimate, Verdict.OUTLIER), model.points.rtu

    def problem(severity: Severity, cause: int, own: Ints, name: str = "") -> _Problem:
        title, code = _SYMPTOMS[Cause(cause)].format(name), CAUSES[cause]
        since = float(np.fmin.reduce(state.since[own], initial=result.estimate.time))
        buses = np.unique(model.point_buses[own]).tolist()
        return _Problem(severity, code, f"{code} {name}", title, _LEFT_OUT, since, buses, own)

    failed = np.unique(rtu[rows[state.cause[rows] >= Cause.RTU_ZERO]])
    for station in failed.tolist():
        own = rows[rtu[rows] == station]
        yield problem("warning", int(state.cause[own].max()), own, model.points.rtu_names[station])
    rows = rows[~np.isin(rtu[rows], failed)]
    for cause in np.unique(state.cause[rows]).tolist():
        yield problem("notice", cause or Cause.GROSS_ERROR, rows[state.cause[rows] == cause])


def _of_warning(notice: Notice, parents: dict[int, int], labels: BusLabels) -> _Problem:
    usual = notice.code.replace("_", " ").capitalize()
    severity, title = _WARNINGS.get(notice.code, ("warning", usual))
    buses = sorted({parents.get(bus, bus) for bus in notice.buses})
    place = (
        labels.named(np.flatnonzero(np.isin(labels.id, buses)))
        if len(buses) < 4
        else f"{len(buses)} buses"
    )
    key, is_doubt = f"{notice.code} {notice.since}", notice.code in ("breakdown", "ambiguous")
    points = None if is_doubt else np.zeros(0, np.int64)
    return _Problem(
        severity, notice.code, key, title.format(place), notice.message, notice.since, buses, points
    )


def _with_one_breakdown(result: FrameResult, problems: list[_Problem]) -> list[_Problem]:
    """All places in breakdown are one problem. What is uncertain there is among its details."""
    estimate, errors = result.estimate, iter(result.estimate.topology_errors)
    if not (parts := [each for each in problems if each.code == "breakdown"]):
        return problems
    buses, others = {bus for each in parts for bus in each.buses}, list[_Problem]()
    for each in problems:
        if each.code == "wrong_status":
            (parts if next(errors).is_in_breakdown else others).append(each)
        elif each.code != "breakdown":
            is_within = each.code in _OF_A_BREAKDOWN and buses.issuperset(each.buses)
            (parts if is_within else others).append(each)
    is_doubted = estimate.buses.quality == BusQuality.DOUBTED
    count = np.count_nonzero(is_doubted & np.isin(file_ids(result), list(buses)))
    share = f"{count} of the " if count < is_doubted.sum() else ""
    whole = parts[0]._replace(
        key="breakdown",
        title=f"Breakdown at {share}{is_doubted.sum()} doubted buses" if count > 1 else "Breakdown",
        message="Too many bad meters to outvote. Do not trust the estimate there.",
        since=min(each.since for each in parts if each.code == "breakdown"),
        buses=sorted(buses),
        details=tuple(each.message for each in parts[:MAX_PROBLEMS]),
    )
    return [whole, *others]


def _urgency(problem: _Problem) -> tuple[int, int, float]:
    rank = list(_WARNINGS).index(problem.code) if problem.code in _WARNINGS else 2
    return get_args(Severity).index(problem.severity), rank, problem.since


def _rows(result: FrameResult, problems: Iterable[_Problem]) -> Iterator[Row]:
    model, state, seen = result.model, result.estimate.points, dict[str, int]()
    blamed = np.flatnonzero(np.isin(state.verdict, (Verdict.OUTLIER, Verdict.QUESTIONABLE)))
    for problem in problems:
        if (own := problem.points) is None:
            own = blamed[np.isin(model.point_buses[blamed], problem.buses)]
        own = own[np.argsort(-np.nan_to_num(state.score[own], nan=np.inf), kind="stable")]
        is_out = state.verdict[own] == Verdict.OUTLIER
        worst = np.r_[own[is_out][:MAX_METERS], own[~is_out][:MAX_METERS]]
        seen[problem.key] = seen.get(problem.key, 0) + 1
        row = problem._asdict()
        del row["points"]
        yield row | {
            "key": f"{problem.key} {seen[problem.key]}",
            "since": format_time(problem.since),
            "buses": problem.buses[:MAX_BUSES],
            "count": len(own),
            "meters": point_rows(model, result.frame, result.estimate, worst),
        }


def _label(error: TopologyError) -> str:
    reported = "closed" if error.reported == "closed" else "open"
    estimated = "closed" if error.estimated == "closed" else "open"
    if error.forced:
        carries = "carries power" if estimated == "closed" else "carries none"
        return f"forced {reported} by an override, but {carries}"
    verb = "is" if error.certain else "may be"
    return f"{verb} {estimated}, reported {reported}" if reported != estimated else "wrong end open"


def _marks(result: FrameResult, problems: list[_Problem]) -> Row:
    estimate, ids = result.estimate, file_ids(result)
    kinds = BusQuality.DOUBTED, BusQuality.UNOBSERVABLE, BusQuality.DEAD
    outliers = result.model.point_buses[with_verdict(estimate, Verdict.OUTLIER)]
    errors = [e for e in estimate.topology_errors if not e.is_in_breakdown]
    errors = [e for e in errors if e.element_type == "branch"]
    broken = [bus for p in problems if p.code == "breakdown" for bus in p.buses]
    return {
        **{kind.name.lower(): np.unique(ids[estimate.buses.quality == kind]) for kind in kinds},
        "outliers": np.unique(outliers),
        "wrong_status": [bus for p in problems if p.code == "wrong_status" for bus in p.buses],
        "wrong_branches": [e.element for e in errors],
        "wrong_labels": list(map(_label, errors)),
        "breakdown": broken,
        "open_branches": np.flatnonzero(~estimate.branches.closed.all(axis=1)) + 1,
    }


def frame_counts(result: FrameResult) -> dict[str, int]:
    estimate = result.estimate
    buses = np.bincount(estimate.buses.quality, minlength=len(BusQuality)).tolist()
    points = np.bincount(estimate.points.verdict, minlength=len(Verdict)).tolist()
    out_of_use = np.count_nonzero(estimate.points.verdict[result.frame.forced] == Verdict.MISSING)
    return {
        "buses": sum(buses),
        "doubted": buses[BusQuality.DOUBTED],
        "unobservable": buses[BusQuality.UNOBSERVABLE],
        "dead": buses[BusQuality.DEAD],
        "meters": int(np.count_nonzero(result.model.points.analog)),
        "outliers": points[Verdict.OUTLIER],
        "missing": points[Verdict.MISSING] - int(out_of_use),
        "wrong_statuses": sum(not e.is_in_breakdown for e in estimate.topology_errors),
        "overrides": sum(notice.code == "override" for notice in estimate.warnings),
    }


@per_result
def overview(result: FrameResult) -> bytes:
    estimate, labels = result.estimate, result.estimate.buses.labels
    split = labels.parent >= 0
    parents = dict(zip(labels.id[split].tolist(), labels.parent[split].tolist(), strict=True))
    problems = [
        _of_warning(n, parents, labels) for n in estimate.warnings if n.code != "rtu_failed"
    ]
    problems = _with_one_breakdown(result, problems)
    problems = sorted([*_of_outliers(result), *problems], key=_urgency)
    if problems and problems[0].code == MISLABELLED:
        problems = [p for p in problems if p.code in _BESIDE_MISLABEL]
    return dumps(
        {
            "solve_ms": round(estimate.timing_ms.total, 2),
            "counts": frame_counts(result),
            "problems": list(_rows(result, problems[:MAX_PROBLEMS])),
            "problems_total": len(problems),
            "marks": _marks(result, problems) | violation_marks(result),
            "limits": limits(result),
        }
    )
