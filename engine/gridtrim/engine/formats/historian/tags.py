"""What an export needs of the points file: each point's RTU, and how its status is coded."""

from collections import Counter
from pathlib import Path
from typing import Self

import numpy as np

from gridtrim.engine.formats.mistakes import Mistakes
from gridtrim.engine.formats.numbers import read_numbers
from gridtrim.engine.formats.points import factorised, read_points_table
from gridtrim.engine.formats.table import keyword
from gridtrim.engine.measurements.points import Kind, Points
from gridtrim.engine.runtime.arrays import Floats, Ints, Mask


class Tags:
    def __init__(
        self,
        names: list[str],
        rtus: tuple[list[str], Ints],
        is_status: Mask,
        coding: tuple[Floats, Floats],
    ) -> None:
        self.names, self.is_status = names, is_status
        self.rtu_names, self.rtu = rtus
        self._scale, self._offset = coding
        # Historians ignore letter case, so it counts only where it tells two points apart.
        folded = Counter(map(str.casefold, names))
        self._rows = {n.casefold(): k for k, n in enumerate(names) if folded[n.casefold()] == 1}
        self._rows |= {name: row for row, name in enumerate(names)}

    @classmethod
    def of(cls, points: Points) -> Self:
        rtus, coding = (points.rtu_names, points.rtu), (points.scale, points.offset)
        return cls(points.name, rtus, points.kind == Kind.STATUS, coding)

    @classmethod
    def read(cls, path: str | Path, encoding: str | None = None) -> Self:
        """From a points file alone, with no network to check it against."""
        mistakes = Mistakes(path)
        table = read_points_table(path, mistakes, encoding)
        columns = {name: table.column(name) for name in ("scale", "offset")}
        scale, offset = read_numbers(columns, table.lines, table.delimiter, mistakes).values()
        mistakes.raise_any()
        is_status = np.array([keyword(kind) == "status" for kind in table.column("kind")])
        coding = np.where(np.isnan(scale) | (scale == 0), 1.0, scale), np.nan_to_num(offset)
        return cls(table.column("point"), factorised(table.column("rtu")), is_status, coding)

    def find(self, name: str) -> int | None:
        row = self._rows.get(name)
        return self._rows.get(name.casefold()) if row is None else row

    def raw_status(self, row: int, closed: bool) -> float:
        """The reading that the point's scale and offset turn into this status."""
        return float((closed - self._offset[row]) / self._scale[row])
