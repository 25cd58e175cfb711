"""An estimate's arrays as the rows of `schemas.results`, without pydantic objects.

NaN stays in the rows: orjson writes it as null. Numbers keep every digit, since across a branch of
low impedance a small error in the voltages is a large one in the flow.
"""

from typing import Any

import numpy as np

from gridtrim.engine.formats.elements import names_of
from gridtrim.engine.measurements.frame import Frame, Quality
from gridtrim.engine.measurements.points import Kind, Points, Target
from gridtrim.engine.network.model import Network
from gridtrim.engine.problem.estimate import (
    BranchState,
    BusQuality,
    BusState,
    Cause,
    Estimate,
    ModelError,
    Notice,
    Stage,
    TopologyError,
    Verdict,
    ViolationKind,
)
from gridtrim.engine.runtime.arrays import Complexes, Floats, Ints
from gridtrim.schemas.times import format_time
from gridtrim.service.model import LoadedModel
from gridtrim.service.results.tables import JsonColumn, JsonTable

Row = dict[str, Any]

_QUALITIES = np.array([BusQuality(k).name.lower() for k in range(len(BusQuality))], object)
CAUSES = {int(cause): cause.name.lower() for cause in Cause}
_STAGES = {int(stage): stage.name.lower() if stage else None for stage in Stage}
_BUS_DEVIATIONS = ("vm_sd_pu", "va_sd_deg", "p_sd_mw", "q_sd_mvar")
_FLOW_DEVIATIONS = ("p_from_sd_mw", "q_from_sd_mvar", "p_to_sd_mw", "q_to_sd_mvar")


def _deviations(keys: tuple[str, ...], sd: Floats | None) -> JsonTable:
    return [] if sd is None else list(map(JsonColumn, keys, sd.reshape(-1, len(keys)).T))


def bus_table(buses: BusState) -> JsonTable:
    labels = buses.labels
    return [
        JsonColumn("id", labels.id),
        JsonColumn("name", labels.name),
        JsonColumn("vm_pu", buses.vm_pu),
        JsonColumn("va_deg", buses.va_deg),
        JsonColumn("p_mw", buses.p_mw),
        JsonColumn("q_mvar", buses.q_mvar),
        JsonColumn("island", buses.island, known=buses.island != 0),
        JsonColumn("quality", _QUALITIES[buses.quality].tolist()),
        JsonColumn("vm_kv", buses.vm_pu * labels.base_kv, labels.base_kv > 0),
        JsonColumn("area", labels.area, labels.area != 0),
        JsonColumn("parent", labels.parent, labels.parent >= 0),
        *_deviations(_BUS_DEVIATIONS, buses.sd),
    ]


def branch_table(branches: BranchState, network: Network) -> JsonTable:
    names = network.branches.name
    return [
        JsonColumn("id", np.arange(1, len(names) + 1)),
        JsonColumn("name", names),
        JsonColumn("from_closed", branches.closed[:, 0]),
        JsonColumn("to_closed", branches.closed[:, 1]),
        JsonColumn("p_from_mw", branches.p_mw[:, 0]),
        JsonColumn("q_from_mvar", branches.q_mvar[:, 0]),
        JsonColumn("p_to_mw", branches.p_mw[:, 1]),
        JsonColumn("q_to_mvar", branches.q_mvar[:, 1]),
        JsonColumn("loading", branches.loading, ~np.isnan(network.branches.rating_pu)),
        *_deviations(_FLOW_DEVIATIONS, branches.sd),
    ]


def equipment_tables(estimate: Estimate, network: Network) -> tuple[JsonTable, JsonTable]:
    """The table of the generators, and the table of the loads."""
    state, ids = estimate.equipment(), estimate.buses.labels.id

    def table(names: list[str], node: Ints, power: Complexes, quality: Ints) -> JsonTable:
        bus = JsonColumn("bus", ids[state.node_bus[node]], known=state.node_attached[node])
        return [
            JsonColumn("name", names),
            bus,
            JsonColumn("p_mw", power.real),
            JsonColumn("q_mvar", power.imag),
            JsonColumn("quality", _QUALITIES[quality].tolist()),
        ]

    generators, loads = network.generators, network.loads
    return (
        table(generators.name, generators.node, state.generator_power, state.generator_quality),
        table(loads.name, loads.node, state.load_power, state.load_quality),
    )


def element_name(network: Network, error: TopologyError | ModelError) -> str:
    return names_of(network, Target[error.element_type.upper()])[error.element - 1]


