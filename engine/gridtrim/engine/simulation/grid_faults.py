"""Real events in the grid, and wrong statuses. Each function yields the places that could serve."""

from collections.abc import Iterator

import numpy as np

from gridtrim.engine.arrays import Ints
from gridtrim.engine.metering.points import Kind
from gridtrim.engine.simulation.placement import equipped
from gridtrim.engine.simulation.scene import LOADED_SIGMAS, Fault, Scene

# Q over P of a load with a power factor of 0.96.
REACTIVE_SHARE = 0.3


def clean(_: Scene) -> Iterator[Fault]:
    yield Fault("No fault")


def load_trip(scene: Scene) -> Iterator[Fault]:
    for bus in scene.shuffled(scene.large_loads).tolist():
        size = scene.loads[bus].real * scene.network.base_mva
        words = f"A load of {size:.3g} MW trips at {scene.bus_name(bus)}; every meter is right"
        yield Fault(words, load_gain={bus: 0.0})


def missing_load(scene: Scene) -> Iterator[Fault]:
    points, ends = scene.points, scene.ends
    flows = np.flatnonzero(scene.flow & (points.kind == Kind.P_FLOW))
    for bus in scene.shuffled(scene.live & ~equipped(scene.network)).tolist():
        around = flows[(ends[points.element[flows]] == bus).any(axis=1)]
        # Large against the noise in the bus's balance, so that the meters can show it.
        size = LOADED_SIGMAS * float(np.linalg.norm(points.sigma[around]))
        load = complex(1, REACTIVE_SHARE) * size / scene.network.base_mva
        words = (
            f"A load of {size:.3g} MW appears at {scene.bus_name(bus)}, where the model has none"
        )
        yield Fault(words, load_added={bus: load})


def _switchable(scene: Scene) -> Iterator[tuple[int, Ints]]:
    """Each spare branch whose meters show a large flow, and its status point."""
    points = scene.points
    for branch in scene.shuffled(scene.spare_branches(scene.loaded)).tolist():
        yield branch, np.flatnonzero((points.kind == Kind.STATUS) & (points.element == branch))


def switching(scene: Scene) -> Iterator[Fault]:
    for branch, _ in _switchable(scene):
        words = f"The breakers of {scene.branch_name(branch)} open, and are rightly reported"
        yield Fault(words, branches=(branch,), opens=True)


def false_closed(scene: Scene) -> Iterator[Fault]:
    for branch, status in _switchable(scene):
        words = f"The breakers of {scene.branch_name(branch)} open, but still read closed"
        yield Fault(words, status, gain=0.0, bias=1.0, branches=(branch,), opens=True)


def false_open(scene: Scene) -> Iterator[Fault]:
    for branch, status in _switchable(scene):
        words = f"The breakers of {scene.branch_name(branch)} read open, but are still closed"
        yield Fault(words, status, gain=0.0, branches=(branch,))
