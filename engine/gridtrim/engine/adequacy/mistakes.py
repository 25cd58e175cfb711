"""Find mistakes in a points file that show only against the network or the other points."""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from gridtrim.engine.measurements.derived import CURRENTS
from gridtrim.engine.measurements.meters import point_buses, point_quantities
from gridtrim.engine.measurements.parts import GENERATION, LOAD, REACTIVE
from gridtrim.engine.measurements.points import Kind
from gridtrim.engine.network.equations import site_bus
from gridtrim.engine.problem.model import GridModel
from gridtrim.engine.problem.prepared import PreparedFrame
from gridtrim.engine.runtime.arrays import Ints, Mask
from gridtrim.engine.runtime.wording import listed
from gridtrim.schemas.audit import Mistake

# From the best voltage transformer, to a bus's whole working range.
VOLTAGE_SIGMAS_PU = (1e-4, 0.1)
# From a watt, to a large power station's output.
POWER_SIGMAS_MVA = (1e-6, 1e3)
# Ranges of real meters differ tens of times; a slip between kW and MW is a thousand.
PEER_FACTOR = 200.0
MIN_PEERS = 5  # the median of fewer says little


def find_mistakes(model: GridModel, prepared: PreparedFrame) -> list[Mistake]:
    """The most serious kinds of mistake come first."""
    checks = _PointChecks(model, prepared)
    return [
        *checks.voltages(),
        *checks.zero_injections(),
        *checks.sums(),
        *checks.labels(),
        *checks.sigmas(),
        *checks.out_of_service(),
        *checks.phasors(),
        *checks.pairs(),
        *checks.unused_cells(),
    ]


