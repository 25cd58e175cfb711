"""A simulated grid that is scanned: noisy readings, planted faults, and the truth behind them."""

import math
from dataclasses import dataclass
from datetime import UTC, datetime
from itertools import islice, pairwise
from typing import Any

import numpy as np

from gridtrim.engine.arrays import Floats, Mask, pointers
from gridtrim.engine.metering.frame import Frame, Quality
from gridtrim.engine.network.equations import ANGLE, MAGNITUDE
from gridtrim.engine.network.model import Network
from gridtrim.engine.simulation.catalogue import CATALOGUE, entry_of
from gridtrim.engine.simulation.demand import Demand
from gridtrim.engine.simulation.placement import PLANS, place
from gridtrim.engine.simulation.powerflow import PowerFlow, Solution
from gridtrim.engine.simulation.scene import Fault, Scene
from gridtrim.schemas.errors import ConvergenceError, InputError

FAULTS: dict[str, str] = {name: entry.summary for name, entry in CATALOGUE.items()}
START = datetime(2026, 1, 5, 8, tzinfo=UTC).timestamp()
# The first day of the year 9999, which leaves a long run room before RFC 3339 runs out of years.
LATEST_START = datetime(9999, 1, 1, tzinfo=UTC).timestamp()
# A smaller error cannot be told from noise, so missing it is no failure of an estimator.
BAD_SIGMAS = 4.0
# Each place may cost a power flow, and nearly all of them serve.
PLACES_TRIED = 12
# An event that moves a voltage further is close to a collapse, which a wandering load may reach.
MAX_VOLTAGE_SHIFT_PU = 0.1
# After this many halvings the loads are as good as the file's.
MAX_EASINGS = 8
# Readings are sent with this many decimals: far finer than any sigma, and short on the wire.
DECIMALS = 7


@dataclass(frozen=True)
class Planted:
    name: str
    description: str
    points: list[str]  # those made wrong
    branches: list[int]  # ids of those switched, or reported wrongly


@dataclass(frozen=True)
class Scan:
    frame: Frame
    exact: Floats  # each point's true value, in its unit
    bad: Mask  # the points with a planted error above BAD_SIGMAS, and the wrong statuses
    vm_pu: Floats  # in the order of the network's buses; NaN where dead
    va_deg: Floats
    closed: Mask  # (branches, 2): the true status of the from and to ends
    planted: Planted


def rfc3339(time: float) -> str:
    return datetime.fromtimestamp(time, UTC).isoformat().replace("+00:00", "Z")


