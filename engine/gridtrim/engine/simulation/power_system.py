"""The simulated power system: its loads, its true state, and the effect of a fault on them."""

import math
from dataclasses import dataclass, replace

import numpy as np
from numpy.random import Generator

from gridtrim.engine.measurements.points import Kind
from gridtrim.engine.network.equations import MAGNITUDE
from gridtrim.engine.network.model import Network
from gridtrim.engine.runtime.arrays import Floats, Mask
from gridtrim.engine.simulation.demand import LoadModel
from gridtrim.engine.simulation.derived_meters import fill_derived_values
from gridtrim.engine.simulation.faults.fault import NO_FAULT, Fault
from gridtrim.engine.simulation.placement import MeteringPlan, place_points
from gridtrim.engine.simulation.switched_network import OperatingPoint, SwitchedNetwork
from gridtrim.engine.topology.processor import file_statuses
from gridtrim.schemas.errors import ConvergenceError

# After an event that moves a voltage further, the loads' variation may cause a voltage collapse.
MAX_VOLTAGE_SHIFT_PU = 0.1
# After this many halvings the loads are as good as the file's.
MAX_EASINGS = 8

SolvedNetwork = tuple[SwitchedNetwork, OperatingPoint]


@dataclass(frozen=True)
class WrongStatus:
    """A status point that reports the wrong position, and how much that changes the flows."""

    point: str
    kind: str  # the name of its fault
    slots: tuple[int, ...]  # in the status vector; two where a branch is wrong at both ends
    reported_closed: bool
    # The largest change of a metered flow, in sigma, if this status alone were as reported.
    # Infinite if that cuts something off, or has no solution.
    effect: float

    @property
    def slot(self) -> int:
        return self.slots[0]


class PowerSystem:
    """The network with no fault, its loads, its meters and its latest operating point."""

    def __init__(
        self, network: Network, plan: MeteringPlan, rng: Generator, demand: LoadModel
    ) -> None:
        self._network, self.demand = network, demand
        self.healthy = SwitchedNetwork(network, file_statuses(network))
        self._last: OperatingPoint | None = None
        self._last = self._solve(self.healthy, NO_FAULT)
        self.placement = place_points(self.healthy.network, plan, self._last.quantities, rng)
        points = self.placement.points
        self._flows = np.flatnonzero(np.isin(points.kind, (Kind.P_FLOW, Kind.Q_FLOW)))
        branches = len(network.branches.name)
        self._metered = np.bincount(points.element[self._flows], minlength=branches) > 0

    def advance(self, seconds: float, switched: SwitchedNetwork, fault: Fault) -> OperatingPoint:
        self.demand.advance(seconds)
        self._last = self.solve_easing_loads(switched, fault)
        return self._last

    @property
    def ratios(self) -> Floats:
        return self._network.branches.ratio

    def set_ratios(self, ratios: Floats) -> None:
        """Move the taps. A network from `network_with` keeps the ratios that it had."""
        self._network = replace(
            self._network, branches=replace(self._network.branches, ratio=ratios)
        )
        self.healthy = SwitchedNetwork(self._network, self.healthy.statuses)

    def solve_easing_loads(self, switched: SwitchedNetwork, fault: Fault) -> OperatingPoint:
        """Solve the power flow. While it diverges, move the loads back towards the file's."""
        for _ in range(MAX_EASINGS):
            try:
                return self._solve(switched, fault)
            except ConvergenceError:
                self.demand.ease()
        return self._solve(switched, fault)

    def exact(self, switched: SwitchedNetwork, solved: OperatingPoint) -> Floats:
        """Each point's true value, in its unit."""
        points, status_point = self.placement.points, self.placement.status_point
        exact: Floats = solved.quantities[self.placement.quantity] / points.per_unit
        exact[~points.analog] = 1.0
        exact[points.kind == Kind.TAP] = self.ratios[points.element[points.kind == Kind.TAP]]
        fill_derived_values(self._network, points, solved, exact)
        exact[status_point[~switched.statuses & (status_point >= 0)]] = 0.0
        return exact

    def network_with(self, fault: Fault) -> SwitchedNetwork:
        if not fault.opened:
            return self.healthy
        statuses = self.healthy.statuses.copy()
        statuses[list(fault.opened)] = False
        return SwitchedNetwork(self._network, statuses)

    def try_fault(self, fault: Fault, healthy: OperatingPoint) -> SolvedNetwork | None:
        """The solved network with this fault. None if it is split, unobservable or collapsing."""
        switched = self.network_with(fault)
        if fault.opened and switched.is_split(self.healthy, self._metered):
            return None
        try:
            solved = self._solve(switched, fault)
        except ConvergenceError:
            return None
        shift = np.abs(solved.state - healthy.state)[switched.live, MAGNITUDE]
        return (switched, solved) if shift.max(initial=0) <= MAX_VOLTAGE_SHIFT_PU else None

    def reported(self, switched: SwitchedNetwork, fault: Fault) -> Mask:
        """The status vector that the points report. A wrong status reads its fault's bias."""
        status_point, statuses = self.placement.status_point, switched.statuses.copy()
        reading = np.zeros(len(self.placement.site))
        reading[fault.wrong] = fault.bias
        wrong = np.isin(status_point, fault.wrong)
        statuses[wrong] = reading[status_point[wrong]] > 0
        return statuses

    def wrong_statuses(
        self, switched: SwitchedNetwork, truth: OperatingPoint, fault: Fault, kinds: dict[int, str]
    ) -> list[WrongStatus]:
        reported, status_point = self.reported(switched, fault), self.placement.status_point
        differs, found = reported != switched.statuses, []
        for point in dict.fromkeys(status_point[differs].tolist()):
            own = differs & (status_point == point)
            effect = self._effect(switched.statuses ^ own, truth, fault)
            name, slots = self.placement.points.name[point], tuple(np.flatnonzero(own).tolist())
            closed = bool(reported[slots[0]])
            found.append(WrongStatus(name, kinds.get(point, ""), slots, closed, effect))
        return found

    def _effect(self, statuses: Mask, truth: OperatingPoint, fault: Fault) -> float:
        as_reported = SwitchedNetwork(self._network, statuses)
        if as_reported.is_split(self.healthy, np.ones(len(self._metered), bool)):
            return math.inf
        try:
            change = self._solve(as_reported, fault).quantities - truth.quantities
        except ConvergenceError:
            return math.inf
        points = self.placement.points
        sigmas = np.abs(change[self.placement.quantity]) / (points.sigma * points.per_unit)
        return float(sigmas[self._flows].max(initial=0))

    def _solve(self, switched: SwitchedNetwork, fault: Fault) -> OperatingPoint:
        loads = fault.loads(self.demand.loads, self.healthy.network.nodes.bus)
        return switched.solve(self.demand.injection(switched.island, loads), loads, self._last)
