"""Load a network with pypowsybl, and give its tables as plain rows and its nodes as groups."""

import logging
import math
import warnings
from collections import Counter, defaultdict
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

from gridtrim.engine.formats.extras import import_extra
from gridtrim.engine.formats.imports.builder import components
from gridtrim.schemas.errors import InputError

Row = dict[str, Any]
NodeKey = tuple[str, int | str]  # a voltage level, and a node in it (or a bus, if it has none)

_INVENTED = "_SW_fict"  # after a terminal's id: the switch that pypowsybl opens for it


class ConnectivityNode(NamedTuple):
    """The nodes that internal connections join with no switch between them, and their busbar."""

    node_keys: list[NodeKey]
    busbar: Row | None


class _Complaints(logging.Handler):
    """What pypowsybl logs as it reads. It would otherwise print a Java trace beside each error."""

    def __init__(self) -> None:
        super().__init__(logging.WARNING)
        self.messages: list[str] = []

    def emit(self, record: logging.LogRecord) -> None:
        self.messages.append(" ".join(record.getMessage().split()))


class PowsyblNetwork:
    """A pypowsybl network, with its voltage levels, switches and busbars as rows."""

    def __init__(
        self,
        path: Path,
        load: Callable[[Any], Any],
        hint: str = "",
        order: "PowsyblNetwork | None" = None,
    ) -> None:
        """`load` is given `pypowsybl.network`, and the hint is added to an error.

        Equipment is listed as in `order`, which is another load of the same model.
        """
        self._order = order
        logger, complaints = logging.getLogger("powsybl"), _Complaints()
        logger.setLevel(logging.WARNING)
        logger.handlers, logger.propagate = [complaints], False
        library = import_extra("pypowsybl", "powsybl", path)
        try:
            self.network = load(library.network)
            # Those of the SV profile go with its voltages.
            self.network.apply_solved_tap_position_and_section_count_values()
        except library.PyPowsyblError as error:
            cause = " ".join(str(error).split())
            raise InputError(f"pypowsybl cannot import it: {cause}{hint}", path) from None
        self.complaints, self.counts = complaints.messages, Counter[str]()
        self.levels = {row["id"]: row for row in self.rows("voltage_levels")}
        self._busbars = {row["id"]: row for row in self.rows("busbar_sections")}
        self.switches: list[Row] = []
        self._invented: dict[str, list[Row]] = defaultdict(list)
        for row in self.rows("switches"):
            is_invented = row["fictitious"] and row["id"].endswith(_INVENTED)
            (self._invented[row["voltage_level_id"]] if is_invented else self.switches).append(row)
        self.counts["switches"] = len(self.switches)
        self.disconnected = self._disconnected()

    def _disconnected(self) -> set[tuple[str, str]]:
        """The equipment's id and side, from 1, of each terminal that a profile has disconnected."""
        invented = (row for rows in self._invented.values() for row in rows if row["open"])
        if not (terminals := {row["id"].removesuffix(_INVENTED) for row in invented}):
            return set()
        aliases = self.network.get_aliases().reset_index().to_dict("records")
        return {(row["id"], row["alias_type"][-1]) for row in aliases if row["alias"] in terminals}

    def rows(self, table: str) -> list[Row]:
        """The table's rows. Each gets a `label`: its name if that is unique, else its id."""
        with warnings.catch_warnings():  # some of the columns are deprecated
            warnings.simplefilter("ignore", DeprecationWarning)
            frame = getattr(self.network, f"get_{table}")(all_attributes=True)
        rows: list[Row] = frame.reset_index().to_dict("records")
        if self._order and "name" in frame:
            rank = {row["id"]: k for k, row in enumerate(self._order.rows(table))}
            rows.sort(key=lambda row: rank.get(row["id"], len(rank)))
        uses = Counter(row.get("name") for row in rows)
        for row in rows:
            named = row.get("name") and uses[row["name"]] == 1
            row["label"] = (row["name"] if named else row.get("id", "")).strip()
        if "connected" in frame or "connected1" in frame:
            self.counts[table] = len(rows)
        return rows

    def extension(self, name: str) -> dict[str, Row]:
        """Its rows, by the id of the equipment that they extend."""
        frame = self.network.get_extensions(name)
        return dict(zip(frame.index, frame.to_dict("records"), strict=True))

    def connectivity_nodes(self, level: str) -> list[ConnectivityNode]:
        """Those of a node-breaker voltage level, busbars first."""
        topology, found = self.network.get_node_breaker_topology(level), []
        equipment = topology.nodes["connectable_id"].to_dict()
        links = topology.internal_connections.to_numpy().tolist()
        links += [[row["node1"], row["node2"]] for row in self._invented[level]]
        for nodes in components(equipment, links):
            busbars = (self._busbars.get(equipment[node]) for node in nodes)
            keys: list[NodeKey] = [(level, node) for node in nodes]
            found.append(ConnectivityNode(keys, next(filter(None, busbars), None)))
        return sorted(found, key=lambda node: node.busbar is None)

    def has_nodes(self, level: str) -> bool:
        return bool(self.levels[level]["topology_kind"] == "NODE_BREAKER")

    def node_key(self, row: Row, side: str = "") -> NodeKey:
        level = row[f"voltage_level{side}_id" if side and "kind" not in row else "voltage_level_id"]
        return level, row[f"node{side}" if self.has_nodes(level) else f"bus_breaker_bus{side}_id"]


def or_zero(*values: float) -> float:
    """The first value that is not NaN, or 0."""
    return next((value for value in values if not math.isnan(value)), 0.0)
