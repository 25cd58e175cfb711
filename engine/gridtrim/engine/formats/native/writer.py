"""Write a network in our own format: one element on each line, and no default spelled out."""

import math
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import BaseModel

from gridtrim.engine.formats.json_files import json_by_lines
from gridtrim.engine.formats.text import write_file
from gridtrim.engine.network.model import Branches, Network
from gridtrim.engine.runtime.arrays import Floats, Ints
from gridtrim.schemas import network as schema

Row = dict[str, Any]


def write_network(path: str | Path, network: Network) -> None:
    write_file(path, network_json(network))


def network_json(network: Network) -> bytes:
    header = {"format": schema.FORMAT, "version": schema.VERSION, "name": network.name}
    tables = {key: rows for key, rows in _NetworkTables(network).tables().items() if rows}
    return json_by_lines(header | {"base_mva": float(network.base_mva)} | tables, tables)


def _rows(model: type[BaseModel], **columns: Any) -> list[Row]:
    """One row for each element, without empty columns, NaNs and default values."""
    given = {
        key: column.tolist() if isinstance(column, np.ndarray) else column
        for key, column in columns.items()
        if len(column)
    }
    defaults = [model.model_fields[key].default for key in given]
    return [
        {
            key: value
            for key, value, default in zip(given, values, defaults, strict=True)
            if value != default and not (isinstance(value, float) and math.isnan(value))
        }
        for values in zip(*given.values(), strict=True)
    ]


def _rounded(values: Floats) -> list[float]:
    """Round off the noise that a change of units leaves: 21.7, not 21.700…03."""
    return [float(f"{value:.15g}") for value in values.tolist()]


def _ranges(ranges: Floats) -> list[Row | None]:
    low, high, step = map(_rounded, ranges.reshape(-1, 3).T)
    return [row or None for row in _rows(schema.Range, min=low, max=high, step=step)]


def _tap_tables(branches: Branches, of_shifters: bool) -> list[Row | None]:
    tables: list[Row | None] = [None] * len(branches.name)
    for changer in (each for each in branches.tap_changers if each.is_shifter == of_shifters):
        row, z, own = changer.branch, changer.impedance, branches.impedance[changer.branch]
        columns = {
            "ratio": (changer.ratio, branches.ratio[row]),
            "shift_deg": (np.degrees(changer.shift_rad), np.degrees(branches.shift_rad[row])),
            "r_pu": (z.real, own.real),
            "x_pu": (z.imag, own.imag),
        }
        varying = {key: _rounded(at) for key, (at, now) in columns.items() if (at != now).any()}
        tables[row] = {"first_position": changer.first_position, **varying}
    return tables


