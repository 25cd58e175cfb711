"""Say what a recording shows to be wrong in a points file, and write the file put right."""

from collections.abc import Iterator

import numpy as np

from gridtrim.engine.formats.elements import ElementIndex
from gridtrim.engine.formats.table import CsvTable
from gridtrim.engine.matching.search import Corrections
from gridtrim.engine.measurements.points import Kind, Points, Target
from gridtrim.engine.network.model import Network
from gridtrim.engine.runtime.arrays import Ints
from gridtrim.engine.runtime.wording import listed
from gridtrim.schemas.audit import Mistake
from gridtrim.schemas.points import ENDS


def findings(points: Points, found: Corrections, unexplained: Ints) -> Iterator[Mistake]:
    for row in np.flatnonzero(found.changed()).tolist():
        name, factor = points.name[source := found.source[row]], found.factor[row]
        if source > row or (source < row and found.source[source] != row):
            other = points.name[row]
            yield Mistake(
                code="swapped",
                message=f"{name} reads what {other} is listed for",
                points=[name, other],
            )
        if found.other_end[row]:
            yield Mistake(
                code="wrong_end", message=f"{name} is at the branch's other end", points=[name]
            )
        if np.isclose(factor, -1.0):
            yield Mistake(code="reversed", message=f"{name} has the other sign", points=[name])
        elif not np.isclose(factor, 1.0):
            yield Mistake(
                code="scaled", message=f"{name} fits if multiplied by {factor:.6g}", points=[name]
            )
    for name in (points.name[row] for row in unexplained):
        yield Mistake(
            code="misfit", message=f"{name} misfits, for none of these reasons", points=[name]
        )


def corrected_table(table: CsvTable, points: Points, found: Corrections) -> CsvTable:
    """`points` are as the table gives them. Every other cell stays as it is."""
    mark = "," if table.delimiter == ";" and "," in "".join(table.column("sigma")) else "."

    def with_numbers(table: CsvTable, column: str, old: list[float], new: list[float]) -> CsvTable:
        cells = [
            cell if one == other else _number(other).replace(".", mark)
            for cell, one, other in zip(table.column(column), old, new, strict=True)
        ]
        return table.with_column(column, cells) if old != new else table

    for column in ("point", "rtu"):
        cells = table.column(column)
        table = table.with_column(column, [cells[row] for row in found.source])
    for column, old in (("scale", points.scale), ("offset", points.offset)):
        table = with_numbers(
            table, column, old.tolist(), (old[found.source] * found.factor).tolist()
        )
    table = with_numbers(table, "sigma", points.sigma.tolist(), found.sigma.tolist())
    ends = zip(table.column("end"), points.end, found.other_end, strict=True)
    return table.with_column("end", [ENDS[1 - end] if moves else cell for cell, end, moves in ends])


def _number(value: float) -> str:
    """Three decimals could be read as a group of thousands."""
    text = f"{value + 0.0:.9g}"
    return text + "0" * (text[-4:-3] == ".")


def position_notes(table: CsvTable, network: Network, points: Points) -> Iterator[str]:
    """Only a bus may have a number of its own. Any other id is a place in the file."""
    cells = table.column("element")
    for target in list(Target)[network.origin.has_bus_numbers :]:
        index = ElementIndex(network, target)
        rows = np.flatnonzero((points.target == target) & (points.kind != Kind.IGNORE)).tolist()
        if rows := [row for row in rows if index.is_id(cells[row])]:
            noun = target.name.lower()
            yield (
                f"{listed(points.name[row] for row in rows)}: the element is the {noun}'s position "
                f"in the network file, which shifts when a {noun} is added. Its name would not."
            )
