"""Real changes of load. Each function yields the places that could serve."""

from collections.abc import Iterator

import numpy as np

from gridtrim.engine.measurements.points import Kind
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
