"""Load a network with its points. The docs offer `load_model` under this import path."""

import hashlib
import re
from dataclasses import Field, dataclass, fields, is_dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import orjson

from gridtrim.engine.calibration.curves import Curves
from gridtrim.engine.formats.calibration import read_curves
from gridtrim.engine.formats.coordinates import read_coordinates, substation_coordinates
from gridtrim.engine.formats.native.writer import network_json
from gridtrim.engine.formats.networks import load_network
from gridtrim.engine.formats.points import read_points
from gridtrim.engine.measurements.points import Points, Target
from gridtrim.engine.measurements.switch_flows import with_switch_flows
from gridtrim.engine.network.model import Network
from gridtrim.engine.problem.estimate import Estimate
from gridtrim.engine.runtime.arrays import Complexes, Ints
from gridtrim.schemas.settings import GRID_CHARACTERS

# Fields that the hash leaves out. It also leaves out those marked `hashed: False`, so that a new
# field does not change released hashes, empty ones marked `hashed: "if any"`, and columns that
# hold only their `blank` value.
_NOT_CONTENT = {(Network, "name"), (Network, "notes")}


@dataclass(frozen=True, eq=False)
class LoadedModel:
    """A grid's name, network, points and calibration curves, with the hash of the two files."""

    grid: str
    network: Network
    points: Points
    hash: str
    coordinates: Complexes  # of the buses on a map; NaN where the user gives none
    point_rows: dict[str, int]  # by name
    point_nodes: Ints  # the node at which each point is metered
    point_buses: Ints  # the id, in the network file, of that node's bus
    curves: Curves | None = None

    def is_same(self, other: "LoadedModel") -> bool:
        """Also compares what the hash leaves out: limits, tables, coordinates and curves."""
        curves = [model.curves and model.curves.content() for model in (self, other)]
        same_map = self.coordinates.tobytes() == other.coordinates.tobytes()
        if not (self.hash == other.hash and same_map and curves[0] == curves[1]):
            return False
        networks = (replace(model.network, name="", notes=()) for model in (self, other))
        return len(set(map(network_json, networks))) == 1

    def buses_of(self, estimate: Estimate, points: Ints) -> tuple[int, ...]:
        """The ids of the buses at which these points are metered."""
        return buses_at(estimate, self.point_nodes[points])


def buses_at(estimate: Estimate, nodes: Ints) -> tuple[int, ...]:
    rows = estimate.equipment().node_bus[nodes]
    return tuple(np.unique(estimate.buses.labels.id[rows]).tolist())


def grid_name(network: str | Path) -> str:
    return re.sub(f"[^{GRID_CHARACTERS}]", "_", Path(network).stem)[:128] or "grid"


def _point_nodes(network: Network, points: Points) -> Ints:
    """The node at which each point is metered. A switch, or a whole branch, gives its first."""
    nodes = network.branches.nodes
    node_of = {
        Target.BUS: np.unique(network.nodes.bus, return_index=True)[1],
        Target.NODE: np.arange(len(network.nodes.bus)),
        Target.BRANCH: nodes[:, 0],
        Target.SWITCH: network.switches.nodes[:, 0],
        Target.SHUNT: network.shunts.node,
        Target.GENERATOR: network.generators.node,
        Target.LOAD: network.loads.node,
    }
    found = np.empty(len(points.name), np.int64)
    for target, node in node_of.items():
        found[points.target == target] = node[points.element[points.target == target]]
    found[points.end == 1] = nodes[points.element[points.end == 1], 1]
    return found


def make_model(grid: str, network: Network, points: Points) -> LoadedModel:
    network, points = with_switch_flows(network, points)
    digest = hashlib.sha256(_content(network) + _content(points)).hexdigest()[:16]
    rows, nodes = {name: row for row, name in enumerate(points.name)}, _point_nodes(network, points)
    buses = network.buses.id[network.nodes.bus[nodes]]
    return LoadedModel(
        grid, network, points, digest, substation_coordinates(network), rows, nodes, buses
    )


def load_model(
    network: str | Path,
    points: str | Path,
    grid: str | None = None,
    places: Path | None = None,
    calibration: Path | None = None,
    encoding: str | None = None,
) -> LoadedModel:
    loaded = load_network(network, encoding)
    model = make_model(grid or grid_name(network), loaded, read_points(points, loaded, encoding))
    if calibration:
        model = replace(model, curves=read_curves(calibration, model.points, encoding))
    if places:
        model = replace(model, coordinates=read_coordinates(places, loaded, encoding))
    return model


def _is_hashed(table: object, field: Field[Any]) -> bool:
    value, hashed = getattr(table, field.name), field.metadata.get("hashed", True)
    if "blank" in field.metadata:
        blanks = np.full(len(value), field.metadata["blank"])
        return not np.array_equal(value, blanks, equal_nan=True)
    if (type(table), field.name) in _NOT_CONTENT:
        return False
    return bool(value if hashed == "if any" else hashed)


def _content(value: object) -> bytes:
    """A digest of what was read, so that a file's name, comments and spelling do not count."""
    if is_dataclass(value):
        names = [field.name for field in fields(value) if _is_hashed(value, field)]
        content = b"".join(_content(getattr(value, name)) for name in names)
    elif isinstance(value, np.ndarray):
        content = (value + 0).tobytes()  # adding zero turns -0.0 into 0.0
    else:
        content = orjson.dumps(value, option=orjson.OPT_SERIALIZE_NUMPY)
    return hashlib.sha256(content).digest()
