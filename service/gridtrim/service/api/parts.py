"""The members of each view in `schemas.views`, less its heading, as one JSON object."""

import numpy as np

from gridtrim.engine.formats.export.matpower import export_case
from gridtrim.engine.problem.estimate import BusQuality
from gridtrim.engine.runtime.arrays import grouped
from gridtrim.service.publication import Publication, Served, dumps, joined, once, with_state
from gridtrim.service.rows import Row


def _findings(publication: Served, *keys: str) -> Row:
    return {key: publication.findings()[key] for key in keys}


@once
def state(publication: Served) -> bytes:
    return with_state(b"{}", publication.pieces())


@once
def outliers(publication: Served) -> bytes:
    return dumps(_findings(publication, "outliers", "questionable", "untested"))


@once
def warnings(publication: Served) -> bytes:
    return dumps(_findings(publication, "warnings"))


@once
def subsystems(publication: Publication) -> bytes:
    estimate = publication.estimate
    audit = estimate.audit().model_dump_json().encode()
    return joined(dumps({"subsystems": estimate.subsystems()}), audit)


@once
def topology(publication: Publication) -> bytes:
    buses, closed = publication.estimate.buses, publication.estimate.branches.closed
    ids, names = buses.labels.id, publication.model.network.branches.name
    starts, members = grouped(buses.island, int(buses.island.max()) + 1)
    islands = enumerate(np.split(ids[members], starts[1:-1]))
    opened = np.flatnonzero(~closed.all(axis=1))
    switches = publication.model.network.switches.name
    open_switches = np.flatnonzero(~publication.estimate.equipment().switch_closed).tolist()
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
    return dumps(view | _findings(publication, "assumed_statuses", "topology_errors"))


@once
def case(publication: Publication) -> bytes:
    """Unlike the others, this is the text of a MATPOWER case."""
    return export_case(publication.model.network, publication.estimate, "export").encode()
