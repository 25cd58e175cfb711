"""The branches' and shunts' parameters as one vector, and the ranges that they may take.

For m branches, parameter `kind * m + row` is that kind of that branch. The shunts' come last.
"""

from dataclasses import dataclass, replace
from enum import IntEnum
from functools import cached_property

import numpy as np

from gridtrim.engine.measurements.points import SETTINGS, Kind, Points, Target
from gridtrim.engine.measurements.positions import POSITIONS, PositionTables
from gridtrim.engine.network.equations import build_admittance
from gridtrim.engine.network.model import Branches, Network, TapChanger
from gridtrim.engine.runtime.arrays import Floats, Ints, Mask
from gridtrim.engine.topology.processor import Topology

# Where the file gives no range. Tap changers span about 10 to 20% each way from their middle.
RATIO_SPAN = 0.25
SHIFT_SPAN = np.radians(60.0)
IMPEDANCE_FACTOR = 4.0  # a line that seems longer still is more likely open
SHUNT_FACTOR = 4.0  # the file may have caught a bank with one section in


class Parameter(IntEnum):
    """The kinds of parameter. The last is a shunt's, and the others a branch's."""

    RATIO = 0
    SHIFT = 1
    REACTANCE = 2
    RESISTANCE = 3
    SUSCEPTANCE = 4

    @property
    def unit(self) -> str:
        return {Parameter.SHIFT: "deg", Parameter.SUSCEPTANCE: "Mvar"}.get(self, "pu")

    @property
    def element_type(self) -> str:
        return "shunt" if self == Parameter.SUSCEPTANCE else "branch"


class Mobility(IntEnum):
    """What the network file says of whether a parameter moves in operation."""

    LISTED = 0  # it gives a range
    SHOWN = 1  # it has a ratio other than 1, or a shift
    UNLISTED = 2  # any other transformer or shunt
    FIXED = 3  # an impedance


@dataclass(frozen=True)
class ParameterTable:
    """Each parameter's value in the file, its range and step, and the points that read taps."""

    network: Network
    kind: Ints
    row: Ints  # of its branch or shunt
    nodes: Ints  # (parameters, 2): the ends of its branch, or its shunt's node twice
    file: Floats
    low: Floats
    high: Floats
    step: Floats  # counted from `low`; 0 where any value will do
    mobility: Ints
    is_off: Mask  # shunts that the file has open and that no point reports: their value is 0
    readers: Ints  # the points of taps and shunts ...
    read: Ints  # ... and the parameter that each reads
    first_position: Floats  # of a reader that sends a position; NaN for one that sends a value
    at_position: Floats  # (readers, positions): the parameter there; NaN beyond the last

    @property
    def branches(self) -> int:
        return len(self.network.branches.name)

    @cached_property
    def is_free(self) -> Mask:
        return self.high > self.low

    @cached_property
    def movable(self) -> Ints:
        """The taps, phase shifters and shunts."""
        return np.flatnonzero(self.is_free & (self.mobility != Mobility.FIXED))

    def place(self, parameter: int) -> tuple[Parameter, int]:
        return Parameter(self.kind[parameter]), int(self.row[parameter])

    def factor(self, parameter: int) -> float:
        """From the engine's unit to that of its kind."""
        factors = {Parameter.SHIFT: 180 / np.pi, Parameter.SUSCEPTANCE: self.network.base_mva}
        return factors.get(self.place(parameter)[0], 1.0)

    def named(self, parameter: int) -> str:
        (kind, row), network = self.place(parameter), self.network
        names = network.shunts.name if kind == Parameter.SUSCEPTANCE else network.branches.name
        return f"the {kind.name.lower()} of {kind.element_type} {names[row]}"

    def position(self, parameter: Ints | int, value: Floats | float) -> Floats:
        """The nearest value that the equipment can have."""
        low, high, step = self.low[parameter], self.high[parameter], self.step[parameter]
        steps = np.round((np.clip(value, low, high) - low) / np.where(step > 0, step, 1.0))
        return np.asarray(np.clip(np.where(step > 0, low + steps * step, value), low, high))

    def end_buses(self, topology: Topology, parameters: Ints | int) -> Ints:
        return np.atleast_2d(topology.partition.bus_of_node[self.nodes[parameters]])

    def connected_shunts(self, topology: Topology) -> Mask:
        """Those whose susceptance counts."""
        return topology.shunts | (
            self.is_off & topology.sections.attached[self.network.shunts.node]
        )

    @cached_property
    def _coupled(self) -> list[TapChanger]:
        """The tap changers that move more than their own parameter."""
        return [
            each
            for each in self.network.branches.tap_changers
            if np.ptp(each.ratio if each.is_shifter else each.shift_rad)
            or (each.impedance != each.impedance[0]).any()
        ]

    def network_at(self, values: Floats) -> Network:
        network, of_branches = self.network, Parameter.SUSCEPTANCE * self.branches
        ratio, shift, x, r = values[:of_branches].reshape(Parameter.SUSCEPTANCE, -1)
        branches = replace(
            network.branches, ratio=ratio.copy(), shift_rad=shift.copy(), impedance=r + 1j * x
        )
        for changer in self._coupled:
            at = changer.is_shifter * self.branches + changer.branch
            if values[at] != self.file[at]:
                _follow(changer, self.file[at], values[at], branches)
        admittance = network.shunts.admittance.real * ~self.is_off + 1j * values[of_branches:]
        return replace(
            network, branches=branches, shunts=replace(network.shunts, admittance=admittance)
        )

    def applied(self, topology: Topology, values: Floats) -> Topology:
        """The same topology, with the admittances of these parameters."""
        network, bus = self.network_at(values), topology.partition.bus_of_node
        y = build_admittance(network, bus, topology.ends, self.connected_shunts(topology))
        return replace(topology, admittance=y)