def topology_error_rows(estimate: Estimate, network: Network) -> list[Row]:
    def alternative(kind: str, element: int) -> Row:
        name = names_of(network, Target[kind.upper()])[element - 1]
        return {"element_type": kind, "element": element, "name": name}

    return [
        vars(each)
        | {
            "name": element_name(network, each),
            "alternatives": [alternative(*other) for other in each.alternatives],
        }
        for each in estimate.topology_errors
    ]


def violation_rows(estimate: Estimate, network: Network, most: int | None = None) -> list[Row]:
    emergency, table = network.branches.emergency_pu, []
    columns = (column[:most].tolist() for column in estimate.violations)
    for kind, element, row, value, limit, certain, since in zip(*columns, strict=True):
        is_branch = kind == ViolationKind.OVERLOAD
        names = network.branches.name if is_branch else estimate.buses.labels.name
        short_term = emergency[row] * network.base_mva if is_branch and len(emergency) else None
        table.append(
            {
                "kind": ViolationKind(kind).name.lower(),
                "element_type": "branch" if is_branch else "bus",
                "element": element,
                "name": names[row],
                "value": value,
                "limit": limit,
                "unit": "MVA" if is_branch else "pu",
                "certain": certain,
                "since": format_time(since),
                "emergency_limit": short_term,
            }
        )
    return table


def limit_counts(network: Network) -> Row:
    return {
        "rated_branches": int(np.count_nonzero(~np.isnan(network.branches.rating_pu))),
        "limited_buses": int(np.count_nonzero(~np.isnan(network.buses.vm_range).all(axis=1))),
    }


def warning_rows(notices: tuple[Notice, ...]) -> list[Row]:
    return [
        {"code": n.code, "message": n.message, "buses": n.buses, "since": format_time(n.since)}
        for n in notices
    ]


def model_error_rows(estimate: Estimate, network: Network) -> list[Row]:
    return [
        vars(error) | {"name": element_name(network, error), "since": format_time(error.since)}
        for error in estimate.model_errors
    ]


def _with_raw(table: list[Row], points: Points, frame: Frame, rows: Ints) -> list[Row]:
    if frame.raw:
        with np.errstate(over="ignore"):
            readings = points.scaled(frame.raw.values[rows], rows)
        for row, raw in zip(table, readings.tolist(), strict=True):
            row["raw"] = raw
    return table


def outlier_rows(estimate: Estimate, points: Points, frame: Frame) -> list[Row]:
    state, rows = estimate.points, with_verdict(estimate, Verdict.OUTLIER)
    began = np.where(np.isfinite(state.since[rows]), state.since[rows], estimate.time)
    columns = (state.measured, state.estimated, state.score, state.cause, state.found_by)
    table = [
        {
            "point": points.name[row],
            "measured": measured,
            "estimated": estimated,
            "score": score,
            "cause": CAUSES[cause],
            "found_by": _STAGES[stage],
            "since": format_time(since),
        }
        for row, since, measured, estimated, score, cause, stage in zip(
            rows.tolist(), began.tolist(), *(c[rows].tolist() for c in columns), strict=True
        )
    ]
    return _with_raw(table, points, frame, rows)


def with_verdict(estimate: Estimate, verdict: Verdict) -> Ints:
    return np.flatnonzero(estimate.points.verdict == verdict)


def point_rows(model: LoadedModel, frame: Frame, estimate: Estimate, rows: Ints) -> list[Row]:
    points, state, forced = model.points, estimate.points, set(frame.forced.tolist())

    def override(row: int) -> str:
        return "out_of_use" if np.isnan(frame.values[row]) else "entered"

    table = [
        {
            "point": points.name[row],
            "rtu": points.rtu_names[points.rtu[row]],
            "bus": model.point_buses[row],
            "kind": Kind(points.kind[row]).name.lower(),
            "unit": points.unit[row],
            "measured": state.measured[row],
            "estimated": state.estimated[row],
            "residual": float(state.measured[row]) - float(state.estimated[row]),
            "score": state.score[row],
            "quality": Quality(frame.quality[row]).name.lower(),
            "verdict": Verdict(state.verdict[row]).name.lower(),
            "cause": Cause(state.cause[row]).name.lower() if outlier else None,
            "found_by": _STAGES[int(state.found_by[row])] if outlier else None,
            "since": format_time(float(state.since[row])) if outlier else None,
            "override": override(row) if row in forced else None,
        }
        for row, outlier in zip(rows.tolist(), state.verdict[rows] == Verdict.OUTLIER, strict=True)
    ]
    return _with_raw(table, points, frame, rows)
