"""The grid behind the meters: its demand, its state, and what a fault would do to it."""

import math
from dataclasses import dataclass

import numpy as np

from gridtrim.engine.measurements.points import Kind
from gridtrim.engine.network.equations import MAGNITUDE
from gridtrim.engine.network.model import Network
from gridtrim.engine.runtime.arrays import Floats, Mask
from gridtrim.engine.simulation.demand import Demand
from gridtrim.engine.simulation.extras import read_extras
from gridtrim.engine.simulation.grid import Grid, Operation
from gridtrim.engine.simulation.placement import Plan, place
from gridtrim.engine.simulation.scene import Fault
from gridtrim.engine.topology.processor import file_statuses
from gridtrim.schemas.errors import ConvergenceError

# An event that moves a voltage further is close to a collapse, which a wandering load may reach.
MAX_VOLTAGE_SHIFT_PU = 0.1
# After this many halvings the loads are as good as the file's.
MAX_EASINGS = 8
NO_FAULT = Fault("No fault")


@dataclass(frozen=True)
class WrongStatus:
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


class World:
    def __init__(
        self,
        network: Network,
        plan: Plan,
        placing: np.random.Generator,
        wandering: np.random.Generator,
    ) -> None:
        self._network, self.demand = network, Demand(network, wandering)
        self.healthy = Grid(network, file_statuses(network))
        self._last: Operation | None = None
        self._last = self._solve(self.healthy, NO_FAULT)
        self.placement = place(self.healthy.network, plan, self._last.quantities, placing)
        points = self.placement.points
        self._flows = np.flatnonzero(np.isin(points.kind, (Kind.P_FLOW, Kind.Q_FLOW)))
        branches = len(network.branches.name)
        self._metered = np.bincount(points.element[self._flows], minlength=branches) > 0

    def advance(self, seconds: float, grid: Grid, fault: Fault) -> Operation:
        self.demand.advance(seconds)
        self._last = self.settle(grid, fault)
        return self._last

    def settle(self, grid: Grid, fault: Fault) -> Operation:
        """Loads that have wandered past what the grid can carry are eased back."""
        for _ in range(MAX_EASINGS):
            try:
                return self._solve(grid, fault)
            except ConvergenceError:
                self.demand.ease()
        return self._solve(grid, fault)

    def exact(self, grid: Grid, operation: Operation) -> Floats:
        """Each point's true value, in its unit."""
        points, reporter = self.placement.points, self.placement.status_point
        exact: Floats = operation.quantities[self.placement.quantity] / points.per_unit
        exact[~points.analog] = 1.0
        read_extras(self._network, points, operation, exact)
        exact[reporter[~grid.statuses & (reporter >= 0)]] = 0.0
        return exact

    def grid_with(self, fault: Fault) -> Grid:
        if not fault.opened:
            return self.healthy
        statuses = self.healthy.statuses.copy()
        statuses[list(fault.opened)] = False
        return Grid(self._network, statuses)

    def surviving(self, fault: Fault, healthy: Operation) -> tuple[Grid, Operation] | None:
        """The grid with this fault, unless it is cut apart, unobservable, or near collapse."""
        grid = self.grid_with(fault)
        if fault.opened and grid.parts_from(self.healthy, self._metered):
            return None
        try:
            operation = self._solve(grid, fault)
        except ConvergenceError:
            return None
        shift = np.abs(operation.state - healthy.state)[grid.live, MAGNITUDE]
        return (grid, operation) if shift.max(initial=0) <= MAX_VOLTAGE_SHIFT_PU else None

    def reported(self, grid: Grid, fault: Fault) -> Mask:
        """The status vector that the points give. A wrong status reads its bias."""
        reporter, statuses = self.placement.status_point, grid.statuses.copy()
        reading = np.zeros(len(self.placement.site))
        reading[fault.wrong] = fault.bias
        wrong = np.isin(reporter, fault.wrong)
        statuses[wrong] = reading[reporter[wrong]] > 0
        return statuses

    def wrong_statuses(
        self, grid: Grid, truth: Operation, fault: Fault, kinds: dict[int, str]
    ) -> list[WrongStatus]:
        reported, reporter = self.reported(grid, fault), self.placement.status_point
        differs, found = reported != grid.statuses, []
        for point in dict.fromkeys(reporter[differs].tolist()):
            own = differs & (reporter == point)
            effect = self._effect(Grid(self._network, grid.statuses ^ own), truth, fault)
            name, slots = self.placement.points.name[point], tuple(np.flatnonzero(own).tolist())
            closed = bool(reported[slots[0]])
            found.append(WrongStatus(name, kinds.get(point, ""), slots, closed, effect))
        return found

    def _effect(self, implied: Grid, truth: Operation, fault: Fault) -> float:
        if implied.parts_from(self.healthy, np.ones(len(self._metered), bool)):
            return math.inf
        try:
            change = self._solve(implied, fault).quantities - truth.quantities
        except ConvergenceError:
            return math.inf
        points = self.placement.points
        sigmas = np.abs(change[self.placement.quantity]) / (points.sigma * points.per_unit)
        return float(sigmas[self._flows].max(initial=0))

    def _solve(self, grid: Grid, fault: Fault) -> Operation:
        loads = fault.loads(self.demand.loads, self.healthy.network.nodes.bus)
        return grid.solve(self.demand.injection(grid.island, loads), loads, self._last)
