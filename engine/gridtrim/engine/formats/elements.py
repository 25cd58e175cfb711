"""Find the element that a cell names, by id or by name."""

import difflib
import heapq
import re
import unicodedata
from copy import copy
from functools import cached_property

from gridtrim.engine.formats.text import quoted
from gridtrim.engine.measurements.points import Target
from gridtrim.engine.network.model import Network

# A spreadsheet may write 7 as 7.0 or 7,00. Three zeros could also be thousands.
_WHOLE_NUMBER = re.compile(r"\+?0*([0-9]{1,18})(?:[.,](?:0{0,2}|0{4,}))?")
# Enough to show that a name is shared, without listing a whole substation.
_MAX_IDS_LISTED = 5
_NEAR_NAMES, _MOST_COMPARED = 3, 200  # suggested, and compared in full to choose them
_WORD = re.compile(r"[^\W\d_]+|\d+")


def normalised(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def names_of(network: Network, target: Target) -> list[str]:
    return {
        Target.BUS: network.buses.name,
        Target.BRANCH: network.branches.name,
        Target.SWITCH: network.switches.name,
        Target.NODE: network.nodes.name,
        Target.SHUNT: network.shunts.name,
        Target.GENERATOR: network.generators.name,
        Target.LOAD: network.loads.name,
    }[target]


class ElementIndex:
    """The ids and names of one table of the network.

    An id takes precedence over a name, so every element can be referred to.
    """

    def __init__(self, network: Network, target: Target) -> None:
        self._names, self._noun = names_of(network, target), target.name.lower()
        numbers = network.buses.id.tolist() if target == Target.BUS else None
        self.ids = list(map(str, numbers or range(1, len(self._names) + 1)))
        self._by_id = {number: row for row, number in enumerate(self.ids)}
        self._others: list[ElementIndex] = []

    def with_others(self, others: list["ElementIndex"]) -> "ElementIndex":
        """An index whose suggestions also come from these tables."""
        both = copy(self)
        both._others = others
        return both

    def named(self, cell: str) -> int:
        """The same as `find`, for a cell that is no id."""
        return -1 if self.is_id(cell) else self.find(cell)

    def is_id(self, cell: str) -> bool:
        return bool((match := _WHOLE_NUMBER.fullmatch(cell)) and match[1] in self._by_id)

    def find(self, cell: str) -> int:
        """The element's row, or -1."""
        if (row := self._by_id.get(cell)) is not None:
            return row
        rows = self._candidates(cell)
        return rows[0] if len(rows) == 1 else -1

    def explain_missing(self, cell: str) -> str:
        """The message for a cell that `find` does not match to one element."""
        if not cell:
            return f"element is blank; give the id or name of a {self._noun}"
        if rows := self._candidates(cell):
            ids = ", ".join(self.ids[row] for row in rows[:_MAX_IDS_LISTED])
            return f"element {quoted(cell)} names more than one {self._noun} ({ids}); use the id"
        if not _WHOLE_NUMBER.fullmatch(cell) and (near := self._nearest(cell)):
            guesses = " or ".join(map(quoted, near))
            return f"the network has no {self._noun} {quoted(cell)}; did you mean {guesses}?"
        if not self.ids:
            return f"element {quoted(cell)}: the network has no {self._noun}; check element_type"
        example = f"{self.ids[0]} or {quoted(self._names[0])}"
        return f"the network has no {self._noun} {quoted(cell)}; use an id or name, as in {example}"

    def _nearest(self, cell: str) -> list[str]:
        """Names with its words in any order, or else with nearly its letters."""
        wanted, tables = normalised(cell)[:100], (self, *self._others)
        names = {
            key: index._names[rows[0]] for index in tables for key, rows in index._by_name.items()
        }
        words, pieces = (
            sorted(_WORD.findall(wanted)),
            {wanted[k : k + 3] for k in range(len(wanted))},
        )
        likely = heapq.nlargest(_MOST_COMPARED, names, lambda key: sum(p in key for p in pieces))
        same = [key for key in likely if sorted(_WORD.findall(key)) == words]
        return [
            names[key] for key in same or difflib.get_close_matches(wanted, likely, _NEAR_NAMES)
        ]

    def _candidates(self, cell: str) -> list[int]:
        if (match := _WHOLE_NUMBER.fullmatch(cell)) and match[1] in self._by_id:
            return [self._by_id[match[1]]]
        rows = self._by_name.get(normalised(cell), [])
        return [row for row in rows if self._names[row] == cell] or rows

    @cached_property
    def _by_name(self) -> dict[str, list[int]]:
        rows: dict[str, list[int]] = {}
        for row, name in enumerate(self._names):
            rows.setdefault(normalised(name), []).append(row)
        return rows
