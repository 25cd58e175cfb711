"""The JSON of each view in `schemas.views`, without its heading."""

from collections.abc import Callable
from pathlib import PurePath

import numpy as np

from gridtrim.engine.formats.export.files import export_case
from gridtrim.engine.problem.estimate import BusQuality, Witness
from gridtrim.engine.runtime.arrays import grouped
from gridtrim.service.results.frame_result import FrameResult, ServedResult, per_result
from gridtrim.service.results.json_text import dumps, merge_objects, with_state
from gridtrim.service.results.rows import Row, limit_counts, point_rows


def _findings(result: ServedResult, *keys: str) -> Row:
    return {key: result.findings()[key] for key in keys}


@per_result
def state(result: ServedResult) -> bytes:
    return with_state(b"{}", result.pieces())


@per_result
def outliers(result: ServedResult) -> bytes:
    return dumps(_findings(result, "outliers", "questionable", "untested"))


@per_result
def warnings(result: ServedResult) -> bytes:
    return dumps(_findings(result, "warnings"))


@per_result
def violations(result: FrameResult) -> bytes:
    return dumps(_findings(result, "violations") | limit_counts(result.model.network))


def rejection(result: FrameResult, point: int) -> Row | None:
    model, estimate = result.model, result.estimate
    if (found := result.cached((rejection, point), lambda: estimate.rejection(point))) is None:
        return None

    def named(witnesses: list[Witness]) -> list[Row]:
        names = model.points.name
        return [each._asdict() | {"points": [names[k] for k in each.points]} for each in witnesses]

    (meter,) = point_rows(model, result.frame, estimate, np.array([point]))
    lists = {"witnesses": named(found.witnesses), "instead": named(found.instead)}
    return {"meter": meter} | found._asdict() | lists


@per_result
def subsystems(result: FrameResult) -> bytes:
    estimate = result.estimate
    audit = estimate.audit().model_dump_json().encode()
    return merge_objects(dumps({"subsystems": estimate.subsystems()}), audit)


@per_result
def topology(result: FrameResult) -> bytes:
    buses, closed = result.estimate.buses, result.estimate.branches.closed
    ids, names = buses.labels.id, result.model.network.branches.name
    starts, members = grouped(buses.island, int(buses.island.max()) + 1)
    islands = enumerate(np.split(ids[members], starts[1:-1]))
    opened = np.flatnonzero(~closed.all(axis=1))
    switches = result.model.network.switches.name
    open_switches = np.flatnonzero(~result.estimate.equipment().switch_closed).tolist()
    view = {
        "islands": [{"id": k, "buses": its.tolist()} for k, its in islands if k and len(its)],
        "dead_buses": ids[buses.quality == BusQuality.DEAD],
        "unobservable_buses": ids[buses.quality == BusQuality.UNOBSERVABLE],
        "open_branches": [
            {"id": row + 1, "name": names[row], "from_closed": ends[0], "to_closed": ends[1]}
            for row, ends in zip(opened.tolist(), closed[opened].tolist(), strict=True)
        ],
        "open_switches": [{"id": row + 1, "name": switches[row]} for row in open_switches],
    }
    return dumps(view | _findings(result, "assumed_statuses", "topology_errors"))


def exported(file: str) -> Callable[[FrameResult], bytes]:
    """Unlike the others, this part is a solved case, in the format of the file's extension."""

    @per_result
    def case(result: FrameResult) -> bytes:
        return export_case(result.model.network, result.estimate, PurePath(file))

    return case
