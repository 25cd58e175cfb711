"""Scan a simulated grid: noisy readings, planted faults, and the true values behind them."""

import math
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from itertools import compress, islice, pairwise
from typing import Any

import numpy as np

from gridtrim.engine.measurements.frame import Frame, Quality
from gridtrim.engine.measurements.points import Kind
from gridtrim.engine.network.equations import ANGLE, MAGNITUDE
from gridtrim.engine.network.model import Network
from gridtrim.engine.runtime.arrays import Floats, Ints, Mask, pointers, summed
from gridtrim.engine.simulation.demand import LoadModel
from gridtrim.engine.simulation.faults.catalogue import CATALOGUE, PLACES_TRIED, fault_type
from gridtrim.engine.simulation.faults.fault import NO_FAULT, BaseCase, Fault
from gridtrim.engine.simulation.faults.mixture import combined_fault
from gridtrim.engine.simulation.impedances import with_real_impedances
from gridtrim.engine.simulation.meter_errors import STEADY_SHARE, MeterErrors
from gridtrim.engine.simulation.placement import PLANS
from gridtrim.engine.simulation.polling import FullScans, ReportByException, with_polling
from gridtrim.engine.simulation.power_system import PowerSystem, SolvedNetwork, WrongStatus
from gridtrim.engine.simulation.switched_network import OperatingPoint
from gridtrim.engine.simulation.switchgear import Switchgear
from gridtrim.engine.simulation.tap_changers import TapChangers, with_tap_points
from gridtrim.schemas.errors import InputError
from gridtrim.schemas.times import format_time

FAULTS: dict[str, str] = {name: chosen.summary for name, chosen in CATALOGUE.items()}
FEEDS = ("ideal", "scada")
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
    bad: Mask  # the points with a planted or chronic error above BAD_SIGMAS, and wrong statuses
    vm_pu: Floats  # in the order of the network's buses; NaN where dead
    va_deg: Floats
    closed: Mask  # (branches, 2): the true status of the ends themselves, not of their switches
    planted: PlantedFault
    true_statuses: Mask  # every branch terminal, then the switches, then the shunts
    reported_statuses: Mask  # what the points say, or are assumed to
    node_vm_pu: Floats  # of each node, which also covers the parts of a split bus
    node_va_deg: Floats
    sent: Mask  # the points that this scan's snapshots carry; the frame holds the others


