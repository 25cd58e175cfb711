"""Find the element and the end that each row of a points file means."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from gridtrim.engine.formats.elements import ElementIndex, normalised
from gridtrim.engine.formats.mistakes import Mistakes
from gridtrim.engine.formats.table import CsvTable, factorised, keyword
from gridtrim.engine.formats.text import quoted
from gridtrim.engine.measurements.points import TAPS, Kind, Target
from gridtrim.engine.measurements.positions import PositionTables
from gridtrim.engine.network.model import STAR_SUFFIX, Network
from gridtrim.engine.runtime.arrays import Ints
from gridtrim.schemas.points import ENDS, KINDS

_WINDINGS = {2: ("hv", "lv"), 3: ("hv", "mv", "lv")}  # from the highest voltage down
_NEED_TABLES = (Kind.TAP_POSITION, Kind.SHIFT_POSITION)


class Place(NamedTuple):
    """A point's table, its row there, and its end or -1."""

    target: int
    element: int
    end: int


class _NotFound(Exception):
    """Its text is the cause, or else the table that lacks the name, which is slow to explain."""


class PlaceFinder:
    """A network's elements by id and by name."""

    def __init__(self, network: Network) -> None:
        self._network, self._tables = network, PositionTables(network)
        self._indexes = [ElementIndex(network, table) for table in Target]

    def places(
        self, table: CsvTable, kind: Ints, target: Ints, end: Ints, mistakes: Mistakes
    ) -> tuple[Ints, Ints, Ints]:
        """The target, element and end of each row. Plain rows are looked up all at once."""
        cells, element = table.column("element"), np.where(kind == Kind.IGNORE, 0, -1)
        for number, index in enumerate(self._indexes):
            rows = np.flatnonzero((target == number) & (kind != Kind.IGNORE))
            distinct, codes = factorised(map(cells.__getitem__, rows.tolist()))
            element[rows] = np.array(list(map(index.find, distinct)), np.int64)[codes]
        rules = np.array([KINDS[each.name.lower()].end for each in Kind])[kind]
        is_plain = np.where(end == -1, rules != "required", (end >= 0) & (rules != "never"))
        is_plain &= (element >= 0) & ((end == -1) | (target == Target.BRANCH))
        is_plain &= ~np.isin(kind, _NEED_TABLES)
        found, wrong = np.c_[target, element, end], dict[int, object]()
        types, ends = table.column("element_type"), table.column("end")
        for row in np.flatnonzero(~is_plain & (target >= 0)).tolist():
            given = Target(target[row]) if types[row] else None
            try:
                found[row] = self._place(Kind(kind[row]), given, cells[row], ends[row])
            except _NotFound as error:
                wrong[row], found[row, 1:] = error.args[0], -1

        def cause(row: int) -> str:
            why = wrong[row]
            return why.explain_missing(cells[row]) if isinstance(why, ElementIndex) else str(why)

        mistakes.add_where(np.isin(np.arange(len(kind)), list(wrong)), table.lines, cause)
        return found[:, 0].copy(), found[:, 1].copy(), found[:, 2].copy()

    def _place(self, kind: Kind, given: Target | None, cell: str, end: str) -> Place:
        """With no `element_type`, a name may be that of any table which suits the kind."""
        allowed = [Target[name.upper()] for name in KINDS[kind.name.lower()].element_types]
        target, *others = allowed if given is None else [given]
        if (element := self._indexes[target].find(cell)) >= 0:
            return self._on(kind, target, element, end)
        if target == Target.BRANCH and (legs := self._three_windings.get(normalised(cell))):
            return self._on_winding(kind, legs, cell, end)
        named = [(table, row) for table in others if (row := self._indexes[table].named(cell)) >= 0]
        if len(named) > 1:
            nouns = " and a ".join(table.name.lower() for table, _ in named)
            raise _NotFound(f"element {quoted(cell)} names a {nouns}; give its element_type")
        if not named:
            raise _NotFound(self._indexes[target].with_others([self._indexes[t] for t in others]))
        return self._on(kind, *named[0], end)

    def _on(self, kind: Kind, target: Target, element: int, cell: str) -> Place:
        name, network = kind.name.lower(), self._network
        rule = KINDS[name].end
        if target != Target.BRANCH:
            rule = "optional" if rule == "required" else "never"
        if kind in _NEED_TABLES and not self._tables.tap_changer(element, kind):
            raise _NotFound(
                f"branch {quoted(network.branches.name[element])} has no table of tap positions; "
                "add one to the network, or send its ratio as the kind tap"
            )
        if cell and rule == "never" and not (kind in TAPS and keyword(cell) in _WINDINGS[3]):
            raise _NotFound(
                f"end {quoted(cell)} has no meaning for this {name} point; leave it blank"
            )
        if rule == "never" or (not cell and rule == "optional"):
            return Place(
                target, element, 0 if target == Target.SWITCH and kind != Kind.STATUS else -1
            )
        if keyword(cell) in ENDS:
            return Place(target, element, ENDS.index(keyword(cell)))
        nodes = (network.branches if target == Target.BRANCH else network.switches).nodes[element]
        if (end := self._named_end(nodes.tolist(), cell)) < 0:
            raise _NotFound(
                f"end {quoted(cell)} does not suit {name}; use from or to, or else hv, lv or the "
                "name of a station or bus, where that tells the two ends apart"
            )
        return Place(target, element, end)

    def _named_end(self, nodes: list[int], cell: str) -> int:
        """Which of these nodes the cell means by its voltage, station, bus or own name; else -1."""
        buses, word = self._network.buses, normalised(cell)
        at = self._network.nodes.bus[nodes]
        if word in _WINDINGS[len(nodes)]:
            kv = buses.base_kv[at]
            matches = kv == np.sort(kv)[::-1][_WINDINGS[len(nodes)].index(word)]
        else:
            names = [
                (
                    buses.name[bus],
                    str(buses.id[bus]),
                    self._network.nodes.name[node],
                    *buses.substation[bus : bus + 1],
                )
                for bus, node in zip(at.tolist(), nodes, strict=True)
            ]
            matches = np.array([bool(word) and word in map(normalised, each) for each in names])
        return int(matches.argmax()) if np.count_nonzero(matches) == 1 else -1

    @cached_property
    def _three_windings(self) -> dict[str, list[tuple[int, int]]]:
        """By each transformer's own name, its legs and their outer ends."""
        network, found = self._network, dict[str, list[tuple[int, int]]]()
        ends = network.nodes.bus[network.branches.nodes]
        for branch, end in np.argwhere(network.is_star_point[ends]).tolist():
            name = network.buses.name[ends[branch, end]].removesuffix(STAR_SUFFIX)
            found.setdefault(normalised(name), []).append((branch, 1 - end))
        return {name: legs for name, legs in found.items() if len(legs) == 3}

    def _on_winding(self, kind: Kind, legs: list[tuple[int, int]], name: str, cell: str) -> Place:
        """A tap needs no end if only one winding has a tap changer."""
        tapped = [k for k, (leg, _) in enumerate(legs) if self._tables.tap_changer(leg, kind)]
        if kind in TAPS and not cell and len(tapped) == 1:
            chosen = tapped[0]
        else:
            chosen = self._named_end([self._network.branches.nodes[leg] for leg in legs], cell)
        if chosen < 0:
            raise _NotFound(
                f"end {quoted(cell)} is no winding of {quoted(name)}; use hv, mv, lv or its bus"
            )
        branch, end = legs[chosen]
        return self._on(kind, Target.BRANCH, branch, "" if kind in TAPS else ENDS[end])
