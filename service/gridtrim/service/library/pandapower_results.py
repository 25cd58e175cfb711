"""Write an estimate into a pandapower network's `res_*_est` tables, with its units and signs."""

from collections.abc import Sequence
from importlib import import_module
from typing import Any, NamedTuple

import numpy as np

from gridtrim.engine.formats.imports.pandapower.measurements import SIDES, MeasuredPoint
from gridtrim.engine.formats.imports.pandapower.network import (
    SWITCHED,
    ImportedElement,
    PandapowerImport,
)
from gridtrim.engine.measurements.points import Target
from gridtrim.engine.runtime.arrays import Complexes, Floats
from gridtrim.service.results.frame_result import FrameResult
from gridtrim.service.results.rows import point_rows

Columns = dict[str, Any]
_FLOWS = ("p_from_mw", "q_from_mvar", "p_to_mw", "q_to_mvar")


class _Terminals(NamedTuple):
    """The estimate at one side of each element of a table."""

    power: Complexes  # into the element, in MVA
    vm_pu: Floats
    va_degree: Floats
    i_ka: Floats


def fill_results(
    net: Any, imported: PandapowerImport, measured: list[MeasuredPoint], result: FrameResult
) -> None:
    pandas, maker = import_module("pandas"), _ResultTables(net, imported, result)
    tables = {"bus": maker.buses(), "shunt": maker.shunts(), "line": maker.lines()}
    tables |= {name: maker.transformers(name) for name in ("trafo", "trafo3w")}
    tables |= {"impedance": maker.impedances()}
    tables |= {"switch": maker.switches(tables)}
    for name, columns in tables.items():
        net[f"res_{name}_est"] = pandas.DataFrame(columns, net[name].index.copy(), dtype=float)
    verdicts = pandas.DataFrame.from_dict(_verdicts(measured, result), "index")
    verdicts = verdicts.reindex(net.measurement.index)
    net["res_measurement_est"] = verdicts.fillna({"verdict": "unused"})


def _verdicts(measured: list[MeasuredPoint], result: FrameResult) -> dict[int, Columns]:
    own = {point.measurement: point for point in measured if point.measurement is not None}
    rows = np.array([result.model.point_rows[point.point] for point in own.values()])
    found = point_rows(result.model, result.frame, result.estimate, rows)
    return {
        index: {"point": point.point}
        | {key: point.sign * row[key] for key in ("estimated", "residual")}
        | {key: row[key] for key in ("score", "verdict", "cause")}
        for (index, point), row in zip(own.items(), found, strict=True)
    }


