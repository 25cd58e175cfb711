"""A fault, and the healthy base case in which a place for it is chosen."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from gridtrim.engine.measurements.points import Kind, Points
from gridtrim.engine.network.model import Network
from gridtrim.engine.runtime.arrays import Complexes, Floats, Ints, Mask
from gridtrim.engine.simulation.switchgear import Switchgear
from gridtrim.engine.topology.graph import spanning_forest

# A gross error in sigma: beyond any noise, but too small for a check of limits to catch.
GROSS_SIGMAS = (15.0, 40.0)
# A fault that scales a reading, or opens a line, shows only where the value is this many sigma.
LOADED_SIGMAS = 15.0


@dataclass(frozen=True)
class Fault:
    """The wrong readings, opened switches and changed loads of one fault.

    A point in `wrong` reads `gain * healthy + bias + drift * scans`, with the scans counted from
    when it was planted.
    """

    description: str
    wrong: Ints = field(default_factory=lambda: np.zeros(0, np.int64))
    gain: Floats | float = 1.0
    bias: Floats | float = 0.0
    drift: Floats | float = 0.0
    branches: tuple[int, ...] = ()  # the rows that it concerns
    opened: tuple[int, ...] = ()  # the slots of the status vector that really open
    invalid: tuple[int, ...] = ()  # the status points that are sent as invalid
    load_gain: Mapping[int, float] = field(default_factory=dict)  # by bus
    load_added: Mapping[int, complex] = field(default_factory=dict)

    def loads(self, healthy: Complexes, bus_of_node: Ints) -> Complexes:
        """The load of each node under this fault."""
        loads = healthy.copy()
        for bus, gain in self.load_gain.items():
            loads[bus_of_node == bus] *= gain
        for bus, power in self.load_added.items():
            loads[np.argmax(bus_of_node == bus)] += power
        return loads


NO_FAULT = Fault("No fault")


@dataclass(frozen=True)
class BaseCase:
    """The grid with no fault: its network, points, loads and readings at present."""

    network: Network  # with the buses that its normal statuses make
    switchgear: Switchgear
    points: Points
    site: Ints  # the bus of each point
    status_point: Ints  # of each slot of the status vector, or -1
    live: Mask  # of each bus
    loads: Complexes  # of each bus
    exact: Floats  # of each point, in its unit
    readings: Floats
    rng: np.random.Generator

    @property
    def has_switches(self) -> bool:
        return bool(self.network.switches.name)

    @property
    def ends(self) -> Ints:
        return self.network.nodes.bus[self.network.branches.nodes]

    @property
    def carrying(self) -> Mask:
        """The branches that are closed and live."""
        carrying: Mask = self.network.branches.closed.all(axis=1) & self.live[self.ends[:, 0]]
        return carrying

    @property
    def analog(self) -> Mask:
        """The meters at live buses. A tap position is none."""
        meters: Mask = self.points.is_meter
        return meters & self.live[self.site]

    @property
    def power(self) -> Mask:
        power: Mask = self.analog & (self.points.kind > Kind.VM) & (self.points.kind < Kind.STATUS)
        return power

    @property
    def flow(self) -> Mask:
        return self.power & (self.points.end >= 0)

    @property
    def loaded(self) -> Mask:
        return self.power & (np.abs(self.exact) > LOADED_SIGMAS * self.points.sigma)

    @property
    def large_loads(self) -> Mask:
        """The buses where a change of load shows on the most precise active power meter."""
        points = self.points
        active = self.power & np.isin(points.kind, (Kind.P_INJ, Kind.P_LOAD, Kind.P_FLOW))
        finest = np.full(len(self.live), np.inf)
        np.minimum.at(finest, self.site[active], (points.sigma * points.per_unit)[active])
        large: Mask = self.loads.real > LOADED_SIGMAS * finest
        return large

    def shuffled(self, mask: Mask) -> Ints:
        return self.rng.permutation(np.flatnonzero(mask))

    def gross_errors(self, points: Ints) -> Floats:
        """A different gross error for each of these points."""
        sizes = self.rng.uniform(*GROSS_SIGMAS, len(points)) * self.rng.choice((-1, 1), len(points))
        gross_errors: Floats = sizes * self.points.sigma[points]
        return gross_errors

    def branches_with(self, flows: Mask) -> Mask:
        """The branches that have one of these flow meters."""
        return np.bincount(self.points.element[flows & self.flow], minlength=len(self.ends)) > 0

    def redundant_branches(self, flows: Mask) -> Mask:
        """Branches with one of these meters, whose loss leaves every bus connected and observable.

        They are those outside a spanning forest of the metered branches.
        """
        wanted = self.carrying & self.branches_with(flows)
        others = self.carrying & self.branches_with(self.flow) & ~wanted
        order = np.concatenate([self.shuffled(others), self.shuffled(wanted)])
        return wanted & ~spanning_forest(len(self.live), self.ends, order)

    def bus_name(self, bus: int) -> str:
        number, name = str(self.network.buses.id[bus]), self.network.buses.name[bus]
        return f"bus {number}" if name == number else f"bus {number} ({name})"

    def branch_name(self, branch: int) -> str:
        return f"branch {branch + 1} ({self.network.branches.name[branch]})"
