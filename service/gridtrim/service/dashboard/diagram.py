"""A substation's one-line diagram, with its statuses and readings as reported and as estimated."""

from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from gridtrim.engine.measurements.points import Kind, Target
from gridtrim.engine.network.model import Network
from gridtrim.engine.problem.estimate import BusQuality
from gridtrim.engine.runtime.arrays import Ints, Mask
from gridtrim.service.dashboard.detail import status_rows
from gridtrim.service.dashboard.diagram_layout import lay_out_level
from gridtrim.service.results.frame_result import FrameResult
from gridtrim.service.results.rows import Row, point_rows


def diagram(result: FrameResult, bus: int) -> Row:
    """Of the substation of this row of the network's buses, the highest voltage first."""
    network = result.model.network
    buses, ends = network.buses, network.nodes.bus[network.switches.nodes]
    joins = sp.coo_array((np.ones(len(ends)), tuple(ends.T)), shape=(len(buses.id),) * 2)
    level = connected_components(joins, directed=False)[1]
    name = buses.substation[bus] if buses.substation else ""
    own = np.flatnonzero(np.array(buses.substation) == name) if name else np.array([bus])
    own = own[np.argsort(-np.nan_to_num(buses.base_kv[own]), kind="stable")]
    levels = dict.fromkeys(level[own[~network.is_star_point[own] | (own == bus)]].tolist())
    drawn = [_Level(result, level[network.nodes.bus] == each).drawn() for each in levels]
    return {"name": name or buses.name[bus], "levels": drawn}


def _through_links(network: Network) -> tuple[Ints, dict[int, int]]:
    """Each switch's nodes, and the link that carries its flow if it is metered."""
    beyond, links = np.arange(len(network.nodes.bus)), dict[int, int]()
    for link in network.branches.switch_links:
        inner, outer = network.branches.nodes[link]
        beyond[inner], links[int(inner)] = outer, link
    ends = network.switches.nodes
    metered = np.flatnonzero(np.isin(ends[:, 1], list(links))).tolist()
    return beyond[ends], {switch: links[int(ends[switch, 1])] for switch in metered}


class _Level:
    """The nodes of one voltage level, and the points that are metered there."""

    def __init__(self, result: FrameResult, nodes: Mask) -> None:
        self._result, self._network, self._nodes = result, result.model.network, nodes
        points, terminals = result.model.points, nodes[self._network.branches.nodes]
        is_here = nodes[result.model.point_nodes]
        of_branch = np.flatnonzero((points.target == Target.BRANCH) & (points.end < 0))
        is_here[of_branch] = terminals[points.element[of_branch]].any(axis=1)
        self._points = np.flatnonzero(is_here)

    def drawn(self) -> Row:
        network, estimate = self._network, self._result.estimate
        ends, links = _through_links(network)
        switches = {
            k: (int(ends[k, 0]), int(ends[k, 1]))
            for k in np.flatnonzero(self._nodes[ends[:, 0]]).tolist()
        }
        inner = network.branches.nodes[list(network.branches.switch_links), 0]
        nodes, feeders = (
            np.setdiff1d(np.flatnonzero(self._nodes), inner).tolist(),
            list(self._feeders()),
        )
        layout = lay_out_level(nodes, switches, {k: node for k, (node, _) in enumerate(feeders)})
        buses, node_bus = estimate.buses, estimate.equipment().node_bus

        def node(row: int) -> Row:
            at, columns = node_bus[row], layout.columns[row]
            is_attached = estimate.equipment().node_attached[row]
            return {
                "name": network.nodes.name[row],
                "row": layout.rows[row],
                "first_column": min(columns),
                "last_column": max(columns),
                "is_busbar": row in layout.busbars,
                "bus": buses.labels.id[at] if is_attached else None,
                "vm_pu": buses.vm_pu[at] if is_attached else None,
                "quality": BusQuality(buses.quality[at]).name.lower() if is_attached else None,
            }

        def switch(row: int) -> Row:
            return {
                "column": layout.switch_columns[row],
                "rows": sorted(layout.rows[end] for end in switches[row]),
                "is_breaker": network.switches.is_breaker[row],
                "status": self._status(self._on(Target.SWITCH, row), row),
                "meters": self._meters(self._on(Target.BRANCH, links.get(row, -1))),
            }

        first = network.nodes.bus[nodes[0]]
        is_on_node = np.isin(
            self._result.model.points.target[self._points], (Target.BUS, Target.NODE)
        )
        return {
            "bus": network.buses.id[first],
            "name": network.buses.name[first],
            "base_kv": network.buses.base_kv[first],
            "nodes": list(map(node, nodes)),
            "switches": list(map(switch, switches)),
            "feeders": [
                row | {"row": layout.rows[at], "column": layout.feeder_columns[k]}
                for k, (at, row) in enumerate(feeders)
            ],
            "meters": self._meters(self._points[is_on_node]),
        }

    def _feeders(self) -> Iterator[tuple[int, Row]]:
        """Each one's node and row. Its power is positive away from the station."""
        network, estimate = self._network, self._result.estimate
        branches, state, flows = network.branches, estimate.equipment(), estimate.branches
        is_transformer = network.is_transformer
        for row, end in np.argwhere(self._nodes[branches.nodes]).tolist():
            if row not in branches.switch_links:
                power = complex(flows.p_mw[row, end], flows.q_mvar[row, end])
                kind = "transformer" if is_transformer[row] else "line"
                found = self._feeder(
                    kind, branches.name[row], power, self._on(Target.BRANCH, row, end)
                )
                far = network.buses.id[network.nodes.bus[branches.nodes[row, 1 - end]]]
                more = {"branch": row + 1, "far_bus": far, "loading": flows.loading[row]}
                yield int(branches.nodes[row, end]), found | more
        volts = estimate.buses.vm_pu[state.node_bus[network.shunts.node]]
        drawn = network.base_mva * volts**2 * state.shunt_admittance.conj()
        tables = (
            (
                Target.GENERATOR,
                network.generators.name,
                network.generators.node,
                -state.generator_power,
            ),
            (Target.LOAD, network.loads.name, network.loads.node, state.load_power),
            (Target.SHUNT, network.shunts.name, network.shunts.node, drawn),
        )
        for target, names, nodes, powers in tables:
            for row in np.flatnonzero(self._nodes[nodes]).tolist():
                found = self._feeder(
                    target.name.lower(), names[row], powers[row], self._on(target, row)
                )
                yield int(nodes[row]), found

    def _feeder(self, kind: str, name: str, power: complex, points: Ints) -> Row:
        flows = {"p_mw": float(power.real), "q_mvar": float(power.imag)}
        return {
            "kind": kind,
            "name": name,
            **flows,
            "status": self._status(points),
            "meters": self._meters(points),
        }

    def _on(self, target: Target, element: int, end: int | None = None) -> Ints:
        points, at = self._result.model.points, self._points
        is_own = (points.target[at] == target) & (points.element[at] == element)
        return np.asarray(at[is_own if end is None else is_own & (points.end[at] != 1 - end)])

    def _status(self, points: Ints, *switch: int) -> Row | None:
        statuses = points[self._result.model.points.kind[points] == Kind.STATUS]
        return next(iter(status_rows(self._result, statuses, np.array(switch, np.int64))), None)

    def _meters(self, points: Ints) -> list[Row]:
        result = self._result
        analogs = points[result.model.points.analog[points]]
        return point_rows(result.model, result.frame, result.estimate, analogs)
