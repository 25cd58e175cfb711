"""Read and write a grouped flow's `other_branches` in points.csv, as in `7:from|North 2:to`."""

import numpy as np

from gridtrim.engine.formats.elements import ElementIndex
from gridtrim.engine.formats.mistakes import Mistakes
from gridtrim.engine.formats.table import CsvTable, keyword
from gridtrim.engine.formats.text import quoted
from gridtrim.engine.measurements.points import Kind, Points, Target
from gridtrim.engine.network.model import Network
from gridtrim.engine.runtime.arrays import Ints
from gridtrim.schemas.points import ENDS, MAX_GROUP_BRANCHES

COLUMN, MEMBER_SEPARATOR, END_SEPARATOR = "other_branches", "|", ":"


def read_groups(
    table: CsvTable, network: Network, kind: Ints, terminal: Ints, mistakes: Mistakes
) -> list[tuple[int, ...]]:
    """The value of `Points.others`. `terminal` is the first terminal of each point."""
    cells, is_group = table.column(COLUMN), np.isin(kind, (Kind.P_GROUP, Kind.Q_GROUP))
    if any(cells):
        misplaced = np.array([bool(cell) for cell in cells]) & ~is_group & (kind >= 0)
        why = f"{COLUMN} is only for p_group and q_group; leave it blank, or change the kind"
        mistakes.add_where(misplaced, table.lines, lambda _: why)
    if not is_group.any():
        return []
    branches, wrong = ElementIndex(network, Target.BRANCH), dict[int, str]()
    others: list[tuple[int, ...]] = [()] * len(cells)
    for row in np.flatnonzero(is_group).tolist():
        try:
            others[row] = _terminals(cells[row], branches, int(terminal[row]))
        except ValueError as error:
            wrong[row] = f"{COLUMN} {quoted(cells[row])}: {error}"
    mistakes.add_where(np.isin(np.arange(len(cells)), list(wrong)), table.lines, wrong.__getitem__)
    return others


def _terminals(cell: str, branches: ElementIndex, own: int) -> tuple[int, ...]:
    if cell.count(MEMBER_SEPARATOR) + 2 > MAX_GROUP_BRANCHES:
        raise ValueError(f"a group may have {MAX_GROUP_BRANCHES} branches; remove the point")
    found = [own]
    for member in cell.split(MEMBER_SEPARATOR):
        name, _, end = (part.strip() for part in member.rpartition(END_SEPARATOR))
        if not name or keyword(end) not in ENDS:
            raise ValueError("give each further branch and its end, as in 7:from|9:to")
        if (branch := branches.find(name)) < 0:
            raise ValueError(branches.explain_missing(name))
        if (terminal := 2 * branch + ENDS.index(keyword(end))) in found:
            raise ValueError(f"{quoted(member)} is in the group twice; remove one")
        found.append(terminal)
    return tuple(found[1:])


def group_cells(points: Points, ids: list[str]) -> list[str]:
    def member(terminal: int) -> str:
        return f"{ids[terminal // 2]}{END_SEPARATOR}{ENDS[terminal % 2]}"

    return [
        MEMBER_SEPARATOR.join(map(member, points.others_of(k))) for k in range(len(points.name))
    ]
