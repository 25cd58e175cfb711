"""The tracking state as bytes: a NumPy archive of plain arrays, with a version."""

import hashlib
import io
import json
import zlib
from dataclasses import astuple, fields
from typing import Any
from zipfile import BadZipFile

import numpy as np

from gridtrim.engine.estimate import Notice, PointState
from gridtrim.engine.lts.history import History
from gridtrim.engine.metering.frame import Frame
from gridtrim.engine.parameters.memory import restored_memory, saved_memory
from gridtrim.engine.scene import Model, Overruled, set_scene
from gridtrim.engine.solvers.cholesky import Factor
from gridtrim.engine.solvers.problem import Linear, Problem, linearise
from gridtrim.engine.tracking import Past, Tracking
from gridtrim.schemas.errors import InputError

VERSION = 1
_DAMAGE = (ValueError, KeyError, OSError, EOFError, TypeError, RuntimeError, BadZipFile, zlib.error)
_POINT_FIELDS = [field.name for field in fields(PointState)]


def _fingerprint(model: Model) -> str:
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


def _linear_arrays(linear: Linear) -> dict[str, Any]:
    """An updated factor differs from a fresh one in its last digits, so it is saved too."""
    arrays = {"state": linear.state, "weight": linear.weight, "order": linear.structure.order}
    updated = {"variance": linear.variance, "updates": linear.updates} | linear.factor._asdict()
    return {f"linear_{name}": array for name, array in (arrays | updated).items()}


def _restored_linear(problem: Problem, arrays: dict[str, Any]) -> Linear:
    linear = linearise(problem, arrays["linear_state"], arrays["linear_weight"])
    factor = Factor(arrays["linear_lower"], arrays["linear_pivot"])
    fits = [saved.shape for saved in factor] == [part.shape for part in linear.factor]
    # Another release or platform may order the buses in another way.
    if not (fits and np.array_equal(arrays["linear_order"], linear.structure.order)):
        return linear
    return linear.updated(
        linear.weight, factor, arrays["linear_variance"], int(arrays["linear_updates"])
    )


def save_tracking(model: Model, tracking: Tracking) -> bytes:
    header: dict[str, Any] = {"version": VERSION, "model": _fingerprint(model)}
    arrays: dict[str, Any] = {}
    if (past := tracking.past) is not None:
        frame = past.scene.frame
        warnings = [astuple(notice) for notice in past.warnings]
        header |= {
            "time": frame.time,
            "scale": past.scale,
            "frames": past.frames,
            "warnings": warnings,
            "watched": past.watched,
        }
        arrays = {"values": frame.values, "quality": frame.quality, "sampled": frame.sampled}
        arrays |= {"forced": frame.forced}
        arrays |= {"closed": past.scene.sight.topology.closed, "state": past.state}
        arrays |= _linear_arrays(past.linear)
        arrays |= {f"history_{name}": column for name, column in past.history._asdict().items()}
        arrays |= {f"points_{name}": getattr(past.points, name) for name in _POINT_FIELDS}
        arrays |= {} if past.last_known is None else {"last_known": past.last_known}
        arrays |= {} if past.scene.last is None else {"guessed_from": past.scene.last}
        findings, tables = saved_memory(model.parameters, past.parameters)
        header, arrays = header | findings, arrays | tables
    out = io.BytesIO()
    np.savez_compressed(out, header=np.frombuffer(json.dumps(header).encode(), np.uint8), **arrays)
    return out.getvalue()


def restore_tracking(model: Model, saved: bytes) -> Tracking:
    try:
        with np.load(io.BytesIO(saved), allow_pickle=False) as archive:
            arrays = dict(archive)
        return _restored(model, json.loads(arrays["header"].tobytes()), arrays)
    except _DAMAGE as error:
        raise InputError("this is no saved tracking state, or it is damaged") from error


def _restored(model: Model, header: dict[str, Any], arrays: dict[str, Any]) -> Tracking:
    if header["version"] > VERSION:
        raise InputError(
            f"the saved state has version {header['version']}: upgrade gridtrim to read it"
        )
    if header["model"] != _fingerprint(model):
        raise InputError("the saved state is of another network, other points or another --pseudo")
    if "time" not in header:
        return Tracking()
    forced = arrays.get("forced", np.zeros(0, np.int64))
    frame = Frame(header["time"], arrays["values"], arrays["quality"], arrays["sampled"], forced)
    statuses = Overruled(np.arange(len(arrays["closed"])), arrays["closed"])
    memory = restored_memory(model.parameters, header, arrays)
    scene = set_scene(model, frame, None, arrays.get("guessed_from"), statuses, memory.used)
    if len(arrays["linear_weight"]) != len(scene.problem.weight):
        raise InputError("the saved state is of other --external-areas or --limits")
    past = Past(
        scene=scene,
        state=arrays["state"],
        quantities=scene.problem.measure(arrays["state"]),
        linear=_restored_linear(scene.problem, arrays),
        history=History(*(arrays[f"history_{name}"] for name in History._fields)),
        scale=header["scale"],
        frames=header["frames"],
        points=PointState(*(arrays[f"points_{name}"] for name in _POINT_FIELDS)),
        warnings=tuple(
            Notice(code, text, tuple(ids), since) for code, text, ids, since in header["warnings"]
        ),
        last_known=arrays.get("last_known"),
        watched=tuple(map(tuple, header["watched"])),
        parameters=memory,
    )
    return Tracking(scene, past)
