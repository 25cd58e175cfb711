"""The `other_branches` of a grouped flow in points.csv, as in `7:from|North 2:to`."""

import numpy as np

from gridtrim.engine.formats.elements import Directory
from gridtrim.engine.formats.mistakes import Mistakes
from gridtrim.engine.formats.table import Table, keyword
from gridtrim.engine.formats.text import shown
from gridtrim.engine.measurements.points import Kind, Points, Target
from gridtrim.engine.network.model import Network
from gridtrim.engine.runtime.arrays import Ints
from gridtrim.schemas.points import ENDS, MAX_GROUP_BRANCHES

COLUMN, BETWEEN, BEFORE_END = "other_branches", "|", ":"


def read_groups(
    table: Table, network: Network, kind: Ints, terminal: Ints, mistakes: Mistakes
) -> list[tuple[int, ...]]:
    """As `Points.others`. `terminal` is each point's own."""
    cells, is_group = table.column(COLUMN), np.isin(kind, (Kind.P_GROUP, Kind.Q_GROUP))
    if any(cells):
        idle = np.array([bool(cell) for cell in cells]) & ~is_group & (kind >= 0)
        why = f"{COLUMN} is only for p_group and q_group; leave it blank, or change the kind"
        mistakes.add_where(idle, table.lines, lambda _: why)
    if not is_group.any():
        return []
    directory, wrong = Directory(network, Target.BRANCH), dict[int, str]()
    others: list[tuple[int, ...]] = [()] * len(cells)
    for row in np.flatnonzero(is_group).tolist():
        try:
            others[row] = _terminals(cells[row], directory, int(terminal[row]))
        except ValueError as error:
            wrong[row] = f"{COLUMN} {shown(cells[row])}: {error}"
    mistakes.add_where(np.isin(np.arange(len(cells)), list(wrong)), table.lines, wrong.__getitem__)
    return others


def _terminals(cell: str, directory: Directory, own: int) -> tuple[int, ...]:
    if cell.count(BETWEEN) + 2 > MAX_GROUP_BRANCHES:
        raise ValueError(f"a group may have {MAX_GROUP_BRANCHES} branches; remove the point")
    found = [own]
    for member in cell.split(BETWEEN):
        name, _, end = (part.strip() for part in member.rpartition(BEFORE_END))
        if not name or keyword(end) not in ENDS:
            raise ValueError("give each further branch and its end, as in 7:from|9:to")
        if (branch := directory.find(name)) < 0:
            raise ValueError(directory.why_not(name))
        if (terminal := 2 * branch + ENDS.index(keyword(end))) in found:
            raise ValueError(f"{shown(member)} is in the group twice; remove one")
        found.append(terminal)
    return tuple(found[1:])


def group_cells(points: Points, ids: list[str]) -> list[str]:
    return [
        BETWEEN.join(f"{ids[t // 2]}{BEFORE_END}{ENDS[t % 2]}" for t in points.others_of(point))
        for point in range(len(points.name))
    ]
