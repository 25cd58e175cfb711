"""The part of the points file that an export needs: each point's RTU and status coding."""

from collections import Counter
from dataclasses import replace
from pathlib import Path
from typing import Self

import numpy as np

from gridtrim.engine.formats.mistakes import Mistakes
from gridtrim.engine.formats.numbers import read_numbers
from gridtrim.engine.formats.points import read_points_table
from gridtrim.engine.formats.table import factorised, keyword
from gridtrim.engine.measurements.points import Kind, Points, new_points


class Tags:
    """The name and RTU of each point, and the raw readings that mean open and closed."""

    def __init__(self, points: Points) -> None:
        self.names, self.rtu_names, self.rtu = points.name, points.rtu_names, points.rtu
        self.is_status = points.kind == Kind.STATUS
        self._raw_status = points.unscaled(0.0), points.unscaled(1.0)
        # Historians ignore letter case, so it counts only where it tells two points apart.
        uses, rows = Counter(map(str.casefold, self.names)), list(enumerate(self.names))
        self._rows = {name.casefold(): row for row, name in rows if uses[name.casefold()] == 1}
        self._rows |= {name: row for row, name in rows}

    @classmethod
    def of(cls, points: Points) -> Self:
        return cls(points)

    @classmethod
    def read(cls, path: str | Path, encoding: str | None = None) -> Self:
        """From a points file alone. With no network, the points have no elements or units."""
        mistakes = Mistakes(path)
        table = read_points_table(path, mistakes, encoding)
        scale, offset = read_numbers(table, ("scale", "offset"), mistakes)
        mistakes.raise_any()
        kind = np.where(
            [keyword(cell) == "status" for cell in table.column("kind")], Kind.STATUS, -1
        )
        rtu_names, rtu = factorised(table.column("rtu"))
        unknown = dict.fromkeys(("target", "element", "end", "unit", "per_unit", "sigma"))
        names = table.column("point")
        points = new_points(names, rtu_names=rtu_names, rtu=rtu, kind=kind, **unknown)
        scale = np.where(np.isnan(scale) | (scale == 0), 1.0, scale)
        return cls(replace(points, scale=scale, offset=np.nan_to_num(offset)))

    def find(self, name: str) -> int | None:
        row = self._rows.get(name)
        return self._rows.get(name.casefold()) if row is None else row

    def raw_status(self, row: int, closed: bool) -> float:
        """The reading that the point's scale and offset turn into this status."""
        return float(self._raw_status[closed][row])
