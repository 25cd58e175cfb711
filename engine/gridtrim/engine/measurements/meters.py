"""The rows of the fit: which points, added up, meter which quantity."""

from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from gridtrim.engine.measurements.derived import (
    ANGLES,
    DERIVED_KINDS,
    DerivedRows,
    derived_limits,
    derived_points,
    derived_rows,
)
from gridtrim.engine.measurements.parts import (
    GENERATION,
    LOAD,
    REACTIVE,
    InjectionParts,
    injection_sums,
    point_nodes,
    signed_per_unit,
)
from gridtrim.engine.measurements.points import Kind, Points, Target
from gridtrim.engine.network.equations import Incidence, build_admittance, site_bus
from gridtrim.engine.network.model import Network
from gridtrim.engine.network.quantities import (
    first_flow,
    flow_of,
    flow_terminal,
    injection_of,
    power_part,
    quantity_count,
    split_quantities,
)
from gridtrim.engine.runtime.arrays import Floats, Ints, Mask, grouped, pointers, rows_of, spans
from gridtrim.engine.topology.buses import Partition

# A zero injection is a row this many times as precise as the best meter beside it. The solver's
# multipliers then make it exact, gaining more than a digit with each step.
ZERO_PRECISION = 16.0
STIFFEST_ROW = 1e8  # derivative over sigma; beyond it, rounding loses the softer rows
MOST_VOLTS_PU = 1.5  # true voltages run from 0.8 to 1.2 pu
MOST_POWER_MVA = 1e6  # more than a continent's load
GUESS_SIGMA_PU = 0.1


class Role(IntEnum):
    """Where a row's value comes from."""

    METER = 0
    ZERO = 1  # a zero injection
    FORECAST = 2  # it has a pseudo point
    GUESS = 3  # from the last estimate or the case


class Terms(NamedTuple):
    """A row's reading is the sum of its points' readings, each times a factor."""

    start: Ints
    point: Ints
    factor: Floats


class Uses(NamedTuple):
    """The same, by point: the rows that it is a term of, ascending."""

    start: Ints
    row: Ints
    factor: Floats


class FailureGroups(NamedTuple):
    """Rows that can fail together: those of each RTU, and then each bus's zero injections."""

    of_row: Ints  # -1 for a pseudo-measurement, a star point, and a sum from several RTUs
    start: Ints
    rows: Ints
    rtus: int


@dataclass(frozen=True)
class Meters:
    """The rows of the fit, sorted by bus. They depend on the buses, but on no branch's status."""

    quantity: Ints
    kind: Ints  # a sum of generation and load is an injection
    bus: Ints
    terminal: Ints  # of a flow, else -1
    bus_start: Ints  # rows `bus_start[b]:bus_start[b + 1]` are those at bus b
    role: Ints
    terms: Terms
    uses: Uses
    sums: Ints  # the rows that have several points
    point_quantity: Ints  # of each point that meters a whole quantity, else -1
    groups: FailureGroups
    family: Ints  # the same for the P, or Q, rows of one RTU at one bus, and odd for Q; else -1
    on_bus: Ints  # 1 for an injection or a voltage
    key: Ints  # the row's identity when buses split and merge
    node: Ints  # of a voltage meter that sees its bus only while that node is attached, else -1
    is_voltage: Mask
    limit: Floats  # no true value can be larger
    sigma: Floats  # of a row that has no points
    best_sigma: Floats  # of each bus: that of the best power meter within a branch
    is_power: Mask  # an injection or one flow
    is_flow: Mask
    is_active: Mask  # of those powers, the P
    is_angle: Mask
    derived: DerivedRows
    angles: Ints  # the rows of the angles that turn with their island

    def points_of(self, rows: Ints) -> Ints:
        return self.terms.point[spans(self.terms.start, rows)]

    def shared_with(self, other: "Meters") -> tuple[Ints, Ints]:
        """The rows that both have: where each is here, and where there."""
        if other is self:
            return np.arange(len(self.key)), np.arange(len(self.key))
        least = min(self.key.min(initial=0), other.key.min(initial=0))
        there = np.full(max(self.key.max(initial=0), other.key.max(initial=0)) - least + 1, -1)
        there[other.key[::-1] - least] = np.arange(len(other.key))[::-1]
        found = there[self.key - least]
        rows = rows_of(found >= 0)
        return rows, found[rows]


