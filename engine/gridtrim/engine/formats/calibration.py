"""Read the files of a calibration: the stations' costs, the plan, and the curves."""

from pathlib import Path
from typing import TypeVar

import numpy as np
from pydantic import BaseModel, ValidationError

from gridtrim.engine.calibration.curves import Curves, curves_of
from gridtrim.engine.formats import json_files
from gridtrim.engine.formats.mistakes import MAX_LISTED, Mistakes
from gridtrim.engine.formats.numbers import read_numbers
from gridtrim.engine.formats.table import ColumnSpec, keyword, read_table
from gridtrim.engine.formats.text import quoted, read_text
from gridtrim.engine.measurements.points import Points
from gridtrim.engine.runtime.arrays import Floats, Mask
from gridtrim.schemas.calibration import MAX_BYTES, Calibration, Plan
from gridtrim.schemas.errors import InputError
from gridtrim.schemas.points import MAX_POINTS

M = TypeVar("M", Plan, Calibration)
_COST_OF_STATE = {"": np.nan, "calibrated": 0.0, "unvisitable": np.inf}
MAX_COST = 1e12


def read_costs(path: Path, points: Points, encoding: str | None = None) -> Floats:
    """The cost of calibrating each RTU: 1 unless given, 0 if done, inf if it cannot be visited."""
    mistakes, layout = Mistakes(path), ColumnSpec(["rtu"], ["cost", "state"], MAX_POINTS, MAX_BYTES)
    table = read_table(path, encoding, layout, mistakes)
    if {"cost", "state"}.isdisjoint(map(keyword, table.header)):
        raise InputError("the header needs cost or state beside rtu", path)
    (given,) = read_numbers(table, ["cost"], mistakes)
    cost = np.ones(len(points.rtu_names))
    unlisted = {name: k for k, name in enumerate(points.rtu_names)}
    rows = zip(table.lines, table.column("rtu"), table.column("state"), given, strict=True)
    for line, name, state, given_cost in rows:
        if (rtu := unlisted.pop(name, None)) is None:
            cause = "is not in the points file, or has a row already"
            mistakes.add(line, f"the RTU {quoted(name)} {cause}")
        elif (fixed_cost := _COST_OF_STATE.get(keyword(state))) is None:
            mistakes.add(line, f"the state {quoted(state)} is not calibrated, unvisitable or blank")
        elif np.isnan(fixed_cost) and (given_cost <= 0 or given_cost > MAX_COST):
            mistakes.add(line, f"the cost is {given_cost:g}; give a positive one, or a state")
        else:
            cost[rtu] = np.nan_to_num(given_cost, nan=1.0) if np.isnan(fixed_cost) else fixed_cost
    mistakes.raise_any()
    return cost


class _JsonFile:
    """A parsed plan or curves file, and the mistakes found in it so far."""

    def __init__(self, path: Path, encoding: str | None) -> None:
        text, self._path = read_text(path, MAX_BYTES, encoding), path
        self._content, self._lines = json_files.parse_json(text, path), json_files.LineFinder(text)
        self._mistakes, self._count = Mistakes(path), 0

    def validate(self, model: type[M]) -> M:
        version = self._content.get("version") if isinstance(self._content, dict) else None
        if isinstance(version, int) and version > 1:
            raise InputError("it has a later version than 1: upgrade gridtrim", self._path)
        try:
            return model.model_validate(self._content)
        except ValidationError as error:
            for problem in error.errors():
                self.refuse(problem["loc"][:3], problem["msg"].lower())
            raise self._mistakes.error() from None

    def refuse(self, json_path: json_files.JsonPath, cause: str) -> None:
        self._count += 1
        line = self._lines.line(json_path) if self._count <= MAX_LISTED else 2**31
        where = json_files.describe_path(self._content, json_path) or "the file"
        self._mistakes.add(line, f"{where}: {cause}")

    def raise_any(self) -> None:
        self._mistakes.raise_any()


def read_trusted(path: Path, points: Points, encoding: str | None = None) -> tuple[Plan, Mask]:
    """A plan, and the mask of the points that it declares calibrated."""
    json_file = _JsonFile(path, encoding)
    plan, trusted = json_file.validate(Plan), np.zeros(len(points.name), bool)
    rtus = points.rtu_names
    for key, names in (("field", rtus), ("calibrated", rtus), ("trusted_points", points.name)):
        known, listed = set(names), getattr(plan, key)
        for k in (k for k, name in enumerate(listed) if name not in known):
            json_file.refuse((key, k), f"{quoted(listed[k])} is not in the points file")
        chosen = np.isin(names, listed)
        trusted |= chosen if names is points.name else chosen[points.rtu]
    json_file.raise_any()
    return plan, trusted


def read_curves(path: Path, points: Points, encoding: str | None = None) -> Curves:
    json_file = _JsonFile(path, encoding)
    curves = json_file.validate(Calibration).curves
    unlisted = {name: k for k, name in enumerate(points.name)}
    rows = [unlisted.pop(curve.point, -1) for curve in curves]
    for k, (curve, row) in enumerate(zip(curves, rows, strict=True)):
        if row < 0 or not points.analog[row]:
            cause = "is no analog of the points file, or has a curve already; remove this one"
            json_file.refuse(("curves", k), f"{quoted(curve.point)} {cause}")
        elif curve.unit != points.unit[row]:
            cause = f"is now in {points.unit[row]}; fit it again"
            json_file.refuse(("curves", k), f"{quoted(curve.point)} {cause}")
        elif curve.low > curve.high:
            json_file.refuse(("curves", k), "low is above high")
    json_file.raise_any()
    return curves_of(points, curves, rows)


def readable_json(document: BaseModel) -> bytes:
    """One line for each member, and for each item of a list of objects or lists."""
    members = document.model_dump()
    tables = [k for k, v in members.items() if v and isinstance(v, list) and type(v[0]) is not str]
    return json_files.json_by_lines(members, tables)
