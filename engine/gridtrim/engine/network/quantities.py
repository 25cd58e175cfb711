"""The one index of the quantities that can be metered.

Terminal t is end `t % 2` of branch `t // 2`, so `t ^ 1` is its far end. For n buses, one vector has
the voltage magnitudes, then P and Q into each bus, then P and Q into each terminal. The quantity of
a bus's voltage is therefore the bus itself. Angles, currents and grouped flows come last: see
`measurements.derived`.

The functions take numbers or arrays, from Python or from a kernel.
"""

from typing import Any, TypeVar

from numpy.typing import NDArray

from gridtrim.engine.runtime.arrays import Ints, Mask
from gridtrim.engine.runtime.jit import shared

Index = TypeVar("Index", int, Ints)
Vector = TypeVar("Vector", bound=NDArray[Any])


@shared
def injection_of(buses: int, bus: Index, reactive: Index | Mask | int) -> Index:
    return buses + 2 * bus + reactive  # type: ignore[return-value]


@shared
def flow_of(buses: int, terminal: Index, reactive: Index | Mask | int) -> Index:
    return 3 * buses + 2 * terminal + reactive  # type: ignore[return-value]


@shared
def first_flow(buses: int) -> int:
    """The quantities before it are voltages and injections."""
    return flow_of(buses, 0, 0)


@shared
def quantity_count(buses: int, terminals: int) -> int:
    """Of the voltages, injections and flows."""
    return flow_of(buses, terminals, 0)


@shared
def injection_bus(buses: int, quantity: Index) -> Index:
    return (quantity - buses) // 2


@shared
def flow_terminal(buses: int, quantity: Index) -> Index:
    """Negative for a voltage or an injection."""
    return (quantity - first_flow(buses)) // 2


@shared
def power_part(buses: int, quantity: Index) -> Index:
    """Of an injection or a flow: 0 for P, 1 for Q."""
    return (quantity - buses) % 2


def split_quantities(buses: int, vector: Vector) -> tuple[Vector, Vector, Vector]:
    """Views of the voltages, the injections (buses, P or Q) and the flows (terminals, P or Q)."""
    injections, flows = vector[buses : first_flow(buses)], vector[first_flow(buses) :]
    return vector[:buses], injections.reshape(-1, 2), flows.reshape(-1, 2)  # type: ignore[return-value]
