"""From a frame to its least-squares problem, reusing what the last frame built."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from gridtrim.engine.measurements.derived import widen_small_currents
from gridtrim.engine.measurements.energised import live_buses, sourced_buses
from gridtrim.engine.measurements.frame import Frame
from gridtrim.engine.measurements.meters import ZERO_PRECISION, Meters, Role
from gridtrim.engine.measurements.observability import Observability, observe, reaching
from gridtrim.engine.measurements.readings import Readings, point_values, read
from gridtrim.engine.measurements.statuses import Settling
from gridtrim.engine.measurements.switch_flows import looped_links
from gridtrim.engine.network.equations import ANGLE
from gridtrim.engine.problem.ageing import Ageing, aged_rows, read_at
from gridtrim.engine.problem.layout import RowLayout, lay_out
from gridtrim.engine.problem.least_squares import Problem
from gridtrim.engine.problem.model import GridModel
from gridtrim.engine.runtime.arrays import Floats, Ints, Mask, rows_of, same
from gridtrim.engine.topology.processor import Topology, process

# The share of its weight that a guess, or a flow from before a switching, has. It decides what
# no meter sees, and moves what one does see by a hundredth of a sigma when 100 sigmas wrong.
PSEUDO_SHARE = 1e-4
LEAST_GUESS = 0.05  # of the mean injection: equipment that is idle in the file may be running


@dataclass(frozen=True)
class ObservedTopology:
    """A topology and its observability.

    It depends on which rows have readings, not on their values.
    """

    topology: Topology
    sourced: Mask
    live: Mask
    available: Mask
    observability: Observability
    roots: Ints  # each island's reference bus ...
    angles: Floats  # ... and its angle, unless PMUs give another
    held: Mask
    tested: Mask
    share: Floats  # of 1 / sigma², each row's weight
    forecasts: Ints  # the rows of those that count with their own sigma

    @cached_property
    def is_complete(self) -> bool:
        """Whether every row has a reading, and every node a bus."""
        return bool(self.available.all() and self.topology.sections.attached.all())

    @cached_property
    def is_whole(self) -> bool:
        """Whether the meters alone see every bus and every flow."""
        observability = self.observability
        return bool(
            observability.island.min() >= 0
            and not observability.pseudo.any()
            and np.array_equal(observability.seen, self.topology.joined)
        )


@dataclass(frozen=True)
class OverruledStatuses:
    """Statuses that the analogs contradict. Each stays overruled until it is reported otherwise."""

    slots: Ints  # in the status vector
    closed: Mask

    def applied_to(self, reported: Mask) -> Mask:
        closed = reported.copy()
        closed[self.slots] = self.closed
        return closed


NONE_OVERRULED = OverruledStatuses(np.zeros(0, np.int64), np.zeros(0, bool))


@dataclass(frozen=True)
class PreparedFrame:
    """A frame with its topology, its rows' readings and its least-squares problem."""

    frame: Frame
    values: Floats  # of the points, in their units
    sigmas: Floats
    reported: Mask  # the status vector
    readings: Readings
    settling: Settling | None
    observed: ObservedTopology
    problem: Problem
    last: Floats | None  # what its guesses were made from
    parameters: Floats  # those of its admittances
    ageing: Ageing | None = None

    @property
    def topology(self) -> Topology:
        return self.observed.topology

    @property
    def observability(self) -> Observability:
        return self.observed.observability

    @property
    def meters(self) -> Meters:
        return self.problem.meters

    def with_spread(self, spread: float) -> "PreparedFrame":
        return replace(self, problem=replace(self.problem, spread=spread))

    def overruled(self, toggled: Ints | None = None) -> OverruledStatuses:
        """The statuses that differ from their reports, once these slots are toggled too."""
        closed = self.observed.topology.closed
        if toggled is None and same(closed, self.reported):
            return NONE_OVERRULED
        if toggled is not None:
            closed = closed.copy()
            closed[toggled] ^= True
        slots = np.flatnonzero(closed != self.reported)
        return OverruledStatuses(slots, closed[slots])


def _observed(
    model: GridModel,
    topology: Topology,
    layout: RowLayout,
    sourced: Mask,
    live: Mask,
    available: Mask,
) -> ObservedTopology:
    observability, partition = observe(topology, layout.meters, live, available), topology.partition
    buses, labels = model.network.buses, partition.labels
    is_reference = buses.reference[partition.home] & (labels.parent < 0)
    ranked = np.lexsort((labels.id, ~is_reference))
    ranked = ranked[observability.island[ranked] >= 0]
    roots = ranked[np.unique(observability.island[ranked], return_index=True)[1]]
    angles = np.where(is_reference[roots], buses.va_rad[partition.home[roots]], 0.0)
    held = np.repeat(observability.island[:, None] < 0, 2, axis=1)
    held[roots, ANGLE] = True
    angles_read = layout.meters.angles[observability.used[layout.meters.angles]]
    held[roots[observability.island[layout.meters.bus[angles_read]]], ANGLE] = False
    tested = observability.used & (layout.meters.role <= Role.ZERO)
    share = np.where(tested, 1.0, PSEUDO_SHARE * observability.used)
    is_forecast = observability.used & (layout.meters.role == Role.FORECAST)
    if model.settings.external_areas:
        # Nobody watches the topology there, so a zero injection is only a good guess.
        is_external = model.external[partition.home][layout.meters.bus]
        zeros, is_forecast = layout.is_zero & is_external, is_forecast & ~is_external
        tested = tested & ~zeros
        share[zeros] = share[zeros] * PSEUDO_SHARE / ZERO_PRECISION**2
    share[forecasts := rows_of(is_forecast)] = 1.0
    return ObservedTopology(
        topology,
        sourced,
        live,
        available,
        observability,
        roots,
        angles,
        held,
        tested,
        share,
        forecasts,
    )


