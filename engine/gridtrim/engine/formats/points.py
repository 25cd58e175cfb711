"""Read and write points.csv. Each distinct cell is interpreted once, so large files are quick."""

import csv
import io
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gridtrim.engine.formats.elements import ElementIndex
from gridtrim.engine.formats.grouped_flows import group_cells, read_groups
from gridtrim.engine.formats.mistakes import Mistakes
from gridtrim.engine.formats.numbers import read_numbers
from gridtrim.engine.formats.point_places import PlaceFinder
from gridtrim.engine.formats.point_sigmas import with_sigmas, without_per_cents
from gridtrim.engine.formats.point_types import TYPE_COLUMNS, point_type
from gridtrim.engine.formats.table import ColumnSpec, CsvTable, factorised, read_table
from gridtrim.engine.formats.text import quoted, write_file
from gridtrim.engine.measurements.points import Kind, Points, Target
from gridtrim.engine.network.model import Network
from gridtrim.engine.runtime.arrays import Floats, Ints, Mask
from gridtrim.schemas import points as schema
from gridtrim.schemas.errors import InputError

_FLAGS = {"": 0, "0": 0, "0.0": 0, "0,0": 0, "false": 0, "no": 0}
_FLAGS |= {"1": 1, "1.0": 1, "1,0": 1, "true": 1, "yes": 1}
_NUMBER_COLUMNS = ("sigma", "scale", "offset", "deadband", "scan_s", "full_scale")
_NO_PER_CENT = ("deg", "step")


def read_points(path: str | Path, network: Network, encoding: str | None = None) -> Points:
    """Raises one InputError that lists the file's mistakes."""
    mistakes = Mistakes(path)
    return points_of_table(read_points_table(path, mistakes, encoding), network, mistakes)


def points_of_table(table: CsvTable, network: Network, mistakes: Mistakes) -> Points:
    points = _PointsReader(table, network, mistakes).points()
    mistakes.raise_any()
    return with_sigmas(network, points)


def read_points_table(path: str | Path, mistakes: Mistakes, encoding: str | None) -> CsvTable:
    layout = ColumnSpec(
        schema.COLUMNS, schema.OPTIONAL_COLUMNS, schema.MAX_POINTS, schema.MAX_BYTES
    )
    table = read_table(Path(path), encoding, layout, mistakes)
    if not len(table.lines):
        mistakes.raise_any()
        raise InputError("the file has no points; add a row for each below the header", path)
    return table