class _Rows(NamedTuple):
    """A block of rows under construction: their quantities, and the points that each adds up."""

    quantity: Ints
    role: Ints
    sizes: Ints
    point: Ints


def point_buses(network: Network, points: Points, partition: Partition) -> Ints:
    """The bus of each point that is placed on one or on a branch's end; anything for the others."""
    node, on_end = point_nodes(network, points), points.end >= 0
    node[on_end] = network.branches.nodes[points.element[on_end], points.end[on_end]]
    return partition.bus_of_node[node]


def point_quantities(points: Points, bus: Ints, buses: int) -> Ints:
    """The quantity that each analog point meters, or is a part of; -1 for other points.

    Those of the derived rows are not among these.
    """
    reactive = np.isin(points.kind, REACTIVE)
    flow = flow_of(buses, 2 * points.element + points.end, reactive)
    choices = [points.kind == Kind.VM, points.kind < Kind.P_FLOW, points.kind < Kind.STATUS]
    return np.select(choices, [bus, injection_of(buses, bus, reactive), flow], -1)


def _metered(points: Points, parts: InjectionParts, partition: Partition, quantity: Ints) -> _Rows:
    direct = np.flatnonzero(
        np.isin(points.kind, (Kind.VM, Kind.P_FLOW, Kind.Q_FLOW, *DERIVED_KINDS))
    )
    injection, sizes, point = injection_sums(parts, points, partition.bus_of_node)
    sizes, point = np.r_[np.ones_like(direct), sizes], np.r_[direct, point]
    forecast = np.bincount(np.repeat(np.arange(len(sizes)), sizes), points.pseudo[point]) > 0
    quantity = np.r_[quantity[direct], len(partition.home) + injection]
    return _Rows(quantity, forecast * int(Role.FORECAST), sizes, point)


def _passive(points: Points, parts: InjectionParts, partition: Partition, bus: Ints) -> Mask:
    passive = np.ones(len(partition.home), bool)
    passive[partition.bus_of_node[parts.node]] = False
    passive[bus[points.kind == Kind.ZERO_INJ]] = True
    passive[bus[points.kind == Kind.FREE_INJ]] = False
    return passive


def _without_points(quantity: Ints, role: Role) -> _Rows:
    return _Rows(quantity, np.full(len(quantity), role), 0 * quantity, quantity[:0])


def _limits(network: Network, partition: Partition, incidence: Incidence) -> Floats:
    """The size of every quantity, with every switch closed and every angle at its worst."""
    ends, shunts = np.ones_like(network.branches.closed), np.ones_like(network.shunts.closed)
    y, n = build_admittance(network, partition.bus_of_node, ends, shunts), len(partition.home)
    flow = MOST_VOLTS_PU**2 * (abs(y.own) + abs(y.mutual))
    injection = np.bincount(incidence.bus, flow, n) + MOST_VOLTS_PU**2 * abs(y.shunt)
    return np.concatenate([np.full(n, MOST_VOLTS_PU), np.repeat(np.r_[injection, flow], 2)])


def _best_sigmas(points: Points, incidence: Incidence, quantity: Ints) -> Floats:
    n = len(incidence.start) - 1
    power = (quantity >= n) & (quantity < quantity_count(n, len(incidence.bus))) & ~points.pseudo
    sigma = (points.sigma * points.per_unit)[power]
    usual = sigma if len(sigma) else (points.sigma * points.per_unit)[points.kind == Kind.IM]
    own = np.full(n, np.median(usual) if len(usual) else GUESS_SIGMA_PU)
    np.minimum.at(own, site_bus(incidence, quantity[power]), sigma)
    best = own.copy()
    np.minimum.at(best, incidence.bus, own[incidence.bus[np.arange(len(incidence.bus)) ^ 1]])
    return best


def _zero_sigmas(best: Floats, limits: Floats) -> Floats:
    """For each bus, the sigma that its zero injection would have."""
    slope: Floats = split_quantities(len(best), limits)[1][:, 0] / MOST_VOLTS_PU**2
    # Where easing it would leave it no constraint, the orthogonal solver has to take over.
    eased = np.where(slope / STIFFEST_ROW < best, slope / STIFFEST_ROW, 0.0)
    sigmas: Floats = np.maximum(eased, best / ZERO_PRECISION)
    return sigmas


