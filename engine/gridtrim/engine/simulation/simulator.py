"""Scan a simulated grid: noisy readings, planted faults, and the true values behind them."""

import math
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from itertools import islice, pairwise
from typing import Any

import numpy as np

from gridtrim.engine.measurements.frame import Frame, Quality
from gridtrim.engine.network.equations import ANGLE, MAGNITUDE
from gridtrim.engine.network.model import Network
from gridtrim.engine.runtime.arrays import Floats, Mask, pointers, summed
from gridtrim.engine.simulation.demand import LoadModel
from gridtrim.engine.simulation.faults.catalogue import CATALOGUE, PLACES_TRIED, fault_type
from gridtrim.engine.simulation.faults.fault import NO_FAULT, BaseCase, Fault
from gridtrim.engine.simulation.faults.mixture import combined_fault
from gridtrim.engine.simulation.placement import PLANS
from gridtrim.engine.simulation.power_system import PowerSystem, SolvedNetwork, WrongStatus
from gridtrim.engine.simulation.switched_network import OperatingPoint
from gridtrim.engine.simulation.switchgear import Switchgear
from gridtrim.schemas.errors import InputError
from gridtrim.schemas.times import format_time

FAULTS: dict[str, str] = {name: chosen.summary for name, chosen in CATALOGUE.items()}
START = datetime(2026, 1, 5, 8, tzinfo=UTC).timestamp()
SCAN_S = 2.0
# The first day of the year 9999, which leaves a long run room before RFC 3339 runs out of years.
LATEST_START = datetime(9999, 1, 1, tzinfo=UTC).timestamp()
# A smaller error cannot be told from noise, so missing it is no failure of an estimator.
BAD_SIGMAS = 4.0
# Readings are sent with this many decimals: far finer than any sigma, and short on the wire.
DECIMALS = 7


@dataclass(frozen=True)
class PlantedFault:
    """The current fault as a user sees it: its name, and the points and elements it affects."""

    name: str
    description: str
    points: list[str]  # those made wrong
    branches: list[int]  # ids of those switched, or reported wrongly
    switches: list[int]  # likewise; an id is the row, from 1
    wrong_statuses: list[WrongStatus]


@dataclass(frozen=True)
class Scan:
    """One frame of simulated readings, with the true values, voltages and statuses."""

    frame: Frame
    exact: Floats  # each point's true value, in its unit
    bad: Mask  # the points with a planted error above BAD_SIGMAS, and the wrong statuses
    vm_pu: Floats  # in the order of the network's buses; NaN where dead
    va_deg: Floats
    closed: Mask  # (branches, 2): the true status of the ends themselves, not of their switches
    planted: PlantedFault
    true_statuses: Mask  # every branch terminal, then the switches, then the shunts
    reported_statuses: Mask  # what the points say, or are assumed to
    node_vm_pu: Floats  # of each node, which also covers the parts of a split bus
    node_va_deg: Floats