class _PointsReader:
    """The table of a points file and its distinct point types, checked column by column."""

    def __init__(self, table: CsvTable, network: Network, mistakes: Mistakes) -> None:
        self._table, self._network, self._mistakes = table, network, mistakes
        self._plain, self._per_cents = without_per_cents(table)
        cells, self._type = factorised(zip(*map(table.column, TYPE_COLUMNS), strict=True))
        self._types = [point_type(*row) for row in cells]

    def points(self) -> Points:
        self._check_types()
        kind, target, end = map(self._of_type, ("kind", "target", "end"))
        finder = PlaceFinder(self._network)
        target, element, end = finder.places(self._table, kind, target, end, self._mistakes)
        pseudo = self._pseudo()
        bus = self._buses(target, element, end)
        self._check_zero_injections(kind, target, element)
        per_unit = self._per_unit(bus)
        numbers = read_numbers(self._plain, _NUMBER_COLUMNS, self._mistakes)
        sigma, scale, offset, deadband, scan_s, full_scale = numbers
        self._check_numbers(scale, deadband, scan_s)
        sigma, share = self._sigmas(sigma, full_scale, per_unit)
        rtu_names, rtu = self._rtus()
        return Points(
            name=self._names(),
            rtu_names=rtu_names,
            rtu=rtu,
            kind=kind,
            target=target,
            element=element,
            end=end,
            unit=[self._types[code].unit for code in self._type.tolist()],
            per_unit=per_unit,
            sigma=sigma,
            scale=np.nan_to_num(scale, nan=1.0),
            offset=np.nan_to_num(offset),
            equipment=self._table.column("equipment"),
            pseudo=pseudo,
            others=read_groups(self._table, self._network, kind, 2 * element + end, self._mistakes),
            deadband=np.nan_to_num(deadband),
            scan_s=scan_s,
            sigma_share=share,
            full_scale=np.where(share > 0, np.nan_to_num(full_scale), 0.0),
        )

    def _of_type(self, field: str) -> NDArray[Any]:
        """This field of each row's `PointType`."""
        return np.array([getattr(row_type, field) for row_type in self._types])[self._type]

    def _refuse(self, wrong: Mask, column: str, why: str) -> None:
        cells = self._table.column(column)
        lines = self._table.lines
        self._mistakes.add_where(wrong, lines, lambda row: f"{column} {quoted(cells[row])} {why}")

    def _check_types(self) -> None:
        wrong = np.array([bool(row_type.mistakes) for row_type in self._types])[self._type]
        self._mistakes.add_where(
            wrong, self._table.lines, lambda row: ". ".join(self._types[self._type[row]].mistakes)
        )

    def _names(self) -> list[str]:
        names = self._table.column("point")
        distinct = set(names)
        if len(distinct) < len(names) or "" in distinct:
            blank = np.array([not name for name in names])
            self._refuse(blank, "point", "is blank; give the name that its RTU sends")
            codes, lines = np.where(blank, -1, factorised(names)[1]), self._table.lines
            twice = "point {} is already on line {}; give each point its own name"
            self._mistakes.add_repeats(
                codes, lines, lambda k, at: twice.format(quoted(names[k]), at)
            )
        return names

    def _rtus(self) -> tuple[list[str], Ints]:
        names, rtu = factorised(self._table.column("rtu"))
        if "" in names:
            reports = self._of_type("has_readings")
            self._refuse(reports & (rtu == names.index("")), "rtu", "is blank; name the sender")
        return names, rtu

    def _buses(self, target: Ints, element: Ints, end: Ints) -> Ints:
        """The bus of each point that is on a bus, a node or an end, else -1."""
        bus = np.where(target == Target.BUS, element, -1)
        on_node = (target == Target.NODE) & (element >= 0)
        bus[on_node] = self._network.nodes.bus[element[on_node]]
        links = self._network.branches.nodes, self._network.switches.nodes
        for table, ends in zip((Target.BRANCH, Target.SWITCH), links, strict=True):
            on_end = (target == table) & (element >= 0) & (end >= 0)
            bus[on_end] = self._network.nodes.bus[ends[element[on_end], end[on_end]]]
        return bus

    def _check_zero_injections(self, kind: Ints, target: Ints, element: Ints) -> None:
        place = element * len(Target) + target
        zero = place[(kind == Kind.ZERO_INJ) & (element >= 0)]
        both = (kind == Kind.FREE_INJ) & np.isin(place, zero)
        self._refuse(both, "element", "is both zero_inj and free_inj; remove one of them")

    def _pseudo(self) -> Mask:
        cells, codes = factorised(self._table.column("pseudo"))
        flags = np.array([_FLAGS.get(cell.casefold(), -1) for cell in cells])[codes]
        self._refuse(flags < 0, "pseudo", "is not understood; use 1, 0 or a blank")
        return flags > 0

    def _per_unit(self, bus: Ints) -> Floats:
        units = [schema.UNITS[row_type.unit or "pu"] for row_type in self._types]
        bases = {"one": 1.0, "base_mva": self._network.base_mva, "base_kv": 1.0}
        bases["base_amperes"] = 1e3 * self._network.base_mva / np.sqrt(3)  # at 1 kV
        per_unit = np.array([unit.size / bases[unit.base] for unit in units])[self._type]
        for base, apply in (("base_kv", np.divide), ("base_amperes", np.multiply)):
            rows = np.array([unit.base == base for unit in units])[self._type] & (bus >= 0)
            per_unit[rows] = apply(per_unit[rows], self._network.buses.base_kv[bus[rows]])
        why = "needs the bus's base voltage; add it to the network file, or use pu"
        self._refuse(np.isnan(per_unit), "unit", why)
        return per_unit

    def _check_numbers(self, scale: Floats, deadband: Floats, scan_s: Floats) -> None:
        self._refuse(scale == 0, "scale", "would erase every reading; leave it blank for 1")
        why = "is negative; give the change in the point's unit, or a blank for none"
        self._refuse(deadband < 0, "deadband", why)
        why = "must be above 0; give the seconds between polls, or a blank for the frame's scan"
        self._refuse(scan_s <= 0, "scan_s", why)

    def _sigmas(self, sigma: Floats, full_scale: Floats, per_unit: Floats) -> tuple[Floats, Floats]:
        """NaN for an analog that takes the default. Also gives each share of the reading, or 0."""
        unit = self._of_type("unit")
        of_reading, of_full_scale = (rows & (unit != "") for rows in self._per_cents)
        analog, why = unit != "", "cannot be in per cent for an angle or a position"
        self._refuse((of_reading | of_full_scale) & np.isin(unit, _NO_PER_CENT), "sigma", why)
        self._refuse(of_full_scale & np.isnan(full_scale), "sigma", "needs the column full_scale")
        self._refuse(analog & (full_scale <= 0), "full_scale", "must be above 0, or blank")
        self._refuse(of_reading & (sigma <= 0), "sigma", "must be above 0, or blank")
        share = np.where(of_reading, sigma / 100, 0.0)
        sigma = np.select([of_reading, of_full_scale], [np.nan, sigma / 100 * full_scale], sigma)
        least, most = schema.SIGMA_RANGE_PU
        implausible = analog & ((sigma < least / per_unit) | (sigma > most / per_unit))
        why = f"must come to between {least:g} and {most:g} pu; a blank takes the default"
        self._refuse(implausible, "sigma", why)
        return np.where(analog, sigma, 1.0), share