class _NetworkTables:
    """A network, and the name or number by which the file refers to each node."""

    def __init__(self, network: Network) -> None:
        self._network, names = network, network.nodes.name
        uses = Counter(names)
        self._keys = [name if uses[name] == 1 else row for row, name in enumerate(names, 1)]

    def tables(self) -> dict[str, list[Any]]:
        network = self._network
        nodes, shunts, loads = network.nodes, network.shunts, network.loads
        return {
            "notes": list(network.notes),
            "substations": self._substations(),
            "buses": self._buses(),
            "nodes": _rows(schema.Node, name=nodes.name, bus=network.buses.id[nodes.bus]),
            "switches": self._switches(),
            "branches": self._branches(),
            "shunts": _rows(
                schema.Shunt,
                name=shunts.name,
                node=self._nodes(shunts.node),
                g_mw=self._in_mva(shunts.admittance.real),
                b_mvar=self._in_mva(shunts.admittance.imag),
                b_range_mvar=_ranges(shunts.b_range * network.base_mva),
                step_table=self._step_tables(),
                closed=shunts.closed,
            ),
            "loads": _rows(
                schema.Load,
                name=loads.name,
                node=self._nodes(loads.node),
                p_mw=self._in_mva(loads.power.real),
                q_mvar=self._in_mva(loads.power.imag),
            ),
            "generators": self._generators(),
        }

    def _nodes(self, rows: Ints) -> list[str | int]:
        return [self._keys[row] for row in rows.tolist()]

    def _in_mva(self, per_unit: Floats) -> list[float]:
        return _rounded(per_unit * self._network.base_mva)

    def _step_tables(self) -> list[Row | None]:
        tables: list[Row | None] = [None] * len(self._network.shunts.name)
        for steps in self._network.shunts.steps:
            values = self._in_mva(steps.susceptance)
            tables[steps.shunt] = {"first_step": steps.first_step, "b_mvar": values}
        return tables

    def _substations(self) -> list[Row]:
        buses, locations = self._network.buses, self._network.locations
        levels: dict[str, dict[str, None]] = {name: {} for name in buses.substation if name}
        for substation, level in zip(buses.substation, buses.voltage_level, strict=False):
            if substation and level:
                levels[substation][level] = None
        rows = _rows(schema.Location, latitude=locations.latitude, longitude=locations.longitude)
        located = dict(zip(locations.substation, rows, strict=True))
        names = list(dict.fromkeys([*located, *levels]))
        return _rows(
            schema.Substation,
            name=names,
            location=[located.get(name) for name in names],
            voltage_levels=[[{"name": level} for level in levels.get(name, ())] for name in names],
        )

    def _buses(self) -> list[Row]:
        buses = self._network.buses
        return _rows(
            schema.Bus,
            id=buses.id,
            name=buses.name,
            substation=buses.substation,
            voltage_level=buses.voltage_level,
            base_kv=buses.base_kv,
            area=buses.area,
            reference=buses.reference,
            in_service=buses.in_service,
            vm_pu=buses.vm_pu,
            va_deg=_rounded(np.degrees(buses.va_rad)),
            vm_min_pu=buses.vm_range[:, 0],
            vm_max_pu=buses.vm_range[:, 1],
        )

    def _switches(self) -> list[Row]:
        switches = self._network.switches
        return _rows(
            schema.Switch,
            name=switches.name,
            kind=np.where(switches.is_breaker, "breaker", "disconnector"),
            from_node=self._nodes(switches.nodes[:, 0]),
            to_node=self._nodes(switches.nodes[:, 1]),
            closed=switches.closed,
        )

    def _branches(self) -> list[Row]:
        network, branches = self._network, self._network.branches
        return _rows(
            schema.Transformer,
            name=branches.name,
            kind=np.where(network.is_transformer, "transformer", "line"),
            from_node=self._nodes(branches.nodes[:, 0]),
            to_node=self._nodes(branches.nodes[:, 1]),
            r_pu=branches.impedance.real,
            x_pu=branches.impedance.imag,
            g_from_pu=branches.charging[:, 0].real,
            b_from_pu=branches.charging[:, 0].imag,
            g_to_pu=branches.charging[:, 1].real,
            b_to_pu=branches.charging[:, 1].imag,
            ratio=branches.ratio,
            shift_deg=_rounded(np.degrees(branches.shift_rad)),
            ratio_range=_ranges(branches.ratio_range),
            shift_range_deg=_ranges(np.degrees(branches.shift_range)),
            ratio_table=_tap_tables(branches, False),
            shift_table=_tap_tables(branches, True),
            rating_mva=self._in_mva(branches.rating_pu),
            emergency_rating_mva=self._in_mva(branches.emergency_pu),
            switch_link=np.isin(np.arange(len(branches.name)), branches.switch_links),
            from_closed=branches.closed[:, 0],
            to_closed=branches.closed[:, 1],
        )

    def _generators(self) -> list[Row]:
        generators = self._network.generators
        return _rows(
            schema.Generator,
            name=generators.name,
            node=self._nodes(generators.node),
            p_mw=self._in_mva(generators.power.real),
            q_mvar=self._in_mva(generators.power.imag),
            vm_pu=generators.vm_pu,
            in_service=generators.in_service,
            q_min_mvar=self._in_mva(generators.q_range[:, 0]),
            q_max_mvar=self._in_mva(generators.q_range[:, 1]),
            p_min_mw=self._in_mva(generators.p_range[:, 0]),
            p_max_mw=self._in_mva(generators.p_range[:, 1]),
        )
