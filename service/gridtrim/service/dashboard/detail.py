"""Everything that a result says about one bus or one branch."""

import numpy as np

from gridtrim.engine.formats.elements import names_of
from gridtrim.engine.measurements.points import Kind, Target
from gridtrim.engine.problem.estimate import Verdict
from gridtrim.engine.runtime.arrays import Ints, Mask
from gridtrim.service.dashboard.network_map import file_ids, loading_percent
from gridtrim.service.results.frame_result import FrameResult
from gridtrim.service.results.rows import Row, branch_table, bus_table, point_rows
from gridtrim.service.results.tables import rows_in

_STATES = ("open", "closed")


def _statuses(result: FrameResult, points: Ints, switches: Ints) -> list[Row]:
    """A row for each status point, and for each switch without one. Disagreements come first."""
    model, estimate, table = result.model, result.estimate, result.model.points
    state, rows = estimate.points, list[Row]()
    for k in points.tolist():
        target, is_valid = Target(table.target[k]), state.verdict[k] != Verdict.ASSUMED
        closed = state.estimated[k] > 0.5
        if target == Target.BRANCH and table.end[k] < 0:
            closed = estimate.branches.closed[table.element[k]].all()
        row = {
            "element_type": target.name.lower(),
            "name": names_of(model.network, target)[table.element[k]],
            "point": table.name[k],
            "reported": _STATES[bool(state.measured[k] > 0.5)] if is_valid else None,
        }
        rows.append(row | {"estimated": _STATES[bool(closed)], "forced": k in result.frame.forced})
    unreported = {"element_type": "switch", "point": None, "reported": None, "forced": False}
    reported = table.element[points[table.target[points] == Target.SWITCH]]
    for k in np.setdiff1d(switches, reported).tolist():
        estimated = _STATES[bool(estimate.equipment().switch_closed[k])]
        rows.append(unreported | {"name": model.network.switches.name[k], "estimated": estimated})
    return sorted(rows, key=lambda row: row["reported"] in (None, row["estimated"]))


def _detail(result: FrameResult, buses: Ints, branches: Ints, points: Mask) -> Row:
    model, estimate, network = result.model, result.estimate, result.model.network
    ends = network.buses.id[network.nodes.bus[network.branches.nodes[branches]]].tolist()
    rows = rows_in(branch_table(estimate.branches, network.branches.name), branches)
    loading = loading_percent(result)[branches].tolist()
    meters = np.flatnonzero(points & model.points.analog)
    return {
        "buses": rows_in(
            bus_table(estimate.buses), np.flatnonzero(np.isin(file_ids(result), buses))
        ),
        "branches": [
            row | {"from_bus": at[0], "to_bus": at[1], "loading": share}
            for row, at, share in zip(rows, ends, loading, strict=True)
        ],
        "meters": point_rows(model, result.frame, estimate, meters),
    }


def bus_detail(result: FrameResult, row: int) -> Row:
    model, network = result.model, result.model.network
    buses, points, bus_of = network.buses, model.points, network.nodes.bus
    substation = buses.substation[row] if buses.substation else ""
    own = np.arange(len(buses.id)) == row
    station = np.array(buses.substation) == substation if substation else own
    branches = np.flatnonzero(own[bus_of[network.branches.nodes]].any(axis=1))
    at_station = station[bus_of[model.point_nodes]]
    at_station |= (
        (points.target == Target.BRANCH) & np.isin(points.element, branches) & (points.end < 0)
    )
    statuses = np.flatnonzero(at_station & (points.kind == Kind.STATUS))
    switches = np.flatnonzero(station[bus_of[network.switches.nodes[:, 0]]])
    return _detail(result, buses.id[own], branches, model.point_buses == buses.id[row]) | {
        "name": buses.name[row],
        "substation": substation or None,
        "statuses": _statuses(result, statuses, switches),
    }


def branch_detail(result: FrameResult, row: int) -> Row:
    network, points = result.model.network, result.model.points
    own = (points.target == Target.BRANCH) & (points.element == row)
    ends = network.buses.id[network.nodes.bus[network.branches.nodes[row]]]
    statuses = np.flatnonzero(own & (points.kind == Kind.STATUS))
    return _detail(result, ends, np.array([row]), own) | {
        "name": network.branches.name[row],
        "substation": None,
        "statuses": _statuses(result, statuses, statuses[:0]),
    }
