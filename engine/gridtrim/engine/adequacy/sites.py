"""The sites that could take a new meter, prepared once so that trying one is cheap."""

from dataclasses import replace
from itertools import count

import numpy as np

from gridtrim.engine.adequacy.nominal import nominal_frame
from gridtrim.engine.measurements.frame import Frame
from gridtrim.engine.measurements.meters import Role
from gridtrim.engine.measurements.points import Kind, Points, Target, end_to_end, new_points
from gridtrim.engine.network import quantities
from gridtrim.engine.network.equations import site_bus
from gridtrim.engine.problem.model import GridModel
from gridtrim.engine.problem.prepared import OverruledStatuses, PreparedFrame, prepare_frame
from gridtrim.engine.runtime.arrays import Floats, Ints, Mask
from gridtrim.schemas.audit import NewPoint
from gridtrim.schemas.estimation import EstimatorSettings
from gridtrim.schemas.points import DEFAULT_POWER_SIGMA_PU, DEFAULT_VOLTAGE_SIGMA_PU, ENDS, KINDS

_UNITS = {kind: KINDS[kind.name.lower()].units[0] for kind in Kind if kind < Kind.STATUS}


def _site_of(quantity: Ints, buses: int) -> Ints:
    return np.where(quantity < buses, quantity, quantity - quantities.power_part(buses, quantity))


def unmetered_quantities(prepared: PreparedFrame) -> Ints:
    """The live voltages that lack a meter, and both P and Q wherever either lacks one."""
    observed, meters = prepared.observed, prepared.meters
    topology, n = observed.topology, len(observed.live)
    named = observed.live & (topology.partition.labels.parent < 0)  # a points file can name these
    carrying = np.repeat(topology.joined, 2) & observed.live[topology.incidence.bus]
    free = np.empty(quantities.quantity_count(n, len(carrying)), bool)
    voltages, injections, flows = quantities.split_quantities(n, free)
    voltages[:], injections[:], flows[:] = named, named[:, None], carrying[:, None]
    metered = observed.available & (meters.role <= Role.ZERO)
    metered &= meters.is_voltage | meters.is_power
    free[meters.quantity[metered]] = False
    for pairs in (injections, flows):
        pairs[:] = pairs.any(axis=1, keepdims=True)
    return np.flatnonzero(free)


def _usual_sigma(points: Points, peers: Mask, default: float) -> float:
    sigmas = (points.sigma * points.per_unit)[peers & points.analog & ~points.pseudo]
    return float(np.median(sigmas)) if len(sigmas) else default


def _points_at(model: GridModel, prepared: PreparedFrame, quantity: Ints) -> Points:
    """Unnamed points that meter these quantities, with the median sigma of existing meters."""
    points, topology = model.points, prepared.topology
    n, size = len(topology.island), len(quantity)
    volts = quantity < n
    flow = quantity >= quantities.first_flow(n)
    terminal = quantities.flow_terminal(n, quantity)
    power_kind = np.where(flow, Kind.P_FLOW, Kind.P_INJ) + quantities.power_part(n, quantity)
    kind = np.where(volts, Kind.VM, power_kind)
    home = topology.partition.home[site_bus(topology.incidence, quantity)]
    per_unit = np.where(volts, 1.0, 1 / model.network.base_mva)
    is_power = (points.kind > Kind.VM) & (points.kind < Kind.STATUS)
    voltage_sigma = _usual_sigma(points, points.kind == Kind.VM, DEFAULT_VOLTAGE_SIGMA_PU)
    sigma = np.where(volts, voltage_sigma, _usual_sigma(points, is_power, DEFAULT_POWER_SIGMA_PU))
    return new_points(
        name=[""] * size,
        rtu_names=[""],
        rtu=np.zeros(size, np.int64),
        kind=kind,
        target=np.where(flow, Target.BRANCH, Target.BUS),
        element=np.where(flow, terminal // 2, home),
        end=np.where(flow, terminal % 2, -1),
        unit=[_UNITS[code] for code in kind.tolist()],
        per_unit=per_unit,
        sigma=sigma / per_unit,
    )


class CandidateSites:
    """The model with a meter at every free site, each without a reading until it is added.

    A site is a voltage or a pair of P and Q, and is identified by the quantity of the voltage or
    the P. Forecasts are ignored.
    """

    def __init__(self, model: GridModel, prepared: PreparedFrame) -> None:
        points, frame, quantity = model.points, prepared.frame, unmetered_quantities(prepared)
        self._new, self._names = _points_at(model, prepared, quantity), set(points.name)
        self._site = _site_of(quantity, len(prepared.observed.live))
        self._added = np.zeros(len(quantity), bool)
        self._values: Floats = np.where(points.pseudo & points.analog, np.nan, frame.values)
        self._nominal = nominal_frame(self._new).values
        self._frame = Frame(
            frame.time,
            np.r_[self._values, np.full(len(quantity), np.nan)],
            np.r_[frame.quality, 0 * quantity],
            np.full(len(points.name) + len(quantity), -np.inf),
        )
        self.model = GridModel(model.network, end_to_end(points, self._new), EstimatorSettings())
        closed = prepared.topology.closed
        self._statuses = OverruledStatuses(np.arange(len(closed)), closed)
        self.prepared = prepare_frame(self.model, self._frame, None, None, self._statuses)
        meters = self.prepared.meters
        first_point = meters.key % len(self.model.points.name)
        self._is_new: Mask = (meters.key >= 0) & (first_point >= len(points.name))
        self.of_row: Ints = _site_of(meters.quantity, len(prepared.observed.live))

    def unmetered_rows(self) -> Mask:
        return self._is_new & ~self.prepared.observed.available

    def prepared_with(self, sites: list[int]) -> PreparedFrame:
        read = np.where(self._added | np.isin(self._site, sites), self._nominal, np.nan)
        frame = replace(self._frame, values=np.r_[self._values, read])
        return prepare_frame(self.model, frame, self.prepared, None, self._statuses)

    def add_meters(self, sites: list[int]) -> None:
        self.prepared = self.prepared_with(sites)
        self._added |= np.isin(self._site, sites)

    def points_at(self, site: int) -> list[NewPoint]:
        """The site's rows for the points file, under names that are not yet in use."""
        new, rtu, rows = self._new, self._rtu_at(site), []
        for k in np.flatnonzero(self._site == site).tolist():
            kind, element, end = Kind(new.kind[k]).name.lower(), new.element[k], new.end[k]
            number = int(element + 1 if end >= 0 else self.model.network.buses.id[element])
            row = NewPoint(
                point=self._unused_name(f"{rtu}.{kind}.{number}"),
                rtu=rtu,
                kind=kind,
                element=number,
                end=ENDS[end] if end >= 0 else "",
                unit=new.unit[k],
                sigma=float(f"{new.sigma[k]:.3g}"),
            )
            rows.append(row)
        return rows

    def _rtu_at(self, site: int) -> str:
        """The RTU with the most meters at the site's bus, else a new one."""
        meters, topology = self.prepared.meters, self.prepared.topology
        bus = site_bus(topology.incidence, np.array([site]))[0]
        points = meters.points_of(np.flatnonzero((meters.bus == bus) & ~self._is_new))
        points = points[~self.model.points.pseudo[points]]
        if not len(points):
            return f"bus{topology.partition.labels.id[bus]}"
        return self.model.points.rtu_names[np.bincount(self.model.points.rtu[points]).argmax()]

    def _unused_name(self, wanted: str) -> str:
        names = (f"{wanted}.{k}" if k > 1 else wanted for k in count(1))
        name = next(name for name in names if name not in self._names)
        self._names.add(name)
        return name
