"""The rows that meter angles, currents and grouped flows (Monticelli 2000, section IV.C).

They are computed from the voltages and flows, and their quantities follow those.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gridtrim.engine.measurements.points import Kind, Points
from gridtrim.engine.network.equations import Incidence, Pattern
from gridtrim.engine.network.quantities import flow_of
from gridtrim.engine.runtime.arrays import Floats, Ints, Mask, pointers

ANGLES = (Kind.VA, Kind.IA, Kind.VA_DIFF)
CURRENTS, GROUPS = (Kind.IM, Kind.IA), (Kind.P_GROUP, Kind.Q_GROUP)
SIZES = (Kind.IM, Kind.SM)  # an apparent power is the size of the current at 1 pu
DERIVED_KINDS = (*ANGLES, *SIZES, *GROUPS)
# Sigmas of the meters around it, below which a current has no direction to take a derivative along.
SMALL_CURRENT = 4.0
# Sigmas of those meters that a current near there is given, or its bend would stall the fit.
SMALL_CURRENT_SIGMAS = 2.0
# Of its own sigma, for an unsmoothed current: only one that is all but zero is then small.
UNSMOOTHED_SHARE = 0.01
MOST_RADIANS = 1e6  # a PMU that never wraps stays below this, and its digits still count


@dataclass(frozen=True)
class DerivedRows:
    """The derived rows, in the order of their points. It is empty if the grid has none.

    A term is a terminal that a row meters. A bus's angle has none, and a grouped flow has several.
    """

    first: int  # the quantity of the first
    point: Ints
    kind: Ints
    row: Ints
    bus: Ints
    partner: Ints  # the `ia` of an `im`, and the reverse: one RTU's, on one terminal; else -1
    local_sigma: Floats  # of a current: its own sigma or that of the powers around it, the larger
    owner: Ints  # of each term, ascending
    terminal: Ints

    def __len__(self) -> int:
        return len(self.row)

    @cached_property
    def is_angle(self) -> Mask:
        return np.isin(self.kind, ANGLES)

    @cached_property
    def is_absolute(self) -> Mask:
        """The angles that turn with their island."""
        return np.isin(self.kind, (Kind.VA, Kind.IA))

    @cached_property
    def currents(self) -> Ints:
        """With the apparent powers."""
        return np.flatnonzero(np.isin(self.kind, (*SIZES, Kind.IA)))

    @cached_property
    def is_size(self) -> Mask:
        return np.isin(self.kind, SIZES)

    @cached_property
    def current_terms(self) -> Ints:
        return np.searchsorted(self.owner, self.currents)

    def any_term(self, terms: Mask) -> Mask:
        return np.bincount(self.owner[terms], minlength=len(self.kind)) > 0

    def with_partner(self, chosen: Mask) -> Mask:
        """Those whose partner is chosen."""
        paired: Mask = (self.partner >= 0) & chosen[self.partner]
        return paired

    def entries(self, pattern: Pattern) -> Ints:
        """Each term's entry for its near bus. The next one is for its far bus."""
        place = np.arange(len(self.owner)) - np.searchsorted(self.owner, self.owner)
        entries: Ints = pattern.start[self.row[self.owner]] + 2 * place
        return entries


def derived_points(points: Points) -> Ints:
    return np.flatnonzero(np.isin(points.kind, DERIVED_KINDS))


def partners(points: Points, chosen: Ints) -> Ints:
    kind, partner = points.kind[chosen], np.full(len(chosen), -1)
    place = (2 * points.element + points.end)[chosen] * (len(points.rtu_names)) + points.rtu[chosen]
    for own, other in (CURRENTS, CURRENTS[::-1]):
        mine, theirs = np.flatnonzero(kind == own), np.flatnonzero(kind == other)
        if len(theirs := theirs[np.argsort(place[theirs], kind="stable")]):
            found = theirs[np.searchsorted(place[theirs], place[mine]).clip(max=len(theirs) - 1)]
            partner[mine] = np.where(place[found] == place[mine], found, -1)
    return partner


def derived_rows(
    points: Points, first: int, row: Ints, bus: Ints, power_sigma: Floats
) -> DerivedRows:
    """`row` and `bus` run over the derived points, and `power_sigma` over the buses."""
    point = derived_points(points)
    kind, partner = points.kind[point], partners(points, point)
    own, groups = np.flatnonzero(kind != Kind.VA), np.flatnonzero(np.isin(kind, GROUPS)).tolist()
    more = [(k, terminal) for k in groups for terminal in points.others_of(point[k])]
    more_owners, more_terminals = np.array(more, np.int64).reshape(-1, 2).T
    owner = np.r_[own, more_owners]
    terminal = np.r_[(2 * points.element + points.end)[point[own]], more_terminals]
    order, sigma = np.argsort(owner, kind="stable"), (points.sigma * points.per_unit)[point]
    local_sigma = np.maximum(np.where(kind == Kind.IA, sigma[partner], sigma), power_sigma[bus])
    local_sigma = np.where(points.is_unsmoothed[point], UNSMOOTHED_SHARE * sigma, local_sigma)
    return DerivedRows(
        first, point, kind, row, bus, partner, local_sigma, owner[order], terminal[order]
    )


def derived_limits(derived: DerivedRows, buses: int, limits: Floats) -> Floats:
    """From those of the other quantities."""
    flows = limits[flow_of(buses, derived.terminal, 0)]
    return np.where(
        derived.is_angle, MOST_RADIANS, np.bincount(derived.owner, flows, len(derived.row))
    )


def with_derived_columns(
    derived: DerivedRows, incidence: Incidence, quantity: Ints, plain: Pattern
) -> Pattern:
    """The pattern of all the rows, from that of the others."""
    if not derived:
        return plain
    sizes, is_plain = np.empty(len(quantity), np.int64), quantity < derived.first
    sizes[is_plain] = np.diff(plain.start)
    sizes[derived.row] = np.maximum(1, 2 * np.bincount(derived.owner, minlength=len(derived.row)))
    pattern = Pattern(quantity, pointers(sizes), np.empty(sizes.sum(), np.int64))
    pattern.column[np.repeat(is_plain, sizes)] = plain.column
    pattern.column[pattern.start[derived.row]] = derived.bus
    for end in (0, 1):
        pattern.column[derived.entries(pattern) + end] = incidence.bus[derived.terminal ^ end]
    return pattern


def widen_small_currents(derived: DerivedRows, closed: Mask, value: Floats, sigma: Floats) -> Ints:
    """Widen the sigmas of currents near zero. Gives the rows of those currents' angles."""
    if not len(derived.currents):
        return derived.currents
    size = abs(value[derived.row])
    is_size, small = derived.is_size, SMALL_CURRENT * derived.local_sigma
    weak = is_size & (size < 2 * small)
    sigma[derived.row[weak]] = np.maximum(
        sigma[derived.row], SMALL_CURRENT_SIGMAS * derived.local_sigma
    )[weak]
    flows = derived.with_partner(size > small) & derived.any_term(closed[derived.terminal])
    idle: Ints = derived.row[(derived.kind == Kind.IA) & ~flows]
    return idle