class Simulator:
    """A power system, its points and its current fault. The first scan is at `start`.

    The same arguments and calls give the same scans. `noise` is the real noise over the noise that
    the points' sigmas claim. `pmus` and `extra_meters` are shares, as in `MeteringPlan`. With a
    `day`, from 1, the loads follow a daily curve; another day has the same meters, and its own
    loads and noise.

    The `ideal` feed has Gaussian noise, the file's impedances, and every point in every scan. The
    `scada` feed has steady bias, other impedances, deadbands, slow stations and moving taps. On
    either, a share `chronic` of the meters is grossly wrong throughout. `network` stays the file's.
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
        feed: str = "ideal",
        chronic: float = 0.0,
    ) -> None:
        _check_arguments(plan, seed, start, scan_s, noise)
        _check_feed(feed, chronic)
        self.network, self._start, self._scan_s = network, start, scan_s
        # Separate streams, so that planting a fault changes neither the loads nor the noise.
        placement_rng, *streams = np.random.default_rng(seed).spawn(4)
        if day:
            streams = np.random.default_rng([seed, 3, day]).spawn(3)
        load_rng, self._noise_rng, self._fault_rng = streams
        metering = replace(PLANS[plan], pmus=pmus, extra_meters=extra_meters)
        grid_rng, meter_rng, poll_rng, tap_rng = np.random.default_rng([seed, 4]).spawn(4)
        real = with_real_impedances(network, grid_rng) if feed == "scada" else network
        self._system = PowerSystem(real, metering, placement_rng, LoadModel(network, load_rng))
        if day:  # only now, so that every day has the same sigmas
            self._system.demand.follow_day(load_rng, start)
        self._switchgear = Switchgear(self._system.healthy.network)
        self._rtus = (
            self._fit_scada(poll_rng)
            if feed == "scada"
            else FullScans(self._system.placement.points)
        )
        self.points = points = self._system.placement.points
        self._taps = TapChangers(network, points.element[points.kind == Kind.TAP], tap_rng)
        steady = STEADY_SHARE if feed == "scada" else 0.0
        self._errors = MeterErrors(points, noise, steady, chronic, meter_rng)
        self._errors.draw(self._noise_rng)
        self._scans = 0
        self.plant("clean")

    @property
    def lag_scans(self) -> int:
        """The most scans for which a change of an analog waits until its station is polled."""
        return self._rtus.lag_scans

    def interrogate(self) -> None:
        """Have every RTU send every point in the next scan, as after a general interrogation."""
        self._rtus.interrogate()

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
        """Advance by one scan, and read the points that are due."""
        self._move_taps()
        switched, fault = self._switched, self._fault
        solved = self._system.advance(self._scan_s, switched, fault)
        exact = self._system.exact(switched, solved)
        frame, sent, bad = self._rtus.receive(
            self._start + self._scans * self._scan_s, *self._read(exact)
        )
        self._scans += 1
        state = np.where(solved.live[:, None], solved.state, np.nan)
        vm_pu, va_deg = state[:, MAGNITUDE], np.degrees(state[:, ANGLE])
        voltages = vm_pu[switched.main_node], va_deg[switched.main_node]
        statuses = switched.statuses, self._system.reported(switched, fault)
        closed = switched.network.branches.closed
        return Scan(
            frame, exact, bad, *voltages, closed, self._planted, *statuses, vm_pu, va_deg, sent
        )

    def snapshots(self, scan: Scan) -> list[dict[str, Any]]:
        """The scan as its RTUs would send it: one snapshot of each that is polled or has news."""
        points, frame, time = self.points, scan.frame, format_time(scan.frame.time)
        rows = np.flatnonzero(scan.sent)
        rows = rows[np.argsort(points.rtu[rows], kind="stable")]
        names, values = [points.name[row] for row in rows.tolist()], frame.values[rows].tolist()
        for status in np.flatnonzero(~points.analog[rows]).tolist():
            values[status] = int(values[status])
        counts = np.bincount(points.rtu[rows], minlength=len(points.rtu_names))
        runs = pairwise(pointers(counts).tolist())
        readings = (dict(zip(names[a:b], values[a:b], strict=True)) for a, b in runs)
        snapshots: list[dict[str, Any]] = [
            {"rtu": rtu, "time": time, "values": own}
            for rtu, own in zip(points.rtu_names, readings, strict=True)
        ]
        for point in rows[frame.quality[rows] == Quality.INVALID].tolist():
            snapshots[points.rtu[point]].setdefault("quality", {})[points.name[point]] = "invalid"
        if frame.polled is None:
            return snapshots
        return list(compress(snapshots, (counts > 0) | (frame.polled == frame.time)))

    def _fit_scada(self, rng: np.random.Generator) -> ReportByException:
        """Give the stations their tap points, deadbands and periods."""
        system = self._system
        placement = with_tap_points(system.healthy.network, system.placement)
        points = with_polling(placement.points, self._scan_s, rng)
        system.placement = replace(placement, points=points)
        return ReportByException(points, self._scan_s, rng)

    def _move_taps(self) -> None:
        if (ratios := self._taps.advance(self._scan_s, self._system.ratios)) is not None:
            self._system.set_ratios(ratios)
            self._switched = self._system.network_with(self._fault)

    def _read(self, exact: Floats) -> tuple[Floats, Ints, Mask]:
        """What each point reads now, its quality, and whether it is wrong."""
        fault, points = self._fault, self.points
        self._errors.draw(self._noise_rng)
        sound = exact + self._errors.ordinary
        values, age = sound + self._errors.chronic, self._scans - self._planted_at + 1
        values[fault.wrong] = fault.gain * values[fault.wrong] + fault.bias + fault.drift * age
        bad = np.abs(values - sound) > np.where(points.analog, BAD_SIGMAS * points.sigma, 0.0)
        quality = np.full(len(values), Quality.GOOD, np.int64)
        quality[list(fault.invalid)] = Quality.INVALID
        # Adding zero turns -0.0 into 0.0.
        return np.round(values, DECIMALS) + 0.0, quality, bad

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
            readings=exact + self._errors.ordinary + self._errors.chronic,
            rng=self._fault_rng,
        )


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


def _check_feed(feed: str, chronic: float) -> None:
    if feed not in FEEDS:
        raise InputError(f"there is no feed {feed!r}; use {' or '.join(FEEDS)}")
    if not 0 <= chronic <= 1:
        raise InputError(f"the share of chronic bad meters is {chronic}; use one from 0 to 1")
