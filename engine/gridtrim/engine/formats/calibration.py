"""Read the files of a calibration: the stations' costs, the plan, and the curves."""

from pathlib import Path
from typing import TypeVar

import numpy as np
import orjson
from pydantic import BaseModel, ValidationError

from gridtrim.engine.calibration.curves import Curves, curves_of
from gridtrim.engine.formats.documents import Place, Places, described, parse_json
from gridtrim.engine.formats.mistakes import MAX_LISTED, Mistakes
from gridtrim.engine.formats.numbers import read_numbers
from gridtrim.engine.formats.table import Layout, keyword, read_table
from gridtrim.engine.formats.text import read_text, shown
from gridtrim.engine.measurements.points import Points
from gridtrim.engine.runtime.arrays import Floats, Mask
from gridtrim.schemas.calibration import MAX_BYTES, Calibration, Plan
from gridtrim.schemas.errors import InputError
from gridtrim.schemas.points import MAX_POINTS

M = TypeVar("M", Plan, Calibration)
_STATES = {"": np.nan, "calibrated": 0.0, "unvisitable": np.inf}
MOST_COST = 1e12


def read_costs(path: Path, points: Points, encoding: str | None = None) -> Floats:
    """Of each RTU: 1 unless given, 0 if it is calibrated already, inf if it cannot be visited."""
    mistakes, layout = Mistakes(path), Layout(["rtu"], ["cost", "state"], MAX_POINTS)
    table = read_table(read_text(path, MAX_BYTES, encoding), path, layout, mistakes)
    if {"cost", "state"}.isdisjoint(map(keyword, table.header)):
        raise InputError("the header needs cost or state beside rtu", path)
    given = read_numbers({"cost": table.column("cost")}, table.lines, table.delimiter, mistakes)[
        "cost"
    ]
    cost, unseen = (
        np.ones(len(points.rtu_names)),
        {name: k for k, name in enumerate(points.rtu_names)},
    )
    for line, name, state, price in zip(
        table.lines, table.column("rtu"), table.column("state"), given, strict=True
    ):
        if (rtu := unseen.pop(name, None)) is None:
            mistakes.add(
                line, f"the RTU {shown(name)} is not in the points file, or has a row already"
            )
        elif (special := _STATES.get(keyword(state))) is None:
            mistakes.add(line, f"the state {shown(state)} is not calibrated, unvisitable or blank")
        elif np.isnan(special) and (price <= 0 or price > MOST_COST):
            mistakes.add(line, f"the cost is {price:g}; give a positive one, or a state")
        else:
            cost[rtu] = np.nan_to_num(price, nan=1.0) if np.isnan(special) else special
    mistakes.raise_any()
    return cost


class _Document:
    def __init__(self, path: Path, encoding: str | None) -> None:
        text, self._path = read_text(path, MAX_BYTES, encoding), path
        self._content, self._places = parse_json(text, path), Places(text)
        self._mistakes, self._count = Mistakes(path), 0

    def as_a(self, model: type[M]) -> M:
        version = self._content.get("version") if isinstance(self._content, dict) else None
        if isinstance(version, int) and version > 1:
            raise InputError("it has a later version than 1: upgrade gridtrim", self._path)
        try:
            return model.model_validate(self._content)
        except ValidationError as error:
            for problem in error.errors():
                self.refuse(problem["loc"][:3], problem["msg"].lower())
            raise self._mistakes.error() from None

    def refuse(self, place: Place, cause: str) -> None:
        self._count += 1
        line = self._places.line(place) if self._count <= MAX_LISTED else 2**31
        self._mistakes.add(line, f"{described(self._content, place) or 'the file'}: {cause}")

    def finish(self) -> None:
        self._mistakes.raise_any()


def read_trusted(path: Path, points: Points, encoding: str | None = None) -> tuple[Plan, Mask]:
    """A plan, and the points that it says are right."""
    document = _Document(path, encoding)
    plan, trusted = document.as_a(Plan), np.zeros(len(points.name), bool)
    for key, names in (
        ("field", points.rtu_names),
        ("calibrated", points.rtu_names),
        ("trusted_points", points.name),
    ):
        known, listed = set(names), getattr(plan, key)
        for k in (k for k, name in enumerate(listed) if name not in known):
            document.refuse((key, k), f"{shown(listed[k])} is not in the points file")
        chosen = np.isin(names, listed)
        trusted |= chosen if names is points.name else chosen[points.rtu]
    document.finish()
    return plan, trusted


def read_curves(path: Path, points: Points, encoding: str | None = None) -> Curves:
    document = _Document(path, encoding)
    curves, unseen = (
        document.as_a(Calibration).curves,
        {name: k for k, name in enumerate(points.name)},
    )
    rows = [unseen.pop(curve.point, -1) for curve in curves]
    for k, (curve, row) in enumerate(zip(curves, rows, strict=True)):
        if row < 0 or not points.analog[row]:
            cause = "is no analog of the points file, or has a curve already; remove this one"
            document.refuse(("curves", k), f"{shown(curve.point)} {cause}")
        elif curve.unit != points.unit[row]:
            document.refuse(
                ("curves", k), f"{shown(curve.point)} is now in {points.unit[row]}; fit it again"
            )
        elif curve.low > curve.high:
            document.refuse(("curves", k), "low is above high")
    document.finish()
    return curves_of(points, curves, rows)


def readable_json(document: BaseModel) -> bytes:
    """One line for each member, and for each item of a list of objects or lists."""
    members = []
    for key, value in document.model_dump().items():
        text = orjson.dumps(value)
        if isinstance(value, list) and value and not isinstance(value[0], str):
            text = b"[\n    %b\n  ]" % b",\n    ".join(map(orjson.dumps, value))
        members.append(b'"%b": %b' % (key.encode(), text))
    return b"{\n  %b\n}\n" % b",\n  ".join(members)
