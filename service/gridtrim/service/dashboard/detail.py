"""Everything that a result says about one bus or one branch."""

import numpy as np

from gridtrim.engine.formats.elements import names_of
from gridtrim.engine.measurements.points import TAPS, Kind, Target
from gridtrim.engine.measurements.positions import PositionTables
from gridtrim.engine.problem.estimate import Verdict
from gridtrim.engine.runtime.arrays import Ints, Mask
from gridtrim.service.dashboard.network_map import file_ids
from gridtrim.service.results.frame_result import FrameResult
from gridtrim.service.results.rows import Row, branch_table, bus_table, point_rows
from gridtrim.service.results.tables import rows_in

_STATES = ("open", "closed")


def status_rows(result: FrameResult, points: Ints, switches: Ints) -> list[Row]:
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
            "element": table.element[k] + 1,
            "point": table.name[k],
            "reported": _STATES[bool(state.measured[k] > 0.5)] if is_valid else None,
        }
        rows.append(row | {"estimated": _STATES[bool(closed)], "forced": k in result.frame.forced})
    entered = dict(result.frame.entries.switches)
    reported = table.element[points[table.target[points] == Target.SWITCH]]
    for k in np.setdiff1d(switches, reported).tolist():
        row = {"element_type": "switch", "name": model.network.switches.name[k], "element": k + 1}
        row |= {"point": None, "reported": _STATES[entered[k]] if k in entered else None}
        estimated = _STATES[bool(estimate.equipment().switch_closed[k])]
        rows.append(row | {"estimated": estimated, "forced": k in entered})
    # A wrong status that is not corrected, as a forced one is not, is still shown as wrong.
    shown = {
        (e.element_type, e.element): e.estimated for e in estimate.topology_errors if not e.applied
    }
    unsure = [e for e in estimate.topology_errors if not e.certain]
    suspected = {each for e in unsure for each in ((e.element_type, e.element), *e.alternatives)}
    for row in rows:
        row["suspected"] = (row["element_type"], row["element"]) in suspected
        if found := shown.get((row["element_type"], row["element"])):
            row["estimated"] = _STATES[found == "closed"]
    return sorted(rows, key=lambda row: row["reported"] in (None, row["estimated"]))


def _detail(result: FrameResult, buses: Ints, branches: Ints, points: Mask) -> Row:
    model, estimate, network = result.model, result.estimate, result.model.network
    ends = network.buses.id[network.nodes.bus[network.branches.nodes[branches]]].tolist()
    rows = rows_in(branch_table(estimate.branches, network), branches)
    loading = estimate.branches.loading[branches].tolist()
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
        "statuses": status_rows(result, statuses, switches),
    }


def branch_detail(result: FrameResult, row: int) -> Row:
    network, points = result.model.network, result.model.points
    own = (points.target == Target.BRANCH) & (points.element == row)
    ends = network.buses.id[network.nodes.bus[network.branches.nodes[row]]]
    statuses = np.flatnonzero(own & (points.kind == Kind.STATUS))
    return _detail(result, ends, np.array([row]), own) | {
        "name": network.branches.name[row],
        "substation": None,
        "statuses": status_rows(result, statuses, statuses[:0]),
        "tap": _tap(result, row, own),
    }


def _tap(result: FrameResult, row: int, own: Mask) -> Row | None:
    network, points = result.model.network, result.model.points
    if (changer := PositionTables(network).tap_changer(row, Kind.TAP_POSITION)) is None:
        return None
    used = result.estimate.equipment().branches
    apart = abs(changer.ratio - used.ratio[row]) + abs(changer.shift_rad - used.shift_rad[row])
    readers = np.flatnonzero(own & np.isin(points.kind, TAPS))
    return {
        "position": changer.first_position + int(apart.argmin()),
        "first": changer.first_position,
        "last": changer.first_position + len(changer.ratio) - 1,
        "point": points.name[readers[0]] if len(readers) else None,
    }
