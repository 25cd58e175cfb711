"""Read a network and its points from objects in memory, with the readers of their files."""

import os
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from gridtrim.engine.formats.imports.pandapower.documents import is_pandapower_net, net_document
from gridtrim.engine.formats.imports.pandapower.network import pandapower_network
from gridtrim.engine.formats.matpower import network_of_case
from gridtrim.engine.formats.memory_tables import cell_text, table_of_columns, table_of_records
from gridtrim.engine.formats.mistakes import Mistakes
from gridtrim.engine.formats.native.reader import network_from_json
from gridtrim.engine.formats.networks import load_network
from gridtrim.engine.formats.points import points_of_table, read_points
from gridtrim.engine.formats.table import ColumnSpec, CsvTable, check_header
from gridtrim.engine.measurements.points import Points
from gridtrim.engine.network.model import Network
from gridtrim.schemas import points as schema
from gridtrim.schemas.errors import InputError

NETWORK = Path("network")  # in messages, the argument stands where a file's name would
_NETWORKS = (
    "a path, a case name such as case118, a pandapower or pypowsybl network, "
    "a dict of MATPOWER's arrays (baseMVA, bus, gen, branch), or a dict in gridtrim's format"
)
_POINTS = "a path, a DataFrame, a list of dicts, a dict of columns or a structured array"
# A list of dicts has no reason to hold a key that is blank in every row.
_REQUIRED = ("point", "rtu", "kind", "element")


def is_path(value: object) -> bool:
    return isinstance(value, str | os.PathLike)


def wrong_type(value: object, argument: str, accepted: str) -> InputError:
    return InputError(f"got {type(value).__name__}; give {accepted}", argument)


def as_network(source: Any, encoding: str | None = None) -> Network:
    if is_path(source):
        return load_network(os.fspath(source), encoding)
    if isinstance(source, Network):
        return source
    if is_pandapower_net(source):
        return pandapower_network(net_document(source), NETWORK)
    if (powsybl := sys.modules.get("pypowsybl.network")) and isinstance(source, powsybl.Network):
        from gridtrim.engine.formats.imports.powsybl.network import import_powsybl

        return import_powsybl(source, NETWORK)
    if isinstance(source, Mapping) and "baseMVA" in source:
        return network_of_case(source, NETWORK)
    if isinstance(source, Mapping) and "format" in source:
        return network_from_json(dict(source), NETWORK)
    raise wrong_type(source, str(NETWORK), _NETWORKS)


def as_points(source: Any, network: Network, encoding: str | None = None) -> Points:
    """A mistake's line is the one that its row would have in a CSV file."""
    if is_path(source):
        return read_points(os.fspath(source), network, encoding)
    if isinstance(source, Points):
        return source
    if (table := table_of_columns(source, "points") or table_of_records(source)) is None:
        raise wrong_type(source, "points", _POINTS)
    if not (columns := [list(map(cell_text, cells)) for cells in zip(*table.rows, strict=True)]):
        raise InputError("the table has no rows; give one for each point", "points")
    known = (*schema.COLUMNS, *schema.OPTIONAL_COLUMNS)
    spec = ColumnSpec(_REQUIRED, set(known) - set(_REQUIRED), schema.MAX_POINTS, schema.MAX_BYTES)
    check_header(table.header, "points", 1, spec)
    cells = CsvTable(table.header, columns, np.arange(len(columns[0])) + 2, ",")
    return points_of_table(cells, network, Mistakes("points"))