def _row_rtus(points: Points, terms: Terms) -> Ints:
    rtu, metered = np.full(len(terms.start) - 1, -1), np.diff(terms.start) > 0
    if metered.any():
        of_terms, first = points.rtu[terms.point], terms.start[:-1][metered]
        low, high = np.minimum.reduceat(of_terms, first), np.maximum.reduceat(of_terms, first)
        rtu[metered] = np.where(low == high, low, -1)
    return rtu


def place_meters(
    network: Network,
    points: Points,
    parts: InjectionParts,
    partition: Partition,
    incidence: Incidence,
    guesses: bool,
) -> Meters:
    """With `guesses`, every bus gets rows that can fill a gap in observability."""
    n, bus = len(partition.home), point_buses(network, points, partition)
    quantity, extra = point_quantities(points, bus, n), derived_points(points)
    first = quantity_count(n, len(incidence.bus))
    quantity[extra] = first + np.arange(len(extra))
    zero = np.r_[np.zeros(n, bool), np.repeat(_passive(points, parts, partition, bus), 2)]
    blocks = [
        _metered(points, parts, partition, quantity),
        _without_points(np.flatnonzero(zero), Role.ZERO),
        _without_points(np.flatnonzero(~zero & guesses), Role.GUESS),
    ]
    rows = _Rows(*map(np.concatenate, zip(*blocks, strict=True)))
    at = np.r_[site_bus(incidence, np.arange(first)), bus[extra]][rows.quantity]
    order = np.lexsort((rows.quantity, at))
    point = rows.point[spans(pointers(rows.sizes), order)]
    factor = signed_per_unit(points, point)
    terms = Terms(pointers(rows.sizes[order]), point, factor)
    at, role, metered = at[order], rows.role[order], rows.quantity[order]
    limits, best = _limits(network, partition, incidence), _best_sigmas(points, incidence, quantity)
    zero_sigma, own = _zero_sigmas(best, limits), np.flatnonzero(metered >= first)
    own = own[np.argsort(metered[own])]
    derived = derived_rows(points, first, own, bus[extra], ZERO_PRECISION * zero_sigma)
    is_power, part = (metered >= n) & (metered < first), power_part(n, metered)
    is_flow = is_power & (metered >= first_flow(n))
    kind = (np.where(is_flow, Kind.P_FLOW, Kind.P_INJ) + part) * is_power
    kind[own] = derived.kind
    capped = np.minimum(limits, MOST_POWER_MVA / network.base_mva)
    limits = np.r_[capped, derived_limits(derived, n, capped)]
    bus_key = partition.keys[at]
    virtual = -1 - 3 * bus_key - np.where(metered < n, 2, part)
    rtus, roles = len(points.rtu_names), [role == Role.METER, role == Role.ZERO]
    roles[1] &= ~network.is_star_point[partition.home[at]]  # nothing can be connected there
    group = np.select(roles, [_row_rtus(points, terms), rtus + at], -1)
    sizes, lead = np.diff(terms.start), np.r_[point, -1][terms.start[:-1]]
    on_busbar = np.isin(points.kind, (Kind.VM, Kind.VA)) & (points.target == Target.NODE)
    on_node = np.r_[np.where(on_busbar, points.element, -1), -1]
    use_start, by_point = grouped(point, len(bus))
    return Meters(
        quantity=metered,
        kind=kind,
        bus=at,
        terminal=np.where(is_flow, flow_terminal(n, metered), -1),
        bus_start=pointers(np.bincount(at, minlength=n)),
        role=role,
        terms=terms,
        uses=Uses(use_start, np.repeat(np.arange(len(sizes)), sizes)[by_point], factor[by_point]),
        sums=np.flatnonzero(sizes > 1),
        point_quantity=np.where(np.isin(points.kind, GENERATION + LOAD), -1, quantity),
        groups=FailureGroups(group, *grouped(group, rtus + n), rtus),
        family=np.where(is_power, 2 * ((group + 1) * n + at) + part, -1),
        on_bus=(metered < first_flow(n)).astype(np.int64),
        key=np.where(sizes > 0, lead + len(bus) * (sizes - 1), virtual),
        node=np.where(sizes > 0, on_node[lead], -1),
        is_voltage=metered < n,
        limit=limits[metered],
        sigma=np.where(role == Role.ZERO, zero_sigma[at], GUESS_SIGMA_PU),
        best_sigma=best,
        is_power=is_power,
        is_flow=is_flow,
        is_active=is_power & (part == 0),
        is_angle=np.isin(kind, ANGLES),
        derived=derived,
        angles=derived.row[derived.is_absolute],
    )
