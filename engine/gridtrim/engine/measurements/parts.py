"""The parts of the buses' injections, and the points that meter them.

A part is a generator or a load of the network, or one that only the points file knows of.
"""

from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from gridtrim.engine.measurements.points import Kind, Points, Target
from gridtrim.engine.network.model import Network
from gridtrim.engine.runtime.arrays import Floats, Ints, grouped, spans

REACTIVE = (Kind.Q_INJ, Kind.Q_GEN, Kind.Q_LOAD, Kind.Q_FLOW)
GENERATION, LOAD = (Kind.P_GEN, Kind.Q_GEN), (Kind.P_LOAD, Kind.Q_LOAD)
PRODUCES, CONSUMES, EITHER = 0, 1, 2


@dataclass(frozen=True)
class InjectionParts:
    """The parts, and the points that meter each. Generators come first, then loads."""

    node: Ints
    start: Ints  # `covered[start[p]:start[p + 1]]` are the parts whose sum point p meters
    covered: Ints

    def covered_by(self, points: Ints) -> tuple[Ints, Ints]:
        """Pairs of a position in `points` and a part that the point there covers."""
        position = np.repeat(np.arange(len(points)), np.diff(self.start)[points])
        return position, self.covered[spans(self.start, points)]


def signed_per_unit(points: Points, chosen: Ints) -> Floats:
    """What turns these points' values to per unit, with a load as a negative injection."""
    return points.per_unit[chosen] * np.where(np.isin(points.kind[chosen], LOAD), -1, 1)


def point_nodes(network: Network, points: Points) -> Ints:
    """The node of each point; a bus's first, and 0 for a point on a branch or a switch."""
    tables = {
        Target.BUS: np.unique(network.nodes.bus, return_index=True)[1],
        Target.NODE: np.arange(len(network.nodes.bus)),
        Target.SHUNT: network.shunts.node,
        Target.GENERATOR: network.generators.node,
        Target.LOAD: network.loads.node,
    }
    node = np.zeros(len(points.kind), np.int64)
    for target, table in tables.items():
        chosen = points.target == target
        node[chosen] = table[points.element[chosen]]
    return node


class _Builder:
    """Finds the parts that points cover. A scope is a node or, numbered after the nodes, a bus."""

    def __init__(self, network: Network, points: Points) -> None:
        self._network, self._points = network, points
        generators, loads = network.generators, network.loads
        self.node: Ints = np.r_[generators.node, loads.node]
        self._side = np.repeat([PRODUCES, CONSUMES], [len(generators.node), len(loads.node)])
        self._names = generators.name + loads.name
        self._point_node = point_nodes(network, points)
        self._scope = points.element + (points.target == Target.BUS) * len(network.nodes.bus)
        sides = [np.isin(points.kind, GENERATION), np.isin(points.kind, LOAD)]
        self._point_side = np.select(sides, [PRODUCES, CONSUMES], EITHER)

    def _index(self) -> tuple[Ints, Ints]:
        """The parts by `3 * scope + side`."""
        count = len(self._network.nodes.bus)
        scopes = 3 * np.r_[self.node, count + self._network.nodes.bus[self.node]]
        keys = np.r_[scopes + np.tile(self._side, 2), scopes + EITHER]
        start, members = grouped(keys, 3 * (count + len(self._network.buses.id)))
        return start, members % max(len(self.node), 1)

    def _add(self, nodes: Ints, sides: Ints) -> None:
        self.node, self._side = np.r_[self.node, nodes], np.r_[self._side, sides % EITHER]

    def labelled(self, chosen: Ints) -> Ints:
        """A label is the equipment of that name, else the next unclaimed, else a new one."""
        (start, members), labels = self._index(), self._points.equipment
        by_key: dict[int, list[int]] = defaultdict(list)
        for point in chosen.tolist():
            by_key[3 * self._scope[point] + self._point_side[point]].append(point)
        part_of, new = np.zeros(len(labels), np.int64), list[tuple[int, int]]()
        for key, points in by_key.items():
            known = {self._names[k]: k for k in members[start[key] : start[key + 1]].tolist()}
            wanted = dict.fromkeys(labels[point] for point in points)
            spare = [k for name, k in known.items() if name not in wanted]
            node = self.node[max(known.values())] if known else self._point_node[points[0]]
            for label in (label for label in wanted if label not in known):
                if not spare:
                    spare.append(len(self.node) + len(new))
                    new.append((node, key % 3))
                known[label] = spare.pop(0)
            part_of[points] = [known[labels[point]] for point in points]
        self._add(*np.array(new, np.int64).reshape(-1, 2).T)
        return part_of[chosen]

    def totals(self, chosen: Ints) -> tuple[Ints, Ints]:
        """Pairs of a point and each part of its kind in its scope, which gets one if need be."""
        keys = 3 * self._scope[chosen] + self._point_side[chosen]
        on_bus = self._points.target[chosen] == Target.BUS
        stage = (
            2 * (keys % 3 == EITHER) + on_bus
        )  # the narrowest first: wider ones then have a part
        for now in np.unique(stage):
            lacking = (stage == now) & (np.diff(self._index()[0])[keys] == 0)
            first = chosen[lacking][np.unique(keys[lacking], return_index=True)[1]]
            self._add(self._point_node[first], self._point_side[first])
        start, members = self._index()
        return np.repeat(chosen, np.diff(start)[keys]), members[spans(start, keys)]


