"""From a frame to its least-squares problem, keeping whatever the last frame already built."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from gridtrim.engine.arrays import Floats, Ints, Mask, same
from gridtrim.engine.metering.energised import live_buses, sourced_buses
from gridtrim.engine.metering.extras import temper_currents
from gridtrim.engine.metering.frame import Frame
from gridtrim.engine.metering.meters import ZERO_PRECISION, Role, place_meters
from gridtrim.engine.metering.observability import View, observe
from gridtrim.engine.metering.parts import Parts, find_parts
from gridtrim.engine.metering.points import Points
from gridtrim.engine.metering.readings import Readings, point_values, read
from gridtrim.engine.metering.statuses import Settling, StatusPoints
from gridtrim.engine.network.equations import ANGLE
from gridtrim.engine.network.model import Network
from gridtrim.engine.parameters.table import Table, tabulate, tuned
from gridtrim.engine.solvers.problem import Layout, Problem, lay_out
from gridtrim.engine.topology.processor import Topology, file_statuses, process
from gridtrim.schemas.errors import InputError
from gridtrim.schemas.estimation import EstimatorSettings

# The share of its weight that a forecast, or a flow from before a switching, has. It decides what
# no meter sees, and moves what one does see by a hundredth of a sigma when 100 sigmas wrong.
STOPGAP = 1e-4


@dataclass(frozen=True)
class Model:
    """What never changes."""

    network: Network
    points: Points
    settings: EstimatorSettings

    @cached_property
    def statuses(self) -> StatusPoints:
        return StatusPoints(self.network, self.points)

    @cached_property
    def parts(self) -> Parts:
        return find_parts(self.network, self.points)

    @cached_property
    def parameters(self) -> Table:
        return tabulate(self.network, self.points)

    @cached_property
    def normally_fed(self) -> Mask:
        """The nodes that have a source with the file's statuses."""
        topology = process(self.network, file_statuses(self.network))
        return sourced_buses(self.network, topology)[topology.partition.bus_of_node]

    def check(self) -> None:
        """That the settings fit the network."""
        areas = np.unique(self.network.buses.area).tolist()
        if unknown := sorted(set(self.settings.external_areas) - set(areas)):
            cause = f"the network has no area {unknown[0]}, but {', '.join(map(str, areas[:20]))}"
            raise InputError(cause, "--external-areas")

    @cached_property
    def external(self) -> Mask:
        """Of the file's buses."""
        return np.isin(self.network.buses.area, self.settings.external_areas)

    @cached_property
    def has_limits(self) -> bool:
        """Whether a generator's reactive limit could ever be enforced."""
        settings = self.settings
        forecasts = settings.pseudo != "none" and bool(self.points.pseudo.any())
        has_gaps = settings.pseudo in ("last", "case") or forecasts or bool(settings.external_areas)
        is_wanted = settings.limits == "everywhere" or (settings.limits == "gaps" and has_gaps)
        return is_wanted and bool(np.isfinite(self.network.generators.q_limits).any())

    @cached_property
    def has_guesses(self) -> bool:
        """Whether every bus has rows for them. A limit is enforced through such a row too."""
        is_asked = self.settings.pseudo in ("last", "case") or bool(self.settings.external_areas)
        return is_asked or self.has_limits

    @cached_property
    def node_injection(self) -> Floats:
        """(nodes, P or Q), as the file has it."""
        generators, loads = self.network.generators, self.network.loads
        power = np.zeros(len(self.network.nodes.bus), complex)
        np.add.at(power, generators.node, generators.power * generators.in_service)
        np.add.at(power, loads.node, -loads.power)
        return np.stack([power.real, power.imag], axis=1)


@dataclass(frozen=True)
class Sight:
    """What depends on the topology and on which rows have readings, and not on their values."""

    topology: Topology
    sourced: Mask
    live: Mask
    available: Mask
    view: View
    roots: Ints  # each island's reference bus ...
    angles: Floats  # ... and its angle, unless PMUs give another
    held: Mask
    tested: Mask
    share: Floats  # of 1 / sigma², each row's weight

    @cached_property
    def is_complete(self) -> bool:
        """Whether every row has a reading, and every node a bus."""
        return bool(self.available.all() and self.topology.sections.attached.all())

    @cached_property
    def is_whole(self) -> bool:
        """Whether the meters alone see every bus and every flow."""
        view = self.view
        return bool(
            view.island.min() >= 0
            and not view.pseudo.any()
            and np.array_equal(view.seen, self.topology.joined)
        )


@dataclass(frozen=True)
class Overruled:
    """Statuses that the analogs contradict. Each stays overruled until it is reported otherwise."""

    slots: Ints  # in the status vector
    closed: Mask

    def applied_to(self, reported: Mask) -> Mask:
        closed = reported.copy()
        closed[self.slots] = self.closed
        return closed


NONE_OVERRULED = Overruled(np.zeros(0, np.int64), np.zeros(0, bool))


@dataclass(frozen=True)
class Scene:
    frame: Frame
    values: Floats  # of the points, in their units
    sigmas: Floats
    reported: Mask  # the status vector
    readings: Readings
    settling: Settling | None
    sight: Sight
    problem: Problem
    last: Floats | None  # what its guesses were made from
    parameters: Floats  # those of its admittances

    def overruled(self, toggled: Ints | None = None) -> Overruled:
        """The statuses that differ from their reports, once these slots are toggled too."""
        closed = self.sight.topology.closed
        if toggled is None and same(closed, self.reported):
            return NONE_OVERRULED
        if toggled is not None:
            closed = closed.copy()
            closed[toggled] ^= True
        slots = np.flatnonzero(closed != self.reported)
        return Overruled(slots, closed[slots])


