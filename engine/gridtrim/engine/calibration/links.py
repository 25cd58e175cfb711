"""What each RTU would tie together, were it calibrated.

Trusted meters reach every other meter once they observe the grid: a spanning tree, each branch of
which has its own flow or injection, and a voltage (Krumpholz, Clements and Davis 1980).
"""

from dataclasses import dataclass

import numpy as np

from gridtrim.engine.measurements.meters import Meters, Role
from gridtrim.engine.measurements.observability import join_buses
from gridtrim.engine.network.equations import Incidence
from gridtrim.engine.runtime.arrays import Floats, Ints, Mask
from gridtrim.engine.topology.processor import Topology

FREE = -1  # in place of an RTU: a zero injection, which needs no calibration


@dataclass(frozen=True)
class Links:
    incidence: Incidence
    joined: Mask
    power: Ints  # the P quantities that one RTU meters together with their Q ...
    power_rtu: Ints
    voltage: Ints  # ... and the buses whose voltage it meters
    voltage_rtu: Ints

    @property
    def buses(self) -> int:
        return len(self.incidence.start) - 1

    def groups(self, trusted: Mask) -> Ints:
        """Of each bus: the root of those whose voltages the trusted RTUs tie to its own."""
        chosen = np.append(trusted, True)[self.power_rtu]
        return join_buses(self.incidence, self.joined, self.power[chosen])[0][:-1]

    def anchored(self, trusted: Mask, groups: Ints) -> Mask:
        """The buses in a group that has a trusted voltage."""
        has_voltage = np.zeros(self.buses, bool)
        has_voltage[groups[self.voltage[trusted[self.voltage_rtu]]]] = True
        return has_voltage[groups]


def find_links(topology: Topology, meters: Meters, zero_injections: bool) -> Links:
    n, quantity = len(topology.island), meters.quantity
    rtu = np.where(meters.role == Role.ZERO, FREE, meters.groups.of_row)
    usable = (meters.role == Role.METER) & (rtu >= 0) | (meters.role == Role.ZERO) & zero_injections
    is_power = usable & (quantity >= n) & (quantity < 3 * n + 2 * len(topology.incidence.bus))
    key = (rtu + 1) * (quantity.max(initial=0) + 2) + quantity
    paired = is_power & ((quantity - n) % 2 == 0) & np.isin(key + 1, key[is_power])
    volts = usable & meters.is_voltage
    pairs = quantity[paired], rtu[paired]
    return Links(topology.incidence, topology.joined, *pairs, quantity[volts], rtu[volts])


@dataclass(frozen=True)
class Task:
    """The buses to reach, and what it costs to trust each RTU: 0 if it is, inf if it cannot be."""

    links: Links
    cost: Floats
    goal: Ints  # each bus's group with every RTU trusted that can be; -1 if that has no voltage

    def shortfall(self, trusted: Mask) -> int:
        """How many joins and voltages are lacking. The paper's energy is the unobserved buses."""
        groups, buses = self.links.groups(trusted), np.arange(len(self.goal))
        has_voltage = np.zeros(len(buses) + 1, bool)
        has_voltage[self.goal[self.links.voltage[trusted[self.links.voltage_rtu]]]] = True
        pieces = np.count_nonzero((groups == buses) & (self.goal >= 0))
        return int(pieces - np.count_nonzero(has_voltage[:-1]))


def set_task(links: Links, cost: Floats) -> Task:
    groups = links.groups(np.isfinite(cost))
    return Task(links, cost, np.where(links.anchored(np.isfinite(cost), groups), groups, -1))
