"""An estimate's arrays as the rows of `schemas.results`, with no model object for any of them.

NaN stays in the rows: orjson writes it as null. Numbers keep every digit, since across a branch
of low impedance a small error in the voltages is a large one in the flow.
"""

from collections.abc import Sequence
from dataclasses import is_dataclass, replace
from typing import Any, TypeVar

import numpy as np

from gridtrim.engine.arrays import Complexes, Floats, Ints
from gridtrim.engine.estimate import (
    BranchState,
    BusLabels,
    BusQuality,
    BusState,
    Cause,
    Estimate,
    Verdict,
)
from gridtrim.engine.formats.elements import names_of
from gridtrim.engine.metering.frame import Frame, Quality
from gridtrim.engine.metering.points import Kind, Points, Target
from gridtrim.engine.network.model import Network
from gridtrim.schemas.times import format_time
from gridtrim.service.model import Model

Row = dict[str, Any]
T = TypeVar("T", BusLabels, BusState, BranchState)

_QUALITIES = {int(quality): quality.name.lower() for quality in BusQuality}
CAUSES = {int(cause): cause.name.lower() for cause in Cause}
_BUS_DEVIATIONS = ("vm_sd_pu", "va_sd_deg", "p_sd_mw", "q_sd_mvar")
_FLOW_DEVIATIONS = ("p_from_sd_mw", "q_from_sd_mvar", "p_to_sd_mw", "q_to_sd_mvar")


def _with_deviations(rows: list[Row], keys: tuple[str, ...], sd: Floats | None) -> list[Row]:
    if sd is not None:
        for row, values in zip(rows, sd.reshape(-1, len(keys)).tolist(), strict=True):
            row.update(zip(keys, values, strict=True))
    return rows


def _some(table: T, rows: Ints) -> T:
    """These rows of a dataclass of columns."""
    columns: Row = {
        key: [column[row] for row in rows] if isinstance(column, list) else column[rows]
        for key, column in vars(table).items()
        if column is not None and not is_dataclass(column)
    }
    return replace(table, **columns)


def bus_rows(buses: BusState, rows: Ints | None = None) -> list[Row]:
    if rows is None:
        return _bus_rows(buses)
    return _bus_rows(replace(_some(buses, rows), labels=_some(buses.labels, rows)))


def _bus_rows(buses: BusState) -> list[Row]:
    labels = buses.labels
    columns = (labels.id, buses.vm_pu, buses.va_deg, buses.p_mw, buses.q_mvar, buses.island)
    rows = [
        {
            "id": number,
            "name": name,
            "vm_pu": vm,
            "va_deg": va,
            "p_mw": p,
            "q_mvar": q,
            "island": island or None,
            "quality": _QUALITIES[quality],
        }
        for name, quality, number, vm, va, p, q, island in zip(
            labels.name, buses.quality.tolist(), *(c.tolist() for c in columns), strict=True
        )
    ]
    optional = (
        ("vm_kv", labels.base_kv > 0, buses.vm_pu * labels.base_kv),
        ("area", labels.area != 0, labels.area),
        ("parent", labels.parent >= 0, labels.parent),
    )
    for key, given, values in optional:
        for row, value in zip(np.flatnonzero(given).tolist(), values[given].tolist(), strict=True):
            rows[row][key] = value
    return _with_deviations(rows, _BUS_DEVIATIONS, buses.sd)


def branch_rows(branches: BranchState, names: list[str], rows: Ints | None = None) -> list[Row]:
    ids: Sequence[int] = range(1, len(names) + 1)
    if rows is not None:
        branches, names, ids = _some(branches, rows), [names[k] for k in rows], (rows + 1).tolist()
    columns = (*branches.closed.T.tolist(), *branches.p_mw.T.tolist(), *branches.q_mvar.T.tolist())
    table = [
        {
            "id": number,
            "name": name,
            "from_closed": from_closed,
            "to_closed": to_closed,
            "p_from_mw": p_from,
            "q_from_mvar": q_from,
            "p_to_mw": p_to,
            "q_to_mvar": q_to,
        }
        for number, name, from_closed, to_closed, p_from, p_to, q_from, q_to in zip(
            ids, names, *columns, strict=True
        )
    ]
    return _with_deviations(table, _FLOW_DEVIATIONS, branches.sd)


def equipment_rows(estimate: Estimate, network: Network) -> tuple[list[Row], list[Row]]:
    """The generators, and the loads."""
    state, ids = estimate.equipment(), estimate.buses.labels.id

    def rows(names: list[str], node: Ints, power: Complexes) -> list[Row]:
        columns = (ids[state.node_bus[node]], state.node_attached[node], power.real, power.imag)
        return [
            {"name": name, "bus": bus if attached else None, "p_mw": p, "q_mvar": q}
            for name, bus, attached, p, q in zip(names, *(c.tolist() for c in columns), strict=True)
        ]

    generators, loads = network.generators, network.loads
    return (
        rows(generators.name, generators.node, state.generator_power),
        rows(loads.name, loads.node, state.load_power),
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