def write_points(path: str | Path, network: Network, points: Points) -> None:
    write_file(path, points_csv(network, points).encode())


def points_csv(network: Network, points: Points) -> str:
    """A file that reads back as the same points. Unused optional columns are left out."""
    ids = [ElementIndex(network, target).ids for target in Target]
    kinds, targets = [kind.name.lower() for kind in Kind], points.target.tolist()
    columns = {
        "point": points.name,
        "rtu": [points.rtu_names[rtu] for rtu in points.rtu.tolist()],
        "kind": [kinds[kind] for kind in points.kind.tolist()],
        "element": [ids[t][row] for t, row in zip(targets, points.element.tolist(), strict=True)],
        "end": [schema.ENDS[end] if end >= 0 else "" for end in points.end.tolist()],
        "unit": points.unit,
        "sigma": _sigma_cells(points),
        "scale": _cells(points.scale, points.scale != 1),
        "offset": _cells(points.offset, points.offset != 0),
        "equipment": points.equipment,
        "element_type": _element_types(points),
        "pseudo": ["1" if pseudo else "" for pseudo in points.pseudo.tolist()],
        "other_branches": group_cells(points, ids[Target.BRANCH]),
        "deadband": _cells(points.deadband, points.deadband != 0),
        "scan_s": _cells(points.scan_s, ~np.isnan(points.scan_s)),
        "full_scale": _cells(points.full_scale, points.full_scale > 0),
    }
    header = [*schema.COLUMNS, *(name for name in schema.OPTIONAL_COLUMNS if any(columns[name]))]
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(header)
    writer.writerows(zip(*(columns[name] for name in header), strict=True))
    return text.getvalue()


def _sigma_cells(points: Points) -> list[str]:
    cells = _cells(points.sigma, points.analog)
    for row in points.proportional.tolist():
        cells[row] = f"{100 * points.sigma_share[row]:.15g}%"
    return cells


def _element_types(points: Points) -> list[str]:
    """Blank where it is the kind's default."""
    defaults = [schema.KINDS[kind.name.lower()].element_types[0] for kind in Kind]
    names = [target.name.lower() for target in Target]
    pairs = zip(points.kind.tolist(), points.target.tolist(), strict=True)
    return ["" if names[target] == defaults[kind] else names[target] for kind, target in pairs]


def _cells(values: Floats, given: Mask) -> list[str]:
    pairs = zip(values.tolist(), given.tolist(), strict=True)
    return [repr(value) if written else "" for value, written in pairs]
