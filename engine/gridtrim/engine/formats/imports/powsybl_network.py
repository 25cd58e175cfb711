"""Load a network with pypowsybl, and give its tables as plain rows and its nodes as groups."""

import logging
import math
import warnings
from collections import Counter
from collections.abc import Callable, Iterable
from importlib import import_module
from pathlib import Path
from typing import Any, NamedTuple

from gridtrim.schemas.errors import InputError

Row = dict[str, Any]
NodeKey = tuple[str, int | str]  # a voltage level, and a node in it (or a bus, if it has none)


class ConnectivityNode(NamedTuple):
    """The nodes that internal connections join with no switch between them, and their busbar."""

    node_keys: list[NodeKey]
    busbar: Row | None


class PowsyblNetwork:
    """A pypowsybl network, with its voltage levels, switches and busbars as rows."""

    def __init__(self, path: Path, load: Callable[[Any], Any], by_id: bool) -> None:
        """`load` is given `pypowsybl.network`. With `by_id`, elements are named by their ids."""
        library, self._by_id = _library(path), by_id
        try:
            self.network = load(library.network)
        except library.PyPowsyblError as error:
            cause = " ".join(str(error).split())
            raise InputError(f"pypowsybl cannot import it: {cause}", path) from None
        self.levels = {row["id"]: row for row in self.rows("voltage_levels")}
        self._busbars = {row["id"]: row for row in self.rows("busbar_sections")}
        self.switches = self.rows("switches")

    def rows(self, table: str) -> list[Row]:
        """The table's rows. Each gets a `label`: its name if that is unique, else its id."""
        with warnings.catch_warnings():  # some of the columns are deprecated
            warnings.simplefilter("ignore", DeprecationWarning)
            frame = getattr(self.network, f"get_{table}")(all_attributes=True)
        rows: list[Row] = frame.reset_index().to_dict("records")
        uses = Counter(row.get("name") for row in rows)
        for row in rows:
            named = not self._by_id and row.get("name") and uses[row["name"]] == 1
            row["label"] = (row["name"] if named else row.get("id", "")).strip()
        return rows

    def connectivity_nodes(self, level: str) -> list[ConnectivityNode]:
        """Those of a node-breaker voltage level, busbars first."""
        topology, found = self.network.get_node_breaker_topology(level), []
        equipment = topology.nodes["connectable_id"].to_dict()
        for nodes in components(equipment, topology.internal_connections.to_numpy().tolist()):
            busbars = (self._busbars.get(equipment[node]) for node in nodes)
            keys: list[NodeKey] = [(level, node) for node in nodes]
            found.append(ConnectivityNode(keys, next(filter(None, busbars), None)))
        return sorted(found, key=lambda node: node.busbar is None)

    def has_nodes(self, level: str) -> bool:
        return bool(self.levels[level]["topology_kind"] == "NODE_BREAKER")

    def node_key(self, row: Row, side: str = "") -> NodeKey:
        level = row[f"voltage_level{side}_id" if side and "kind" not in row else "voltage_level_id"]
        return level, row[f"node{side}" if self.has_nodes(level) else f"bus_breaker_bus{side}_id"]


def components(nodes: Iterable[int], links: Iterable[Iterable[int]]) -> list[list[int]]:
    """The connected groups of nodes. Each is sorted, and they are ordered by their lowest node."""
    group = {node: [node] for node in nodes}
    for ends in links:
        small, large = sorted((group[end] for end in ends), key=len)
        if small is not large:
            large += small
            group.update(dict.fromkeys(small, large))
    return sorted(sorted(members) for node, members in group.items() if node == members[0])


def or_zero(*values: float) -> float:
    """The first value that is not NaN, or 0."""
    return next((value for value in values if not math.isnan(value)), 0.0)


def _library(path: Path) -> Any:
    # It logs a Java trace beside each error, and warns of optional parts that are not used here.
    logging.getLogger("powsybl").setLevel(logging.CRITICAL)
    try:
        return import_module("pypowsybl")
    except ImportError:
        cause = "PSS/E and CGMES files need pypowsybl: pip install 'gridtrim[powsybl]'"
        raise InputError(cause, path) from None