class Simulator:
    """The same arguments and calls give the same scans. The first scan is at `start`.

    `noise` is the real noise over the noise that the points' sigmas claim.
    """

    def __init__(
        self,
        network: Network,
        plan: str = "typical",
        seed: int = 0,
        start: float = START,
        scan_s: float = 2.0,
        noise: float = 1.0,
    ) -> None:
        _check_arguments(plan, seed, start, scan_s, noise)
        self.network, self._start, self._scan_s, self._noise = network, start, scan_s, noise
        # Separate streams, so that planting a fault changes neither the loads nor the noise.
        placing, wandering, self._noise_rng, self._fault_rng = np.random.default_rng(seed).spawn(4)
        self._demand = Demand(network, wandering)
        self._healthy = self._flow = PowerFlow(network, network.branches.closed)
        self._solution = self._flow.solve(self._demand.injection(self._flow, self._demand.loads))
        self._placement = place(network, PLANS[plan], self._solution.quantities, placing)
        self.points = self._placement.points
        self._jitter = self._draw_noise()
        self._last: Frame | None = None
        self._scans = 0
        self.plant("clean")

    def plant(self, name: str) -> Planted:
        """Replace the current fault with this one, at a random place, until the next `plant`."""
        entry, healthy = entry_of(name), self._settle(self._healthy, Fault(""))
        for fault in islice(entry.places(self._scene(healthy)), PLACES_TRIED):
            flow = self._flow_with(fault)
            if self._survives(flow, fault, healthy):
                self._fault, self._flow, self._planted_at = fault, flow, self._scans
                wrong = [self.points.name[point] for point in fault.wrong.tolist()]
                ids = [branch + 1 for branch in fault.branches]
                self._planted = Planted(name, fault.description, wrong, ids)
                return self._planted
        raise InputError(
            f"{self.network.name} has no place for the fault {name}, which needs {entry.needs} "
            "and a grid that survives it; choose another fault, or a fuller plan"
        )

    def scan(self) -> Scan:
        """Advance by one scan, and read every point."""
        self._demand.advance(self._scan_s)
        solution = self._solution = self._settle(self._flow, self._fault)
        exact, fault = self._exact(solution, self._flow), self._fault
        self._jitter = self._draw_noise()
        values = exact + self._jitter
        age = self._scans - self._planted_at + 1
        healthy = values[fault.wrong]
        values[fault.wrong] = fault.gain * healthy + fault.bias + fault.drift * age
        limit = np.where(self.points.analog, BAD_SIGMAS * self.points.sigma, 0.0)
        bad = np.zeros(len(values), bool)
        bad[fault.wrong] = np.abs(values[fault.wrong] - healthy) > limit[fault.wrong]
        state = np.where(solution.live[:, None], solution.state, np.nan)
        vm_pu, va_deg = state[:, MAGNITUDE], np.degrees(state[:, ANGLE])
        # Adding zero turns -0.0 into 0.0.
        frame = self._next_frame(np.round(values, DECIMALS) + 0.0)
        return Scan(frame, exact, bad, vm_pu, va_deg, self._flow.closed, self._planted)

    def snapshots(self, scan: Scan) -> list[dict[str, Any]]:
        """The scan as its RTUs would send it, one snapshot each."""
        points, time = self.points, rfc3339(scan.frame.time)
        values = scan.frame.values.tolist()
        for status in np.flatnonzero(~points.analog).tolist():
            values[status] = int(values[status])
        runs = pairwise(pointers(np.bincount(points.rtu)).tolist())
        return [
            {
                "rtu": rtu,
                "time": time,
                "values": dict(zip(points.name[a:b], values[a:b], strict=True)),
            }
            for rtu, (a, b) in zip(points.rtu_names, runs, strict=True)
        ]

    def _solve(self, flow: PowerFlow, fault: Fault) -> Solution:
        injection = self._demand.injection(flow, fault.loads(self._demand.loads))
        return flow.solve(injection, self._solution.state)

    def _settle(self, flow: PowerFlow, fault: Fault) -> Solution:
        """Loads that have wandered past what the grid can carry are eased back."""
        for _ in range(MAX_EASINGS):
            try:
                return self._solve(flow, fault)
            except ConvergenceError:
                self._demand.ease()
        return self._solve(flow, fault)

    def _flow_with(self, fault: Fault) -> PowerFlow:
        if not fault.opens:
            return self._healthy
        closed = self._healthy.closed.copy()
        closed[list(fault.branches)] = False
        return PowerFlow(self.network, closed)

    def _survives(self, flow: PowerFlow, fault: Fault, healthy: Solution) -> bool:
        try:
            shift = self._solve(flow, fault).state - healthy.state
        except ConvergenceError:
            return False
        return bool(np.abs(shift[:, MAGNITUDE]).max() <= MAX_VOLTAGE_SHIFT_PU)

    def _scene(self, healthy: Solution) -> Scene:
        exact = self._exact(healthy, self._healthy)
        return Scene(
            network=self.network,
            points=self.points,
            site=self._placement.site,
            live=healthy.live,
            loads=self._demand.loads,
            exact=exact,
            readings=exact + self._jitter,
            rng=self._fault_rng,
        )

    def _exact(self, solution: Solution, flow: PowerFlow) -> Floats:
        points, status = self.points, ~self.points.analog
        exact: Floats = solution.quantities[self._placement.quantity] / points.per_unit
        exact[status] = flow.closed[points.element[status]].all(axis=1)
        return exact

    def _draw_noise(self) -> Floats:
        spread = self._noise * self.points.sigma * self.points.analog
        return spread * self._noise_rng.standard_normal(len(spread))

    def _next_frame(self, values: Floats) -> Frame:
        time, last = self._start + self._scans * self._scan_s, self._last
        changed = np.where(values != last.values, time, last.sampled) if last else -np.inf
        sampled = np.where(self.points.analog, time, changed)
        self._last = Frame(time, values, np.full(len(values), Quality.GOOD, np.int64), sampled)
        self._scans += 1
        return self._last


def _check_arguments(plan: str, seed: int, start: float, scan_s: float, noise: float) -> None:
    if plan not in PLANS:
        raise InputError(f"there is no metering plan {plan!r}; use {', '.join(PLANS)}")
    if seed < 0:
        raise InputError(f"the seed is {seed}; use a whole number from 0")
    if not 0 <= start <= LATEST_START:
        raise InputError(f"the start is {start}; use seconds since 1970")
    if not 0 < scan_s < math.inf:
        raise InputError(f"the scan is {scan_s} s; use a positive time")
    if not 0 <= noise < math.inf:
        raise InputError(f"the noise is {noise}; use a factor from 0, where 1 is as the sigmas say")
