"""Every branch's parameters as one vector, and the ranges that they may take.

For m branches, parameter `kind * m + branch` is that kind of that branch.
"""

from dataclasses import dataclass, replace
from enum import IntEnum

import numpy as np

from gridtrim.engine.measurements.points import Kind, Points
from gridtrim.engine.network.equations import build_admittance
from gridtrim.engine.network.model import Network
from gridtrim.engine.runtime.arrays import Floats, Ints, Mask
from gridtrim.engine.topology.processor import Topology

# Where the file gives no range. Tap changers span about 10 to 20% each way from their middle.
RATIO_SPAN = 0.25
SHIFT_SPAN = np.radians(60.0)
IMPEDANCE_FACTOR = 4.0  # a line that seems longer still is more likely open


class Parameter(IntEnum):
    """The kinds of branch parameter."""

    RATIO = 0
    SHIFT = 1
    REACTANCE = 2
    RESISTANCE = 3

    @property
    def unit(self) -> str:
        return "deg" if self == Parameter.SHIFT else "pu"

    @property
    def factor(self) -> float:
        """From the engine's unit to that one."""
        return 180 / np.pi if self == Parameter.SHIFT else 1.0


@dataclass(frozen=True)
class ParameterTable:
    """Each parameter's value in the file, its range and step, and the points that read taps."""

    file: Floats
    low: Floats
    high: Floats
    step: Floats  # counted from `low`; 0 where any value will do
    readers: Ints  # the tap points ...
    read: Ints  # ... and the parameter that each reads

    @property
    def branches(self) -> int:
        return len(self.file) // len(Parameter)

    @property
    def is_free(self) -> Mask:
        return self.high > self.low

    def place(self, parameter: int) -> tuple[Parameter, int]:
        kind, branch = divmod(parameter, self.branches)
        return Parameter(kind), branch

    def named(self, network: Network, parameter: int) -> str:
        kind, branch = self.place(parameter)
        return f"the {kind.name.lower()} of branch {network.branches.name[branch]}"

    def position(self, parameter: Ints | int, value: Floats | float) -> Floats:
        """The nearest value that the equipment can have."""
        low, high, step = self.low[parameter], self.high[parameter], self.step[parameter]
        steps = np.round((np.clip(value, low, high) - low) / np.where(step > 0, step, 1.0))
        return np.asarray(np.clip(np.where(step > 0, low + steps * step, value), low, high))


def _range(given: Floats, value: Floats, span: Floats) -> Floats:
    """(3, branches): low, high and step."""
    default = np.stack([value - span, value + span, 0 * value])
    return np.where(np.isnan(given.T), default, given.T) if len(given) else default


def tabulate(network: Network, points: Points) -> ParameterTable:
    branches, readers = network.branches, np.flatnonzero(points.kind == Kind.TAP)
    ratio, shift, z = branches.ratio, branches.shift_rad, branches.impedance
    has_tap = network.is_transformer.copy()
    has_tap[points.element[readers]] = True
    # A multiple of 30 degrees is the windings' vector group, which never moves.
    shifts = abs(np.sin(6 * shift)) > 1e-6
    ranges = [
        _range(branches.ratio_range, ratio, RATIO_SPAN * ratio * has_tap),
        _range(branches.shift_range, shift, SHIFT_SPAN * shifts),
    ]
    for part in (z.imag, z.real):
        ends = np.sort([part / IMPEDANCE_FACTOR, part * IMPEDANCE_FACTOR], axis=0)
        ranges.append(np.vstack([ends, 0 * part]))
    low, high, step = np.hstack(ranges)
    file = np.concatenate([ratio, shift, z.imag, z.real])
    return ParameterTable(file, low, high, step, readers, points.element[readers])


def with_parameters(network: Network, topology: Topology, values: Floats) -> Topology:
    """The same topology, with the admittances of these parameters."""
    ratio, shift, x, r = values.reshape(len(Parameter), -1)
    branches = replace(network.branches, ratio=ratio, shift_rad=shift, impedance=r + 1j * x)
    network, buses = replace(network, branches=branches), topology.partition.bus_of_node
    return replace(
        topology, admittance=build_admittance(network, buses, topology.ends, topology.shunts)
    )


def end_buses(topology: Topology, parameters: Ints | int) -> Ints:
    ends = topology.incidence.bus.reshape(-1, 2)
    return np.atleast_2d(ends[parameters % len(ends)])