def _sight(
    model: Model, topology: Topology, layout: Layout, sourced: Mask, live: Mask, available: Mask
) -> Sight:
    view, partition = observe(topology, layout.meters, live, available), topology.partition
    buses, labels = model.network.buses, partition.labels
    is_reference = buses.reference[partition.home] & (labels.parent < 0)
    ranked = np.lexsort((labels.id, ~is_reference))
    ranked = ranked[view.island[ranked] >= 0]
    roots = ranked[np.unique(view.island[ranked], return_index=True)[1]]
    angles = np.where(is_reference[roots], buses.va_rad[partition.home[roots]], 0.0)
    held = np.repeat(view.island[:, None] < 0, 2, axis=1)
    held[roots, ANGLE] = True
    angles_read = layout.meters.angles[view.used[layout.meters.angles]]
    held[roots[view.island[layout.meters.bus[angles_read]]], ANGLE] = False
    tested = view.used & (layout.meters.role <= Role.ZERO)
    share = np.where(tested, 1.0, STOPGAP * view.used)
    if model.settings.external_areas:
        # Nobody watches the topology there, so a zero injection is only a good guess.
        abroad = layout.is_zero & model.external[partition.home][layout.meters.bus]
        tested, share[abroad] = tested & ~abroad, share[abroad] * STOPGAP / ZERO_PRECISION**2
    return Sight(topology, sourced, live, available, view, roots, angles, held, tested, share)


def _guesses(model: Model, topology: Topology, last: Floats | None) -> Floats:
    """A guess at each bus's voltage and injections, laid out as the quantities are."""
    partition, network = topology.partition, model.network
    power = np.zeros((len(partition.home), 2))
    np.add.at(power, partition.bus_of_node, model.node_injection)
    guesses = np.c_[network.buses.vm_pu[partition.home], power]
    if model.settings.pseudo != "case":
        internal = ~model.external[partition.home]
        guesses[internal] = np.nan if last is None else last[partition.keys[internal]]
    return np.concatenate([guesses[:, 0], guesses[:, 1:].ravel()])


def _set_aside(readings: Readings, rows: Mask | Ints) -> None:
    readings.value[rows], readings.impossible[rows] = np.nan, False


def set_scene(
    model: Model,
    frame: Frame,
    old: Scene | None,
    last: Floats | None,
    overruled: Overruled | None = None,
    parameters: Floats | None = None,
) -> Scene:
    """`last` is each node's last vm, P and Q. The parameters are the file's, unless given."""
    network, settings = model.network, model.settings
    values, sigmas = point_values(model.points, frame)
    reported = model.statuses.reported(values, frame)
    closed = reported if overruled is None else overruled.applied_to(reported)
    topology = process(network, closed, old.sight.topology if old else None)
    guessing = model.has_guesses
    if old is not None and topology.partition is old.sight.topology.partition:
        layout = old.problem.layout
    else:
        meters = place_meters(
            network, model.points, model.parts, topology.partition, topology.wiring, guessing
        )
        layout = lay_out(meters, topology.wiring, network.branches.impedance, settings.workers != 1)
    meters, sight = layout.meters, old.sight if old and topology is old.sight.topology else None
    parameters = model.parameters.file if parameters is None else parameters
    had = old.parameters if old and sight else model.parameters.file
    if parameters is not had and not np.array_equal(parameters, had):
        topology = tuned(network, topology, parameters)
        sight = sight and replace(sight, topology=topology)
    readings = read(meters, values, sigmas, frame)
    if guessing:
        rows = np.flatnonzero(meters.role == Role.GUESS)
        readings.value[rows] = _guesses(model, topology, last)[meters.quantity[rows]]
    if settings.pseudo == "none":
        _set_aside(readings, meters.role == Role.FORECAST)
    if len(network.switches.closed):
        _set_aside(readings, (meters.node >= 0) & ~topology.sections.attached[meters.node])
    if meters.extras:
        ends = topology.ends.ravel()
        _set_aside(readings, temper_currents(meters.extras, ends, readings.value, readings.sigma))
    settling = model.statuses.settling(
        frame, topology, meters.bus, readings.sampled, settings.settle_s
    )
    sourced = sight.sourced if sight else sourced_buses(network, topology)
    live = live_buses(
        topology, meters, readings, sourced, None if settling is None else ~settling.stale
    )
    available = ~(np.isnan(readings.value) | readings.impossible)
    if not (sight and same(live, sight.live) and same(available, sight.available)):
        sight = _sight(model, topology, layout, sourced, live, available)
    tested, weight = sight.tested, sight.share / readings.sigma**2
    if settling is not None:
        outdated = settling.nearby & tested & (meters.is_injection == 0)
        tested, weight = tested & ~outdated, np.where(outdated, STOPGAP * weight, weight)
    value = np.where(sight.view.used, readings.value, 0.0)
    problem = Problem(
        topology, layout, sight.view, sight.held, value, readings.sigma, weight, tested
    )
    return Scene(
        frame, values, sigmas, reported, readings, settling, sight, problem, last, parameters
    )
