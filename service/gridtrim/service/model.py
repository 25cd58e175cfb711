"""A network with its points, its name and the hash that identifies them."""

import hashlib
import re
from dataclasses import dataclass, fields, is_dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np
import orjson

from gridtrim.engine.calibration.curves import Curves
from gridtrim.engine.formats.calibration import read_curves
from gridtrim.engine.formats.coordinates import read_places, substation_places
from gridtrim.engine.formats.networks import load_network
from gridtrim.engine.formats.points import read_points
from gridtrim.engine.measurements.points import Points, Target
from gridtrim.engine.network.model import Network
from gridtrim.engine.problem.estimate import Estimate
from gridtrim.engine.runtime.arrays import Complexes, Ints
from gridtrim.schemas.settings import GRID_CHARACTERS

# Nor does a field marked `hashed: False` count: one added later must not change released hashes.
# One marked `hashed: "if any"` counts unless it is empty.
_NOT_CONTENT = {(Network, "name"), (Network, "notes")}


@dataclass(frozen=True, eq=False)
class Model:
    grid: str
    network: Network
    points: Points
    hash: str
    places: Complexes  # of the buses on a map; NaN where the user gives none
    curves: Curves | None = None

    def is_same(self, other: "Model") -> bool:
        """The hash leaves out what may change under a running estimate."""
        mine, theirs = (
            (m.hash, m.places.tobytes(), m.curves and m.curves.content()) for m in (self, other)
        )
        return mine == theirs

    @cached_property
    def point_rows(self) -> dict[str, int]:
        return {name: row for row, name in enumerate(self.points.name)}

    @cached_property
    def point_nodes(self) -> Ints:
        """The node at which each point is metered; a branch's or switch's first, if it has two."""
        network, points = self.network, self.points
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

    @cached_property
    def point_buses(self) -> Ints:
        """The id of the file's bus at which each point is metered."""
        return self.network.buses.id[self.network.nodes.bus[self.point_nodes]]

    def buses_of(self, estimate: Estimate, points: Ints) -> tuple[int, ...]:
        """The ids of the buses at which these points are metered."""
        rows = estimate.equipment().node_bus[self.point_nodes[points]]
        return tuple(np.unique(estimate.buses.labels.id[rows]).tolist())


def grid_name(network: str | Path) -> str:
    return re.sub(f"[^{GRID_CHARACTERS}]", "_", Path(network).stem)[:128] or "grid"


def make_model(grid: str, network: Network, points: Points) -> Model:
    digest = hashlib.sha256(_content(network) + _content(points))
    return Model(grid, network, points, digest.hexdigest()[:16], substation_places(network))


def load_model(
    network: str | Path,
    points: str | Path,
    grid: str | None = None,
    places: Path | None = None,
    calibration: Path | None = None,
) -> Model:
    loaded = load_network(network)
    model = make_model(grid or grid_name(network), loaded, read_points(Path(points), loaded))
    if calibration:
        model = replace(model, curves=read_curves(calibration, model.points))
    return replace(model, places=read_places(places, loaded)) if places else model


def _content(value: object) -> bytes:
    """A digest of what was read, so that a file's name, comments and spelling do not count."""
    if is_dataclass(value):
        counted = [f for f in fields(value) if f.metadata.get("hashed", True)]
        counted = [
            f for f in counted if f.metadata.get("hashed") != "if any" or getattr(value, f.name)
        ]
        names = [f.name for f in counted if (type(value), f.name) not in _NOT_CONTENT]
        content = b"".join(_content(getattr(value, name)) for name in names)
    elif isinstance(value, np.ndarray):
        content = (value + 0).tobytes()  # adding zero turns -0.0 into 0.0
    else:
        content = orjson.dumps(value, option=orjson.OPT_SERIALIZE_NUMPY)
    return hashlib.sha256(content).digest()
