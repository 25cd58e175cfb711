"""Real changes of load. Each function yields its fault at every possible place."""

from collections.abc import Iterator

import numpy as np

from gridtrim.engine.measurements.points import Kind
from gridtrim.engine.simulation.faults.fault import LOADED_SIGMAS, NO_FAULT, BaseCase, Fault
from gridtrim.engine.simulation.placement import equipped

# Q over P of a load with a power factor of 0.96.
REACTIVE_SHARE = 0.3


def clean(_: BaseCase) -> Iterator[Fault]:
    yield NO_FAULT


def load_trip(base: BaseCase) -> Iterator[Fault]:
    for bus in base.shuffled(base.large_loads).tolist():
        size = base.loads[bus].real * base.network.base_mva
        description = f"A load of {size:.3g} MW trips at {base.bus_name(bus)}; every meter is right"
        yield Fault(description, load_gain={bus: 0.0})


def missing_load(base: BaseCase) -> Iterator[Fault]:
    points, ends = base.points, base.ends
    flows = np.flatnonzero(base.flow & (points.kind == Kind.P_FLOW))
    for bus in base.shuffled(base.live & ~equipped(base.network)).tolist():
        around = flows[(ends[points.element[flows]] == bus).any(axis=1)]
        # Large against the noise in the bus's balance, so that the meters can show it.
        size = LOADED_SIGMAS * float(np.linalg.norm(points.sigma[around]))
        load = complex(1, REACTIVE_SHARE) * size / base.network.base_mva
        description = f"A load of {size:.3g} MW appears at {base.bus_name(bus)}"
        yield Fault(f"{description}, where the model has none", load_added={bus: load})
