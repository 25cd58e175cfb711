"""A pypowsybl network's tables as plain rows, and its voltage levels as graphs of nodes."""

import logging
import math
import warnings
from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from typing import Any

from gridtrim.schemas.errors import InputError

Row = dict[str, Any]
Spot = tuple[str, int | str]  # a voltage level, and a node of it or, if it has none, a bus


class Grid:
    def __init__(self, path: Path, load: Callable[[Any], Any], by_id: bool) -> None:
        """`load` is given `pypowsybl.network`. With `by_id`, elements are named by their ids."""
        library, self._by_id = _library(path), by_id
        try:
            self.network = load(library.network)
        except library.PyPowsyblError as error:
            cause = " ".join(str(error).split())
            raise InputError(f"pypowsybl cannot import it: {cause}", path) from None
        self.levels = {row["id"]: row for row in self.rows("voltage_levels")}
        self.switches, self.busbars = self.rows("switches"), self.rows("busbar_sections")

    def rows(self, table: str) -> list[Row]:
        """Each has a `label`: its name if no other row has that, or else its id."""
        with warnings.catch_warnings():  # all the columns include some that are on their way out
            warnings.simplefilter("ignore", DeprecationWarning)
            frame = getattr(self.network, f"get_{table}")(all_attributes=True)
        rows: list[Row] = frame.reset_index().to_dict("records")
        uses = Counter(row.get("name") for row in rows)
        for row in rows:
            named = not self._by_id and row.get("name") and uses[row["name"]] == 1
            row["label"] = (row["name"] if named else row.get("id", "")).strip()
        return rows

    def has_nodes(self, level: str) -> bool:
        return bool(self.levels[level]["topology_kind"] == "NODE_BREAKER")

    def spot(self, row: Row, side: str = "") -> Spot:
        level = row[f"voltage_level{side}_id" if side and "kind" not in row else "voltage_level_id"]
        return level, row[f"node{side}" if self.has_nodes(level) else f"bus_breaker_bus{side}_id"]


@dataclass(frozen=True)
class Junction:
    """Nodes that plain wire joins."""

    spots: list[Spot]
    busbar: Row | None


def junctions(grid: Grid, level: str, busbars: dict[str, Row]) -> list[Junction]:
    """Those of a voltage level with nodes, busbars first."""
    topology = grid.network.get_node_breaker_topology(level)
    holds = topology.nodes["connectable_id"].to_dict()
    found = []
    for nodes in components(holds, topology.internal_connections.to_numpy().tolist()):
        ids = [holds[node] for node in nodes if holds[node]]
        busbar = next((busbars[key] for key in ids if key in busbars), None)
        found.append(Junction([(level, node) for node in nodes], busbar))
    return sorted(found, key=lambda junction: junction.busbar is None)


def components(nodes: Iterable[int], links: Iterable[Iterable[int]]) -> list[list[int]]:
    """Each in ascending order, and the one with the lowest node first."""
    group = {node: [node] for node in nodes}
    for ends in links:
        small, large = sorted((group[end] for end in ends), key=len)
        if small is not large:
            large += small
            group.update(dict.fromkeys(small, large))
    return sorted(sorted(members) for members in {id(g): g for g in group.values()}.values())


def known(*values: float) -> float:
    """The first that is not NaN, or 0."""
    return next((value for value in values if not math.isnan(value)), 0.0)


def _library(path: Path) -> Any:
    # It logs a Java trace beside each error, and warns of optional parts that are not used here.
    logging.getLogger("powsybl").setLevel(logging.CRITICAL)
    try:
        return import_module("pypowsybl")
    except ImportError:
        cause = "PSS/E and CGMES files need pypowsybl: pip install 'gridtrim[powsybl]'"
        raise InputError(cause, path) from None