class _ResultTables:
    """A net, where its elements are in our network, and the estimate at each node."""

    def __init__(self, net: Any, imported: PandapowerImport, result: FrameResult) -> None:
        self._net, self._imported, self._estimate = net, imported, result.estimate
        self._network, self._equipment = result.model.network, result.estimate.equipment()
        buses, at = result.estimate.buses, self._equipment.node_bus
        attached = np.where(self._equipment.node_attached, 1.0, np.nan)
        self._vm, self._va = buses.vm_pu[at] * attached, buses.va_deg[at] * attached
        self._add_open_ends()
        volts = np.nan_to_num(self._vm[self._network.shunts.node])
        self._shunt_power = self._equipment.shunt_admittance.conj() * volts**2
        self._shunt_power *= self._network.base_mva

    def _add_open_ends(self) -> None:
        """Behind an open switch, a branch that is live from its other end has a voltage."""
        branches, closed = self._equipment.branches, self._estimate.branches.closed
        rows = np.flatnonzero(branches.closed.all(axis=1) & (closed[:, 0] != closed[:, 1]))
        end = closed[rows, 0].astype(np.int64)  # the open one
        live, idle = branches.nodes[rows, 1 - end], branches.nodes[rows, end]
        tap = (branches.ratio * np.exp(1j * branches.shift_rad))[rows] ** (1 - 2 * end)
        factor = tap / (1 + branches.impedance[rows] * branches.charging[rows, end])
        self._vm[idle] = self._vm[live] * abs(factor)
        self._va[idle] = self._va[live] + np.angle(factor, deg=True)

    def buses(self) -> Columns:
        """Consumed, with the shunts. Of buses that switches join, one has all but those."""
        network, buses, index = self._network, self._estimate.buses, self._net.bus.index.tolist()
        nodes = np.array([self._imported.bus_nodes[bus] for bus in index], np.int64)
        at = self._equipment.node_bus[nodes]
        power = np.zeros(len(network.nodes.bus), complex)
        np.add.at(power, network.shunts.node, self._shunt_power)
        first = np.unique(at, return_index=True)[1]
        power[nodes[first]] -= (buses.p_mw + 1j * buses.q_mvar)[at[first]]
        power = np.where(np.isnan(self._vm), complex(np.nan, np.nan), power)[nodes]
        voltage = {"vm_pu": self._vm[nodes], "va_degree": self._va[nodes]}
        return voltage | {"p_mw": power.real, "q_mvar": power.imag}

    def shunts(self) -> Columns:
        rows = [legs[0].row for legs in self._elements("shunt")]
        power, nodes = self._shunt_power[rows], self._network.shunts.node[rows]
        return {"p_mw": power.real, "q_mvar": power.imag, "vm_pu": self._vm[nodes]}

    def impedances(self) -> Columns:
        sides = {"from": self._side("impedance", 0), "to": self._side("impedance", 1)}
        return _flows(sides)

    def lines(self) -> Columns:
        line, sides = self._net.line, self._sides("line")
        most = np.maximum(sides["from"].i_ka, sides["to"].i_ka)
        loading = _per_cent(most, line.max_i_ka * line.df * line.parallel)
        return _flows(sides) | {"i_ka": most} | _voltages(sides) | {"loading_percent": loading}

    def transformers(self, name: str) -> Columns:
        """The loading is by the power, as in pandapower's estimator."""
        table, sides = self._net[name], self._sides(name)
        if name == "trafo":
            ratings = [table.sn_mva * table.parallel * table.df] * 2
        else:
            ratings = [table[f"sn_{side}_mva"] for side in sides]
        loadings = [
            _per_cent(np.abs(at.power), r) for at, r in zip(sides.values(), ratings, strict=True)
        ]
        columns = _flows(sides) | _voltages(sides)
        if name == "trafo3w":
            stars = [legs[0].nodes[1] for legs in self._elements(name)]
            columns |= {"va_internal_degree": self._va[stars], "vm_internal_pu": self._vm[stars]}
        return columns | {"loading_percent": np.max(loadings, axis=0)}

    def switches(self, tables: dict[str, Columns]) -> Columns:
        """As in pandapower: a line's has its larger current, and a closed bus coupler has none."""
        switch, ends = self._net.switch, [self._side("switch", k) for k in (0, 1)]
        current = np.maximum(ends[0].i_ka, ends[1].i_ka)
        for code, name in SWITCHED.items():
            own = np.flatnonzero(switch.et == code)
            rows = self._net[name].index.get_indexer(switch.element.iloc[own])
            for side in SIDES[name]:
                here = self._net[name][f"{side}_bus"].to_numpy()[rows] == switch.bus.to_numpy()[own]
                current[own[here]] = tables[name]["i_ka" if name == "line" else f"i_{side}_ka"][
                    rows[here]
                ]
        current[~switch.closed.to_numpy(bool)] = 0.0
        flows = _flows({"from": ends[0], "to": ends[1]})
        loading = _per_cent(current, switch.get("in_ka", np.nan))
        return {"i_ka": current, "loading_percent": loading} | {key: flows[key] for key in _FLOWS}

    def _elements(self, name: str) -> list[Sequence[ImportedElement]]:
        return [self._imported.elements.get((name, k), ()) for k in self._net[name].index.tolist()]

    def _sides(self, name: str) -> dict[str, _Terminals]:
        return {side: self._side(name, k) for k, side in enumerate(SIDES[name])}

    def _side(self, name: str, side: int) -> _Terminals:
        """The flow is not known in an element that has no impedance."""
        elements, flows, end = self._elements(name), self._estimate.branches, min(side, 1)
        power = np.full(len(elements), complex(np.nan, np.nan))
        vm, va, kv = np.full((3, len(elements)), np.nan)
        for k, legs in enumerate(elements):
            if not legs:
                continue
            leg = legs[min(side, len(legs) - 1)]
            if leg.target == Target.BRANCH:
                power[k] = complex(flows.p_mw[leg.row, end], flows.q_mvar[leg.row, end])
            node = leg.nodes[end]
            vm[k], va[k] = self._vm[node], self._va[node]
            kv[k] = self._network.buses.base_kv[self._network.nodes.bus[node]]
        current = np.where(power == 0, 0.0, abs(power) / (np.sqrt(3) * vm * kv))
        return _Terminals(power, vm, va, current)


def _flows(sides: dict[str, _Terminals]) -> Columns:
    columns: Columns = {}
    for side, at in sides.items():
        columns |= {f"p_{side}_mw": at.power.real, f"q_{side}_mvar": at.power.imag}
    loss = np.sum([at.power for at in sides.values()], axis=0)
    currents = {f"i_{side}_ka": at.i_ka for side, at in sides.items()}
    return columns | {"pl_mw": loss.real, "ql_mvar": loss.imag} | currents


def _voltages(sides: dict[str, _Terminals]) -> Columns:
    columns: Columns = {}
    for side, at in sides.items():
        columns |= {f"vm_{side}_pu": at.vm_pu, f"va_{side}_degree": at.va_degree}
    return columns


def _per_cent(value: Any, limit: Any) -> Floats:
    with np.errstate(divide="ignore", invalid="ignore"):
        return 100 * np.asarray(value, np.float64) / np.asarray(limit, np.float64)
