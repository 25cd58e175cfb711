"""An estimate's arrays as the rows of `schemas.results`, with no model object for any of them.

NaN stays in the rows: orjson writes it as null. Numbers keep every digit, since across a branch
of low impedance a small error in the voltages is a large one in the flow.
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
    Verdict,
)
from gridtrim.engine.runtime.arrays import Complexes, Floats, Ints
from gridtrim.schemas.times import format_time
from gridtrim.service.model import Model
from gridtrim.service.tables import Column, Table

Row = dict[str, Any]

_QUALITIES = np.array([BusQuality(k).name.lower() for k in range(len(BusQuality))], object)
CAUSES = {int(cause): cause.name.lower() for cause in Cause}
_BUS_DEVIATIONS = ("vm_sd_pu", "va_sd_deg", "p_sd_mw", "q_sd_mvar")
_FLOW_DEVIATIONS = ("p_from_sd_mw", "q_from_sd_mvar", "p_to_sd_mw", "q_to_sd_mvar")


def _deviations(keys: tuple[str, ...], sd: Floats | None) -> Table:
    return [] if sd is None else list(map(Column, keys, sd.reshape(-1, len(keys)).T))


def bus_table(buses: BusState) -> Table:
    labels = buses.labels
    return [
        Column("id", labels.id),
        Column("name", labels.name),
        Column("vm_pu", buses.vm_pu),
        Column("va_deg", buses.va_deg),
        Column("p_mw", buses.p_mw),
        Column("q_mvar", buses.q_mvar),
        Column("island", buses.island, known=buses.island != 0),
        Column("quality", _QUALITIES[buses.quality].tolist()),
        Column("vm_kv", buses.vm_pu * labels.base_kv, labels.base_kv > 0),
        Column("area", labels.area, labels.area != 0),
        Column("parent", labels.parent, labels.parent >= 0),
        *_deviations(_BUS_DEVIATIONS, buses.sd),
    ]


def branch_table(branches: BranchState, names: list[str]) -> Table:
    return [
        Column("id", np.arange(1, len(names) + 1)),
        Column("name", names),
        Column("from_closed", branches.closed[:, 0]),
        Column("to_closed", branches.closed[:, 1]),
        Column("p_from_mw", branches.p_mw[:, 0]),
        Column("q_from_mvar", branches.q_mvar[:, 0]),
        Column("p_to_mw", branches.p_mw[:, 1]),
        Column("q_to_mvar", branches.q_mvar[:, 1]),
        *_deviations(_FLOW_DEVIATIONS, branches.sd),
    ]


def equipment_tables(estimate: Estimate, network: Network) -> tuple[Table, Table]:
    """The generators, and the loads."""
    state, ids = estimate.equipment(), estimate.buses.labels.id

    def table(names: list[str], node: Ints, power: Complexes) -> Table:
        bus = Column("bus", ids[state.node_bus[node]], known=state.node_attached[node])
        return [
            Column("name", names),
            bus,
            Column("p_mw", power.real),
            Column("q_mvar", power.imag),
        ]

    generators, loads = network.generators, network.loads
    return (
        table(generators.name, generators.node, state.generator_power),
        table(loads.name, loads.node, state.load_power),
    )


def topology_error_rows(estimate: Estimate, network: Network) -> list[Row]:
    return [
        vars(error)
        | {"name": names_of(network, Target[error.element_type.upper()])[error.element - 1]}
        for error in estimate.topology_errors
    ]


def model_error_rows(estimate: Estimate, network: Network) -> list[Row]:
    names = network.branches.name
    return [
        vars(error) | {"name": names[error.element - 1], "since": format_time(error.since)}
        for error in estimate.model_errors
    ]


def _with_raw(table: list[Row], points: Points, frame: Frame, rows: Ints) -> list[Row]:
    if frame.raw:
        with np.errstate(over="ignore"):
            readings = frame.raw.values[rows] * points.scale[rows] + points.offset[rows]
        for row, raw in zip(table, readings.tolist(), strict=True):
            row["raw"] = raw
    return table


def outlier_rows(estimate: Estimate, points: Points, frame: Frame) -> list[Row]:
    state, rows = estimate.points, with_verdict(estimate, Verdict.OUTLIER)
    began = np.where(np.isfinite(state.since[rows]), state.since[rows], estimate.time)
    columns = (state.measured, state.estimated, state.score, state.cause)
    table = [
        {
            "point": points.name[row],
            "measured": measured,
            "estimated": estimated,
            "score": score,
            "cause": CAUSES[cause],
            "since": format_time(since),
        }
        for row, since, measured, estimated, score, cause in zip(
            rows.tolist(), began.tolist(), *(c[rows].tolist() for c in columns), strict=True
        )
    ]
    return _with_raw(table, points, frame, rows)


def with_verdict(estimate: Estimate, verdict: Verdict) -> Ints:
    return np.flatnonzero(estimate.points.verdict == verdict)


def point_rows(model: Model, frame: Frame, estimate: Estimate, rows: Ints) -> list[Row]:
    points, state = model.points, estimate.points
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
            "since": format_time(float(state.since[row])) if outlier else None,
        }
        for row, outlier in zip(rows.tolist(), state.verdict[rows] == Verdict.OUTLIER, strict=True)
    ]
    return _with_raw(table, points, frame, rows)
