"""The values that pandapower's tables and curves give a transformer or a shunt at each position."""

from collections import defaultdict
from typing import Any

import numpy as np

from gridtrim.engine.formats.imports.pandapower.tables import PandapowerRow, PandapowerTables


class Characteristics:
    """The rows of version 3's characteristic tables, and the curves of earlier versions."""

    def __init__(self, tables: PandapowerTables) -> None:
        self._tables = tables
        self._steps: dict[tuple[str, float], dict[float, dict[str, Any]]] = defaultdict(dict)
        for category in ("trafo", "shunt"):
            for row in tables[f"{category}_characteristic_table"]:
                given = {key: value for key, value in row.cells.items() if value is not None}
                self._steps[category, row.number("id_characteristic")][row.number("step")] = given
        self._curves = {row.index: row.cells.get("object") for row in tables["characteristic"]}

    def steps(self, record: PandapowerRow) -> dict[float, dict[str, Any]] | None:
        """The rows of its table by position, if it uses one."""
        category, flag = ("shunt", "step") if record.table == "shunt" else ("trafo", "tap")
        if not record.cells.get(f"{flag}_dependency_table"):
            return None
        return self._steps[category, record.number("id_characteristic_table")]

    def at(self, record: PandapowerRow, column: str, position: Any) -> PandapowerRow:
        """The record with this position in this column, and the values that go with it."""
        moved = record.with_cells({column: position})
        present = moved.cells.get("step" if record.table == "shunt" else "tap_pos")
        if (steps := self.steps(record)) is not None:
            if present not in steps:
                raise record.error(f"its characteristic table has no row for position {present}")
            return moved.with_cells(steps[present])
        if not record.cells.get("tap_dependent_impedance"):
            return moved
        suffix = "_characteristic"
        curves = {key: index for key, index in record.cells.items() if key.endswith(suffix)}
        return moved.with_cells(
            {
                key.removesuffix(suffix): self._on_curve(record, index, moved.number("tap_pos"))
                for key, index in curves.items()
                if index is not None
            }
        )

    def _on_curve(self, record: PandapowerRow, index: int, position: float) -> float:
        from scipy.interpolate import PchipInterpolator, make_interp_spline

        if not isinstance(curve := self._curves.get(index), dict):
            raise record.error(f"characteristic {index} is not in the file")
        points = self._tables.members_of(curve)
        x, y = np.array(sorted(zip(points["x_vals"], points["y_vals"], strict=True)), float).T
        if "Spline" not in curve.get("_class", ""):
            return float(np.interp(position, x, y))
        if points.get("interpolator_kind") == "Pchip":
            return float(PchipInterpolator(x, y)(position))
        kind = points.get("kwargs", {}).get("kind", points.get("kind", "quadratic"))
        degree = {"linear": 1, "slinear": 1, "quadratic": 2, "cubic": 3}[kind]
        return float(make_interp_spline(x, y, min(degree, len(x) - 1))(position))