class Simulator:
    """A power system, its points and its current fault. The first scan is at `start`.

    The same arguments and calls give the same scans. `noise` is the real noise over the noise that
    the points' sigmas claim. `pmus` and `extra_meters` are shares, as in `MeteringPlan`. With a
    `day`, from 1, the loads follow a daily curve; another day has the same meters, and its own
    loads and noise.
    """

    def __init__(
        self,
        network: Network,
        plan: str = "typical",
        seed: int = 0,
        start: float = START,
        scan_s: float = SCAN_S,
        noise: float = 1.0,
        *,
        pmus: float = 0.0,
        extra_meters: float = 0.0,
        day: int = 0,
    ) -> None:
        _check_arguments(plan, seed, start, scan_s, noise)
        self.network, self._start, self._scan_s, self._noise = network, start, scan_s, noise
        # Separate streams, so that planting a fault changes neither the loads nor the noise.
        placement_rng, *streams = np.random.default_rng(seed).spawn(4)
        if day:
            streams = np.random.default_rng([seed, 3, day]).spawn(3)
        load_rng, self._noise_rng, self._fault_rng = streams
        metering = replace(PLANS[plan], pmus=pmus, extra_meters=extra_meters)
        self._system = PowerSystem(network, metering, placement_rng, LoadModel(network, load_rng))
        if day:  # only now, so that every day has the same sigmas
            self._system.demand.follow_day(load_rng, start)
        self._switchgear = Switchgear(self._system.healthy.network)
        self.points = self._system.placement.points
        self._meter_noise = self._draw_noise()
        self._last: Frame | None = None
        self._scans = 0
        self.plant("clean")

    def plant(self, name: str) -> PlantedFault:
        """Replace the current fault with this one, at a random place, until the next `plant`."""
        chosen = fault_type(name)
        healthy = self._system.solve_easing_loads(self._system.healthy, NO_FAULT)
        for fault in islice(chosen.places(self._base_case(healthy)), PLACES_TRIED):
            if outcome := self._system.try_fault(fault, healthy):
                kinds = dict.fromkeys(fault.wrong.tolist(), name)
                return self._activate(name, fault, outcome, kinds)
        raise InputError(
            f"{self.network.name} has no place for the fault {name}, which needs {chosen.needs} "
            "and a grid that survives it; choose another fault, or a fuller plan"
        )

    def plant_statuses(
        self, count: int, bad_meters: int = 0, splits: int = 0, min_effect: float = 0.0
    ) -> PlantedFault:
        """Replace the current fault with wrong statuses in different substations, and gross errors.

        At least `splits` of them split or merge a bus, and each has an effect of `min_effect`.
        """
        system = self._system
        healthy = system.solve_easing_loads(system.healthy, NO_FAULT)

        def is_feasible(fault: Fault) -> bool:
            if not (outcome := system.try_fault(fault, healthy)):
                return False
            statuses = system.wrong_statuses(*outcome, fault, {}) if min_effect > 0 else []
            return all(status.effect >= min_effect for status in statuses)

        base = self._base_case(healthy)
        fault, kinds = combined_fault(base, count, bad_meters, splits, is_feasible)
        switched = system.network_with(fault)
        outcome = switched, system.solve_easing_loads(switched, fault)
        return self._activate("statuses", fault, outcome, kinds)

    def scan(self) -> Scan:
        """Advance by one scan, and read every point."""
        switched, fault = self._switched, self._fault
        solved = self._system.advance(self._scan_s, switched, fault)
        exact = self._system.exact(switched, solved)
        self._meter_noise = self._draw_noise()
        values = exact + self._meter_noise
        age = self._scans - self._planted_at + 1
        healthy = values[fault.wrong]
        values[fault.wrong] = fault.gain * healthy + fault.bias + fault.drift * age
        limit = np.where(self.points.analog, BAD_SIGMAS * self.points.sigma, 0.0)
        bad = np.zeros(len(values), bool)
        bad[fault.wrong] = np.abs(values[fault.wrong] - healthy) > limit[fault.wrong]
        state = np.where(solved.live[:, None], solved.state, np.nan)
        vm_pu, va_deg = state[:, MAGNITUDE], np.degrees(state[:, ANGLE])
        # Adding zero turns -0.0 into 0.0.
        frame = self._next_frame(np.round(values, DECIMALS) + 0.0)
        voltages = vm_pu[switched.main_node], va_deg[switched.main_node]
        statuses = switched.statuses, self._system.reported(switched, fault)
        closed = switched.network.branches.closed
        return Scan(frame, exact, bad, *voltages, closed, self._planted, *statuses, vm_pu, va_deg)

    def snapshots(self, scan: Scan) -> list[dict[str, Any]]:
        """The scan as its RTUs would send it, one snapshot each."""
        points, time = self.points, format_time(scan.frame.time)
        values = scan.frame.values.tolist()
        for status in np.flatnonzero(~points.analog).tolist():
            values[status] = int(values[status])
        runs = pairwise(pointers(np.bincount(points.rtu)).tolist())
        readings = (dict(zip(points.name[a:b], values[a:b], strict=True)) for a, b in runs)
        snapshots: list[dict[str, Any]] = [
            {"rtu": rtu, "time": time, "values": own}
            for rtu, own in zip(points.rtu_names, readings, strict=True)
        ]
        for point in np.flatnonzero(scan.frame.quality == Quality.INVALID).tolist():
            snapshots[points.rtu[point]].setdefault("quality", {})[points.name[point]] = "invalid"
        return snapshots

    def _activate(
        self, name: str, fault: Fault, outcome: SolvedNetwork, kinds: dict[int, str]
    ) -> PlantedFault:
        self._fault, self._switched, self._planted_at = fault, outcome[0], self._scans
        statuses = self._system.wrong_statuses(*outcome, fault, kinds)
        slots = sorted({*fault.opened, *(status.slot for status in statuses)})
        terminals = self.network.branches.closed.size
        self._planted = PlantedFault(
            name=name,
            description=fault.description,
            points=[self.points.name[point] for point in fault.wrong.tolist()],
            branches=[branch + 1 for branch in fault.branches],
            switches=[slot - terminals + 1 for slot in slots if slot >= terminals],
            wrong_statuses=statuses,
        )
        return self._planted

    def _base_case(self, healthy: OperatingPoint) -> BaseCase:
        system, network = self._system, self._system.healthy.network
        exact, bus = system.exact(system.healthy, healthy), network.nodes.bus
        return BaseCase(
            network=network,
            switchgear=self._switchgear,
            points=self.points,
            site=system.placement.site,
            status_point=system.placement.status_point,
            live=np.bincount(bus, healthy.live) > 0,
            loads=summed(bus, system.demand.loads, len(network.buses.id)),
            exact=exact,
            readings=exact + self._meter_noise,
            rng=self._fault_rng,
        )

    def _draw_noise(self) -> Floats:
        spread = self._noise * self.points.sigma * self.points.analog
        return spread * self._noise_rng.standard_normal(len(spread))

    def _next_frame(self, values: Floats) -> Frame:
        time, last = self._start + self._scans * self._scan_s, self._last
        changed = np.where(values != last.values, time, last.sampled) if last else -np.inf
        sampled = np.where(self.points.analog, time, changed)
        quality = np.full(len(values), Quality.GOOD, np.int64)
        quality[list(self._fault.invalid)] = Quality.INVALID
        self._last = Frame(time, values, quality, sampled)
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
