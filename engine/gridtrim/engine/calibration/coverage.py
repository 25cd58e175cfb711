"""Which buses the meters of a set of trusted RTUs observe.

Trusted meters give a reference for every other meter once they observe the grid. That takes a
voltage, and a spanning tree with a flow or injection for each branch (Krumpholz, Clements and Davis
1980).
"""

from dataclasses import dataclass

import numpy as np

from gridtrim.engine.measurements.meters import Meters, Role
from gridtrim.engine.measurements.observability import join_buses
from gridtrim.engine.network.equations import Incidence
from gridtrim.engine.runtime.arrays import Floats, Ints, Mask
from gridtrim.engine.topology.processor import Topology

NO_RTU = -1  # for a zero injection, which needs no calibration


@dataclass(frozen=True)
class RtuCoverage:
    """The power pairs and the voltages that each RTU meters, on the network's graph."""

    incidence: Incidence
    joined: Mask
    power: Ints  # the P quantities whose Q the same RTU meters
    power_rtu: Ints
    voltage: Ints  # the buses whose voltage an RTU meters
    voltage_rtu: Ints

    @property
    def buses(self) -> int:
        return len(self.incidence.start) - 1

    def islands(self, trusted: Mask) -> Ints:
        """The observable island of each bus under the trusted RTUs, named by its root bus."""
        chosen = np.append(trusted, True)[self.power_rtu]
        return join_buses(self.incidence, self.joined, self.power[chosen])[0][:-1]


def find_coverage(topology: Topology, meters: Meters, zero_injections: bool) -> RtuCoverage:
    quantity = meters.quantity
    rtu = np.where(meters.role == Role.ZERO, NO_RTU, meters.groups.of_row)
    usable = (meters.role == Role.METER) & (rtu >= 0) | (meters.role == Role.ZERO) & zero_injections
    is_power = usable & meters.is_power
    key = (rtu + 1) * (quantity.max(initial=0) + 2) + quantity
    paired = is_power & meters.is_active & np.isin(key + 1, key[is_power])
    volts = usable & meters.is_voltage
    pairs = quantity[paired], rtu[paired]
    return RtuCoverage(topology.incidence, topology.joined, *pairs, quantity[volts], rtu[volts])


@dataclass(frozen=True)
class PlanProblem:
    """The buses to observe, and each RTU's cost: 0 if calibrated, inf if it cannot be visited."""

    coverage: RtuCoverage
    cost: Floats
    target_island: Ints  # of each bus, if all visitable RTUs are trusted; -1 with no voltage

    def shortfall(self, trusted: Mask) -> int:
        """How many tree branches and voltages are lacking. The paper counts unobserved buses."""
        coverage, target = self.coverage, self.target_island
        has_voltage = np.zeros(len(target) + 1, bool)
        has_voltage[target[coverage.voltage[trusted[coverage.voltage_rtu]]]] = True
        is_root = (coverage.islands(trusted) == np.arange(len(target))) & (target >= 0)
        return int(np.count_nonzero(is_root) - np.count_nonzero(has_voltage[:-1]))


def plan_problem(coverage: RtuCoverage, cost: Floats) -> PlanProblem:
    visitable = np.isfinite(cost)
    islands = coverage.islands(visitable)
    with_voltage = islands[coverage.voltage[visitable[coverage.voltage_rtu]]]
    return PlanProblem(coverage, cost, np.where(np.isin(islands, with_voltage), islands, -1))
