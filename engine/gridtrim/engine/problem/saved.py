"""The tracking state as bytes: a NumPy archive of plain arrays, with a version."""

import hashlib
import io
import json
import zlib
from dataclasses import astuple, fields, replace
from typing import Any
from zipfile import BadZipFile

import numpy as np

from gridtrim.engine.linalg.cholesky import Factor
from gridtrim.engine.linalg.variance import Variances
from gridtrim.engine.measurements.frame import Frame, ManualEntries
from gridtrim.engine.problem.ageing import Ageing
from gridtrim.engine.problem.estimate import NO_VIOLATIONS, Notice, PointState, Violations
from gridtrim.engine.problem.history import History
from gridtrim.engine.problem.least_squares import FactoredJacobian, Problem, linearise
from gridtrim.engine.problem.model import GridModel
from gridtrim.engine.problem.parameter_estimates import restored_estimates, saved_estimates
from gridtrim.engine.problem.polling import Habits
from gridtrim.engine.problem.prepared import OverruledStatuses, prepare_frame
from gridtrim.engine.problem.tracking import TrackingState
from gridtrim.schemas.errors import InputError

VERSION = 1
_DAMAGE = (ValueError, KeyError, OSError, EOFError, TypeError, RuntimeError, BadZipFile, zlib.error)
_POINT_FIELDS = [field.name for field in fields(PointState)]


def _fingerprint(model: GridModel) -> str:
    """Of all that the saved arrays are laid out by."""
    network, points = model.network, model.points
    shape = network.buses.id, network.nodes.bus, network.branches.nodes, network.switches.nodes
    places = points.kind, points.target, points.element, points.end, points.pseudo
    digest = hashlib.sha256(json.dumps([points.name, model.settings.pseudo]).encode())
    for array in shape + places:
        digest.update(array.astype("<i8").tobytes())
    if points.others:
        digest.update(json.dumps(points.others).encode())
    return digest.hexdigest()


def _linear_arrays(factored: FactoredJacobian) -> dict[str, Any]:
    """An updated factor differs from a fresh one in its last digits, so it is saved too."""
    arrays = {"state": factored.state, "weight": factored.weight, "order": factored.structure.order}
    if factored.allowance:
        arrays["errors_at"] = factored.allowance.state
    updated = {
        "variance": factored.variances.of_rows,
        "voltage_variance": factored.variances.of_voltages,
        "updates": factored.updates,
    } | factored.factor._asdict()
    return {f"linear_{name}": array for name, array in (arrays | updated).items()}


def _restored_linear(problem: Problem, arrays: dict[str, Any]) -> FactoredJacobian:
    factored = linearise(
        problem, arrays["linear_state"], arrays["linear_weight"], arrays.get("linear_errors_at")
    )
    factor = Factor(arrays["linear_lower"], arrays["linear_pivot"])
    fits = [saved.shape for saved in factor] == [part.shape for part in factored.factor]
    # Another release or platform may order the buses in another way.
    if not (fits and np.array_equal(arrays["linear_order"], factored.structure.order)):
        return factored
    of_voltages = arrays.get("linear_voltage_variance", factored.variances.of_voltages)
    variances = Variances(arrays["linear_variance"], of_voltages)
    return factored.updated(factored.weight, factor, variances, int(arrays["linear_updates"]))


def _notices(saved: list[list[Any]]) -> tuple[Notice, ...]:
    fields: Any = ((tuple(x) if isinstance(x, list) else x for x in parts) for parts in saved)
    return tuple(Notice(*each) for each in fields)


