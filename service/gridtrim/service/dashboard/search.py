"""Find buses, branches, switches and meters by the words in which the dashboard names them."""

import heapq
import re
from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple

from gridtrim.engine.formats.elements import normalised
from gridtrim.service.model import LoadedModel
from gridtrim.service.results.rows import Row

MOST_FOUND = 12
_NOUNS = {
    "bus": ("bus", "station", "substation"),
    "branch": ("branch", "line", "transformer"),
    "switch": ("switch", "breaker", "disconnector"),
    "meter": ("meter", "point", "rtu"),
}
_KINDS = {noun: kind for kind, nouns in _NOUNS.items() for noun in nouns}
_BETWEEN = re.compile(r"\s*(?:[-\u2013\u2192]| to )\s*")


class _Entry(NamedTuple):
    """Something that can be found, with its own names and those of the places that it joins."""

    kind: str
    id: str  # of a switch: its bus's id, a space and its name
    label: str
    names: tuple[str, ...]
    places: tuple[tuple[str, ...], ...] = ()

    def rank(self, text: str, pairs: list[tuple[str, str]]) -> int | None:
        """The lower, the better it matches."""
        if text in self.names:
            return 0
        if len(self.places) == 2:
            one, other = self.places
            if any((a in one and b in other) or (a in other and b in one) for a, b in pairs):
                return 1
        if any(text in place for place in self.places):
            return 2
        if any(text in name for name in self.names):
            return 3
        is_near = not text.isdigit() and any(text in n for place in self.places for n in place)
        return 4 if is_near else None


@lru_cache(maxsize=1)
def _entries(model: LoadedModel) -> list[_Entry]:
    network, points = model.network, model.points
    ids, names, stations = network.buses.id.tolist(), network.buses.name, network.buses.substation
    rows = zip(map(str, ids), names, stations or names, strict=True)
    places, bus_of = [tuple(map(normalised, row)) for row in rows], network.nodes.bus

    def entries() -> Iterator[_Entry]:
        for number, name, place in zip(ids, names, places, strict=True):
            label = f"{number}: {name}"
            yield _Entry("bus", str(number), f"Bus {label}", (*place, normalised(label)))
        ends = bus_of[network.branches.nodes].tolist()
        for row, (name, (one, other)) in enumerate(
            zip(network.branches.name, ends, strict=True), 1
        ):
            label = f"Branch {name} ({ids[one]} \u2192 {ids[other]})"
            yield _Entry(
                "branch", str(row), label, (normalised(name),), (places[one], places[other])
            )
        buses = bus_of[network.switches.nodes[:, 0]].tolist()
        for name, bus in zip(network.switches.name, buses, strict=True):
            yield _Entry("switch", f"{ids[bus]} {name}", f"Switch {name}", (normalised(name),))
        rtus = [(normalised(name),) for name in points.rtu_names]
        for name, rtu in zip(points.name, points.rtu.tolist(), strict=True):
            yield _Entry("meter", name, f"Meter {name}", (normalised(name),), (rtus[rtu],))

    return list(entries())


def search(model: LoadedModel, query: str) -> Row:
    """A first word such as "bus" or "line" narrows it, unless the whole is part of a name."""
    whole = normalised(query)
    noun, _, rest = whole.partition(" ")
    readings = [(None, whole), *([(_KINDS[noun], rest)] if noun in _KINDS and rest else [])]
    entries, ranks = _entries(model), dict[int, int]()
    for kind, text in readings:
        pairs = [(text[: cut.start()], text[cut.end() :]) for cut in _BETWEEN.finditer(text)]
        for k, entry in enumerate(entries):
            if kind in (None, entry.kind) and (rank := entry.rank(text, pairs)) is not None:
                ranks[k] = min(rank, ranks.get(k, rank))
    best = heapq.nsmallest(MOST_FOUND, ranks, key=lambda k: (ranks[k], k))
    found = [
        {"kind": entries[k].kind, "id": entries[k].id, "label": entries[k].label} for k in best
    ]
    return {"total": len(ranks), "found": found}