def _follow(changer: TapChanger, old: float, new: float, branches: Branches) -> None:
    """Change the branch's other parameters as the table does between these values of its own."""
    own = changer.shift_rad if changer.is_shifter else changer.ratio
    order, row = np.argsort(own, kind="stable"), changer.branch
    branches.impedance[row] += np.diff(np.interp([old, new], own[order], changer.impedance[order]))[
        0
    ]
    other = changer.ratio if changer.is_shifter else changer.shift_rad
    before, after = np.interp([old, new], own[order], other[order])
    if changer.is_shifter:
        branches.ratio[row] *= after / before
    else:
        branches.shift_rad[row] += after - before


def _readers(network: Network, points: Points) -> tuple[Ints, Ints, Floats, Floats]:
    """The last four fields of `ParameterTable`."""
    readers, m = np.flatnonzero(np.isin(points.kind, SETTINGS)), len(network.branches.name)
    kind, element, tables = points.kind[readers], points.element[readers], PositionTables(network)
    read = element + (points.target[readers] == Target.SHUNT) * Parameter.SUSCEPTANCE * m
    first, values = np.full(len(readers), np.nan), dict[int, Floats]()
    for k in np.flatnonzero(np.isin(kind, POSITIONS)).tolist():
        if kind[k] == Kind.SHUNT_STEP:
            steps = tables.steps(element[k])
            first[k], values[k] = steps.first_step, steps.susceptance
        elif changer := tables.tap_changer(element[k], kind[k]):
            read[k] += changer.is_shifter * m
            first[k] = changer.first_position
            values[k] = changer.shift_rad if changer.is_shifter else changer.ratio
    at_position = np.full((len(readers), 1 + max(map(len, values.values()), default=0)), np.nan)
    for k, row in values.items():
        at_position[k, : len(row)] = row
    return readers, read, first, at_position


def _range(given: Floats, low: Floats, high: Floats, unlisted: Ints | int) -> Floats:
    """(4, elements): low, high, step and mobility. The file's range goes before the default."""
    default = np.stack([low, high, 0 * low, 0 * low + unlisted])
    if not len(given):
        return default
    listed = np.vstack([given.T, 0 * given[:, 0] + Mobility.LISTED])
    return np.where(np.isnan(listed), default, listed)


def tabulate(network: Network, points: Points) -> ParameterTable:
    branches, shunts = network.branches, network.shunts
    readers, read, first_position, at_position = _readers(network, points)
    ratio, shift, z, b = (
        branches.ratio,
        branches.shift_rad,
        branches.impedance,
        shunts.admittance.imag,
    )
    has_tap = network.is_transformer.copy()
    has_tap[points.element[points.kind == Kind.TAP]] = True
    ratio_span = RATIO_SPAN * ratio * has_tap
    # A multiple of 30 degrees is the windings' vector group, which never moves.
    shift_span = SHIFT_SPAN * (abs(np.sin(6 * shift)) > 1e-6)
    off_nominal = np.where(ratio != 1, Mobility.SHOWN, Mobility.UNLISTED)
    ranges = [
        _range(branches.ratio_range, ratio - ratio_span, ratio + ratio_span, off_nominal),
        _range(branches.shift_range, shift - shift_span, shift + shift_span, Mobility.SHOWN),
    ]
    for part in (z.imag, z.real):
        low, high = np.sort([part / IMPEDANCE_FACTOR, part * IMPEDANCE_FACTOR], axis=0)
        ranges.append(_range(part[:0], low, high, Mobility.FIXED))
    most = SHUNT_FACTOR * b
    ranges.append(_range(shunts.b_range, most.clip(max=0), most.clip(0), Mobility.UNLISTED))
    low, high, step, mobility = np.hstack(ranges)
    is_off = ~shunts.closed
    is_off[points.element[(points.kind == Kind.STATUS) & (points.target == Target.SHUNT)]] = False
    kinds, m = int(Parameter.SUSCEPTANCE), len(ratio)
    file = np.concatenate([ratio, shift, z.imag, z.real, b * ~is_off])
    return ParameterTable(
        network=network,
        kind=np.repeat(np.arange(kinds + 1), [m] * kinds + [len(b)]),
        row=np.r_[np.tile(np.arange(m), kinds), np.arange(len(b))],
        nodes=np.r_[np.tile(branches.nodes, (kinds, 1)), np.c_[shunts.node, shunts.node]],
        file=file,
        low=np.minimum(low, file),
        high=np.maximum(high, file),
        step=step,
        mobility=mobility.astype(np.int64),
        is_off=is_off,
        readers=readers,
        read=read,
        first_position=first_position,
        at_position=at_position,
    )