class _PointChecks:
    """The bus and quantity of each point, and each bus's equipment. Each method is one check."""

    def __init__(self, model: GridModel, prepared: PreparedFrame) -> None:
        network, topology = model.network, prepared.topology
        self._network, self._points, self._prepared = network, model.points, prepared
        self._statuses = model.statuses
        self._ids, at = topology.partition.labels.id, topology.partition.bus_of_node
        n, bus = len(self._ids), point_buses(network, model.points, topology.partition)
        self._quantity = point_quantities(model.points, bus, n)
        self._bus = np.where(self._quantity >= 0, site_bus(topology.incidence, self._quantity), bus)
        generator_bus = at[network.generators.node]
        self._generators = np.bincount(generator_bus, minlength=n)
        self._running = np.bincount(generator_bus[network.generators.in_service], minlength=n)
        self._loads = np.bincount(at[network.loads.node], minlength=n)

    def _is(self, *kinds: Kind) -> Mask:
        return np.isin(self._points.kind, kinds)

    def _mistake(self, code: str, points: list[int], message: str) -> Mistake:
        return Mistake(code=code, message=message, points=[self._points.name[k] for k in points])

    def _each(self, code: str, wrong: Mask, why: str) -> Iterator[Mistake]:
        for k in np.flatnonzero(wrong).tolist():
            yield self._mistake(code, [k], f"{self._points.name[k]} {why}")

    def _grouped(self, key: Ints, chosen: Mask) -> dict[int, list[int]]:
        groups: dict[int, list[int]] = defaultdict(list)
        for k in np.flatnonzero(chosen).tolist():
            groups[int(key[k])].append(k)
        return groups

    def voltages(self) -> Iterator[Mistake]:
        island, live = self._prepared.topology.island, self._prepared.observed.live
        metered = island[self._bus[self._is(Kind.VM) & ~self._points.pseudo]]
        for buses in self._grouped(island, live & ~np.isin(island, metered)).values():
            where = listed(self._ids[buses].tolist(), "bus", "buses")
            message = f"the island of {where} has no voltage meter; add a vm point"
            yield self._mistake("no_voltage", [], message)

    def zero_injections(self) -> Iterator[Mistake]:
        kind, zero = self._points.kind, self._is(Kind.ZERO_INJ)
        metered = np.isin(self._bus, self._bus[(kind > Kind.VM) & (kind < Kind.P_FLOW)])
        equipped = (self._generators + self._loads > 0)[self._bus]
        remedy = "remove it, unless the injection is always zero"
        for wrong, what in (
            (equipped, "a load or generator"),
            (metered & ~equipped, "an injection meter"),
        ):
            why = f"holds the injection at zero on a bus that has {what}; {remedy}"
            yield from self._each("zero_inj_conflict", zero & wrong, why)

    def sums(self) -> Iterator[Mistake]:
        unused = self._is(*GENERATION, *LOAD)
        unused[self._prepared.meters.terms.point] = False
        for points in self._grouped(self._quantity, unused).values():
            bus, names = self._bus[points[0]], listed(self._points.name[k] for k in points)
            message = (
                f"bus {self._ids[bus]} gets no injection from {names}: meter all its generators "
                f"({self._generators[bus]}) and loads ({self._loads[bus]}), or their totals"
            )
            yield self._mistake("incomplete_sum", points, message)

    def labels(self) -> Iterator[Mistake]:
        equipment = self._points.equipment
        sides = ((GENERATION, self._generators, "generators"), (LOAD, self._loads, "loads"))
        for kinds, known, noun in sides:
            for bus, points in self._grouped(self._bus, self._is(*kinds)).items():
                named = max(len({equipment[k] for k in points} - {""}), 1)
                if named > known[bus]:
                    message = (
                        f"the points of bus {self._ids[bus]} add up more {noun} ({named}) than the "
                        f"network has ({known[bus]}); check their element and equipment"
                    )
                    yield self._mistake("extra_equipment", points, message)

    def sigmas(self) -> Iterator[Mistake]:
        points, volts = self._points, self._is(Kind.VM)
        size = points.sigma * points.per_unit * np.where(volts, 1.0, self._network.base_mva)
        metered = (self._quantity >= 0) & ~points.pseudo
        for same_kind, (least, most) in ((volts, VOLTAGE_SIGMAS_PU), (~volts, POWER_SIGMAS_MVA)):
            implausible = metered & same_kind & ((size < least) | (size > most))
            for k in np.flatnonzero(implausible).tolist():
                yield self._sigma("implausible_sigma", k, "which no meter has")
            peers = np.flatnonzero(metered & same_kind & ~implausible)
            if len(peers) >= MIN_PEERS:
                ratio = size[peers] / np.median(size[peers])
                for k in np.flatnonzero(abs(np.log(ratio)) > np.log(PEER_FACTOR)).tolist():
                    yield self._sigma("unusual_sigma", peers[k], f"{ratio[k]:.3g} times the usual")

    def _sigma(self, code: str, k: int, why: str) -> Mistake:
        points = self._points
        sigma = f"{points.sigma[k]:g} {points.unit[k]}"
        message = f"{points.name[k]} has sigma {sigma}, {why}; check its unit"
        return self._mistake(code, [k], message)

    def out_of_service(self) -> Iterator[Mistake]:
        """A branch that has a status point may well be closed when the data flow."""
        points, observed = self._points, self._prepared.observed
        closed = self._network.branches.closed.ravel()
        reported = np.zeros(len(observed.topology.closed), bool)
        reported[self._statuses.slot] = True
        flows = np.flatnonzero(self._is(Kind.P_FLOW, Kind.Q_FLOW, Kind.SM, *CURRENTS))
        terminal = 2 * points.element[flows] + points.end[flows]
        opened = np.zeros(len(points.kind), bool)
        opened[flows] = ~closed[terminal] & ~reported[terminal]
        stopped = self._is(*GENERATION) & ((self._generators > 0) & (self._running == 0))[self._bus]
        dead = points.is_meter & ~observed.live[self._bus] & ~opened
        for wrong, why in (
            (opened, "is on a branch that the network has open; add its status point"),
            (dead, "is at a bus that the network leaves without a source; check its element"),
            (stopped & ~dead, "is at a bus whose generators are out of service; check its element"),
        ):
            yield from self._each("out_of_service", wrong, why)

    def pairs(self) -> Iterator[Mistake]:
        kind, reactive = self._points.kind, self._is(*REACTIVE)
        power = (self._quantity >= 0) & ~self._is(Kind.VM)
        place = (self._quantity - reactive) * len(Kind) + kind - reactive
        for own, missing in ((power & ~reactive, "Q"), (power & reactive, "P")):
            unpaired = own & ~np.isin(place, place[power & ~own])
            why = f"has no {missing} point beside it; add one if the RTU sends it"
            yield from self._each("unpaired", unpaired, why)

    def phasors(self) -> Iterator[Mistake]:
        if not (derived := self._prepared.meters.derived):
            return
        island, unpaired = self._prepared.topology.island[self._bus], self._is(Kind.IA)
        without_reference = unpaired & ~np.isin(island, island[self._is(Kind.VA)])
        unpaired[derived.point[derived.partner >= 0]] = False
        why = "is not used without an im point of its RTU on the same end; add one"
        yield from self._each("unpaired", unpaired, why)
        why = "is not used without a va point in its island; add one"
        yield from self._each("unpaired", without_reference & ~unpaired, why)

    def unused_cells(self) -> Iterator[Mistake]:
        points = self._points
        labelled = np.array([bool(label) for label in points.equipment])
        why = "has an equipment label, which only generator and load points use; leave it blank"
        yield from self._each("idle_equipment", labelled & ~self._is(*GENERATION, *LOAD), why)
        why = "is marked pseudo, which only analogs can be; leave it blank"
        yield from self._each("idle_pseudo", points.pseudo & ~points.analog, why)