def _guess(
    model: GridModel, topology: Topology, last: Floats | None, meters: Meters, readings: Readings
) -> None:
    """Fill in the guesses at each bus's voltage and injections.

    An injection's variance follows its size, so what the meters add is shared out in proportion.
    """
    partition, n = topology.partition, len(topology.island)
    power = np.zeros((n, 2))
    np.add.at(power, partition.bus_of_node, model.node_injection)
    guesses = np.c_[model.guessed_volts[partition.home], power]
    if model.settings.pseudo != "case":
        internal = ~model.external[partition.home]
        guesses[internal] = np.nan if last is None else last[partition.keys[internal]]
    rows = np.flatnonzero(meters.role == Role.GUESS)
    readings.value[rows] = np.concatenate([guesses[:, 0], guesses[:, 1:].ravel()])[
        meters.quantity[rows]
    ]
    size = np.nan_to_num(np.hypot(guesses[:, 1], guesses[:, 2]))
    if size.any():
        rows, share = rows[meters.is_power[rows]], size / size[size > 0].mean()
        readings.sigma[rows] *= np.sqrt(np.maximum(share, LEAST_GUESS))[meters.bus[rows]]


def _set_aside(readings: Readings, rows: Mask | Ints) -> None:
    readings.value[rows], readings.impossible[rows] = np.nan, False


def _flows_on(meters: Meters, branches: Mask) -> Ints:
    derived = meters.derived
    flows = rows_of(meters.is_flow & branches[meters.terminal // 2])
    return np.concatenate([flows, derived.row[derived.any_term(branches[derived.terminal // 2])]])


def _reaching_unwatched(topology: Topology, meters: Meters, unwatched: Ints) -> Mask:
    """The rows that rest on the statuses at these buses of the file."""
    is_unwatched = np.isin(topology.partition.home, unwatched)
    branches = is_unwatched[topology.incidence.bus.reshape(-1, 2)].any(axis=1) & topology.joined
    return np.asarray(is_unwatched[meters.bus] | reaching(topology, meters, branches))


def prepare_frame(
    model: GridModel,
    frame: Frame,
    old: PreparedFrame | None,
    last: Floats | None,
    overruled: OverruledStatuses | None = None,
    parameters: Floats | None = None,
    spread: float = 0.0,
    ageing: Ageing | None = None,
) -> PreparedFrame:
    """`last` is each node's last vm, P and Q. The parameters are the file's, unless given."""
    network, settings = model.network, model.settings
    values, sigmas = point_values(model.points, frame)
    reported = model.statuses.reported(values, frame)
    closed = reported if overruled is None else overruled.applied_to(reported)
    topology = process(network, closed, old.observed.topology if old else None)
    layout = old.problem.layout if old else None
    if not (old and layout and topology.partition is old.topology.partition):
        layout = lay_out(model, topology.partition, topology.incidence, layout)
    meters = layout.meters
    observed = old.observed if old and topology is old.observed.topology else None
    parameters = model.parameters.file if parameters is None else parameters
    had = old.parameters if old and observed else model.parameters.file
    if parameters is not had and not np.array_equal(parameters, had):
        topology = model.parameters.applied(topology, parameters)
        observed = observed and replace(observed, topology=topology)
    readings = read(meters, values, sigmas, read_at(model, frame) if ageing else frame.sampled)
    if model.has_guesses:
        _guess(model, topology, last, meters, readings)
    if len(frame.unwatched):
        _set_aside(readings, _reaching_unwatched(topology, meters, frame.unwatched))
    if settings.pseudo == "none":
        _set_aside(readings, meters.role == Role.FORECAST)
    if len(network.switches.closed):
        _set_aside(readings, (meters.node >= 0) & ~topology.sections.attached[meters.node])
    if network.branches.switch_links:
        _set_aside(readings, _flows_on(meters, looped_links(network, topology)))
    ends = topology.ends.ravel()
    _set_aside(readings, widen_small_currents(meters.derived, ends, readings.value, readings.sigma))
    settling = model.statuses.settling(
        frame, topology, meters.bus, readings.sampled, model.settle_s
    )
    sourced = observed.sourced if observed else sourced_buses(network, topology)
    live = live_buses(
        topology, meters, readings, sourced, None if settling is None else ~settling.stale
    )
    available = ~(np.isnan(readings.value) | readings.impossible)
    if not (observed and same(live, observed.live) and same(available, observed.available)):
        observed = _observed(model, topology, layout, sourced, live, available)
    aged = ageing and aged_rows(ageing, meters.terms)
    sigma = np.sqrt(readings.sigma**2 + aged.variance) if aged else readings.sigma
    tested, weight = observed.tested, observed.share / sigma**2
    if settling is not None:
        outdated = settling.nearby & tested & (meters.on_bus == 0)
        if aged:  # one that was wrong before the change still is
            outdated &= ~aged.was_wrong
        slight = np.minimum(weight, PSEUDO_SHARE / readings.sigma**2)
        tested, weight = tested & ~outdated, np.where(outdated, slight, weight)
    value = np.where(observed.observability.used, readings.value, 0.0)
    problem = Problem(
        topology,
        layout,
        observed.observability,
        observed.held,
        value,
        sigma,
        weight,
        tested,
        forecasts=observed.forecasts,
        spread=spread,
        ageing=aged,
    )
    return PreparedFrame(
        frame,
        values,
        sigmas,
        reported,
        readings,
        settling,
        observed,
        problem,
        last,
        parameters,
        ageing,
    )