def find_parts(network: Network, points: Points) -> InjectionParts:
    builder, target = _Builder(network, points), points.target
    injects = (points.kind > Kind.VM) & (points.kind < Kind.P_FLOW)
    has_label = np.array([bool(label) for label in points.equipment], bool)
    has_label &= np.isin(points.kind, GENERATION + LOAD)
    on_place = injects & np.isin(target, (Target.BUS, Target.NODE))
    own, labelled = np.flatnonzero(injects & ~on_place), np.flatnonzero(on_place & has_label)
    own_parts = points.element[own] + (target[own] == Target.LOAD) * len(network.generators.node)
    labelled_parts = builder.labelled(labelled)
    totalling, total_parts = builder.totals(np.flatnonzero(on_place & ~has_label))
    start, order = grouped(np.r_[own, labelled, totalling], len(target))
    return InjectionParts(builder.node, start, np.r_[own_parts, labelled_parts, total_parts][order])


def _layers(covers: dict[int, set[int]], whole: int) -> list[list[int]]:
    """Sums that cover every part once, as few as will use every point that can be used."""
    unused, sums = dict.fromkeys(covers), []
    while unused:
        chosen: list[int] = []
        covered: set[int] = set()
        lead = next(iter(unused))
        for point in [*unused, *covers]:
            if covered.isdisjoint(covers[point]):
                chosen.append(point)
                covered |= covers[point]
        for point in chosen if len(covered) == whole else [lead]:
            unused.pop(point, None)
        sums += [chosen] * (len(covered) == whole)
    return sums


def injection_sums(
    parts: InjectionParts, points: Points, bus_of_node: Ints
) -> tuple[Ints, Ints, Ints]:
    """The sums of points that are a bus's whole injection: `2 * bus + reactive`, sizes, points.

    An incomplete sum is none, and neither is a point whose parts have gone to different buses.
    """
    part_bus, chosen = bus_of_node[parts.node], np.flatnonzero(np.diff(parts.start))
    needed = np.bincount(part_bus, minlength=bus_of_node.max() + 1)
    position, part = parts.covered_by(chosen)
    bus, size = part_bus[parts.covered[parts.start[chosen]]], np.diff(parts.start)[chosen]
    together = np.bincount(position, part_bus[part] != bus[position], len(chosen)) == 0
    reactive = np.isin(points.kind[chosen], REACTIVE)
    key, whole = 2 * bus + reactive, together & (size == needed[bus])
    partial = together & ~whole
    # Most sums have each part metered just once. Only redundant ones need to be taken one by one.
    times = np.bincount(
        (2 * part + reactive[position])[partial[position]], minlength=2 * len(part_bus)
    )
    of_part = (2 * part_bus[:, None] + [0, 1]).ravel()
    lacking, repeated = (
        np.bincount(of_part, wrong, 2 * len(needed)) > 0 for wrong in (times == 0, times > 1)
    )
    start, members = grouped(np.where(partial & ~lacking[key], key, -1), 2 * len(needed))
    plain = np.flatnonzero(~repeated & (np.diff(start) > 0))
    keys, sizes = [key[whole], plain], [np.ones(whole.sum(), np.int64), np.diff(start)[plain]]
    terms = [chosen[whole], chosen[members[spans(start, plain)]]]
    for k in np.flatnonzero(repeated & ~lacking):
        alternatives = sorted(
            chosen[members[start[k] : start[k + 1]]].tolist(), key=lambda p: points.pseudo[p]
        )
        covers = {
            p: set(parts.covered[parts.start[p] : parts.start[p + 1]].tolist())
            for p in alternatives
        }
        for layer in _layers(covers, int(needed[k // 2])):
            keys.append(np.array([k]))
            sizes.append(np.array([len(layer)]))
            terms.append(np.array(layer))
    return np.concatenate(keys), np.concatenate(sizes), np.concatenate(terms)