def save_tracking(model: GridModel, previous: TrackingState | None) -> bytes:
    header: dict[str, Any] = {"version": VERSION, "model": _fingerprint(model)}
    arrays: dict[str, Any] = {}
    if previous is not None:
        frame = previous.prepared.frame
        warnings = [astuple(notice) for notice in previous.warnings]
        header |= {
            "time": frame.time,
            "scale": previous.scale,
            "spread": previous.prepared.problem.spread,
            "warnings": warnings,
            "unproven": [astuple(notice) for notice in previous.unproven],
            "was_cut": previous.was_cut,
            "watched": previous.watched,
            "alternatives": previous.alternatives,
            "refuted": previous.refuted,
            "entries": frame.entries,
        }
        arrays = {"values": frame.values, "quality": frame.quality, "sampled": frame.sampled}
        arrays |= {
            "forced": frame.forced,
            "unwatched": frame.unwatched,
            "anchor": previous.anchor,
            "last_good": previous.last_good,
        }
        arrays |= {} if frame.polled is None else {"polled": frame.polled}
        if ageing := previous.prepared.ageing:
            arrays |= {f"ageing_{name}": column for name, column in ageing._asdict().items()}
        arrays |= {"closed": previous.prepared.topology.closed, "state": previous.state}
        if habits := previous.habits:
            arrays |= {f"habits_{name}": column for name, column in habits._asdict().items()}
        arrays |= {f"violations_{k}": column for k, column in previous.violations._asdict().items()}
        arrays |= _linear_arrays(previous.factored)
        arrays |= {f"history_{name}": column for name, column in previous.history._asdict().items()}
        arrays |= {f"points_{name}": getattr(previous.points, name) for name in _POINT_FIELDS}
        arrays |= {} if previous.last_known is None else {"last_known": previous.last_known}
        arrays |= {} if previous.prepared.last is None else {"guessed_from": previous.prepared.last}
        findings, tables = saved_estimates(model.parameters, previous.parameters)
        header, arrays = header | findings, arrays | tables
    out = io.BytesIO()
    np.savez_compressed(out, header=np.frombuffer(json.dumps(header).encode(), np.uint8), **arrays)
    return out.getvalue()


def restore_tracking(model: GridModel, saved: bytes) -> TrackingState | None:
    try:
        with np.load(io.BytesIO(saved), allow_pickle=False) as archive:
            arrays = dict(archive)
        return _restored(model, json.loads(arrays["header"].tobytes()), arrays)
    except _DAMAGE as error:
        raise InputError("this is no saved tracking state, or it is damaged") from error


def _restored(
    model: GridModel, header: dict[str, Any], arrays: dict[str, Any]
) -> TrackingState | None:
    if header["version"] > VERSION:
        raise InputError(
            f"the saved state has version {header['version']}: upgrade gridtrim to read it"
        )
    if header["model"] != _fingerprint(model):
        raise InputError("the saved state is of another network, other points or another --pseudo")
    if "time" not in header:
        return None
    forced = arrays.get("forced", np.zeros(0, np.int64))
    frame = Frame(header["time"], arrays["values"], arrays["quality"], arrays["sampled"], forced)
    unwatched = arrays.get("unwatched", frame.unwatched)
    frame, ageing = replace(frame, polled=arrays.get("polled"), unwatched=unwatched), None
    frame = replace(frame, entries=ManualEntries.of(*header.get("entries", ())))
    if "ageing_variance" in arrays:
        ageing = Ageing(*(arrays[f"ageing_{name}"] for name in Ageing._fields))
    arrays.setdefault("points_found_by", np.zeros_like(arrays["points_cause"]))
    habits = None
    if "habits_heard" in arrays:
        habits = Habits(*(arrays[f"habits_{name}"] for name in Habits._fields))
    statuses = OverruledStatuses(np.arange(len(arrays["closed"])), arrays["closed"])
    estimates = restored_estimates(model.parameters, header, arrays)
    prepared = prepare_frame(
        model,
        frame,
        None,
        arrays.get("guessed_from"),
        statuses,
        estimates.used,
        header.get("spread", 0.0),
        ageing,
    )
    if len(arrays["linear_weight"]) != len(prepared.problem.weight):
        raise InputError("the saved state is of other --external-areas or --limits")
    return TrackingState(
        prepared=prepared,
        state=arrays["state"],
        quantities=prepared.problem.measure(arrays["state"]),
        factored=_restored_linear(prepared.problem, arrays),
        history=History(*(arrays[f"history_{name}"] for name in History._fields)),
        scale=header["scale"],
        points=PointState(*(arrays[f"points_{name}"] for name in _POINT_FIELDS)),
        warnings=_notices(header["warnings"]),
        unproven=_notices(header.get("unproven", [])),
        last_known=arrays.get("last_known"),
        watched=tuple(map(tuple, header["watched"])),
        alternatives=tuple(map(tuple, header.get("alternatives", ()))),
        refuted=tuple(map(tuple, header.get("refuted", ()))),
        habits=habits,
        was_cut=header.get("was_cut", False),
        parameters=estimates,
        last_good=arrays.get("last_good", np.full(len(model.split_points), np.nan)),
        anchor=arrays.get("anchor", arrays["points_estimated"]),
        violations=Violations._make(
            arrays.get(f"violations_{name}", none) for name, none in NO_VIOLATIONS._asdict().items()
        ),
    )
