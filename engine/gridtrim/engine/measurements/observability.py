"""Observable islands (Monticelli 2000, section VI).

Flows and most injections join buses by topology alone. What is left, injections that span three
groups or more, is settled by a null vector, as in Monticelli and Wu (1985).
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from gridtrim.engine.measurements.derived import DerivedRows
from gridtrim.engine.measurements.meters import Meters, Role
from gridtrim.engine.measurements.points import Kind
from gridtrim.engine.network.equations import Incidence
from gridtrim.engine.network.quantities import flow_of, flow_terminal, injection_bus
from gridtrim.engine.runtime.arrays import Floats, Ints, Mask, same, spans
from gridtrim.engine.runtime.jit import inlined, kernel
from gridtrim.engine.topology.cycles import islands_and_bridges
from gridtrim.engine.topology.processor import Topology

SAME_LEVEL = 1e-8  # between entries of a null vector that are of order one
RIDGE = 1e-13  # lets the projection pass over dependent injections


@dataclass(frozen=True)
class Observability:
    """The islands, flows and rows that the available readings can estimate."""

    island: Ints  # of each bus, from 0; -1 if it is not estimated
    seen: Mask  # branches whose flow is estimated, between two buses
    used: Mask  # the rows that take part
    pseudo: Mask  # buses that are estimated only thanks to forecasts or guesses


@inlined
def _root(group: Ints, k: int) -> int:
    while group[k] != k:
        group[k] = group[group[k]]
        k = group[k]
    return k


@kernel
def join_buses(incidence: Incidence, seen: Mask, quantity: Ints) -> tuple[Ints, Ints]:
    """Groups of buses that these P, or Q and V, quantities tie together, and the injections left.

    One more member, the ground, is tied to each bus whose voltage, or angle, is metered.
    """
    n = len(incidence.start) - 1
    group, waiting, count = np.arange(n + 1), np.empty(len(quantity), np.int64), 0
    for q in quantity:
        t = flow_terminal(n, q)
        if q < n:
            group[_root(group, q)] = _root(group, n)
        elif t < 0:
            waiting[count] = injection_bus(n, q)
            count += 1
        elif seen[t // 2]:
            group[_root(group, incidence.bus[t])] = _root(group, incidence.bus[t ^ 1])
    before = count + 1
    while count < before:
        before, count = count, 0
        for bus in waiting[:before]:
            own, other, many = _root(group, bus), -1, False
            for t in incidence.terminals[incidence.start[bus] : incidence.start[bus + 1]]:
                far = _root(group, incidence.bus[t ^ 1])
                if seen[t // 2] and far != own:
                    many |= other >= 0 and far != other
                    other = far
            if many:
                waiting[count] = bus
                count += 1
            elif other >= 0:
                group[other] = own
    for k in range(n + 1):
        group[k] = _root(group, k)
    return group, waiting[:count]


def _levels(incidence: Incidence, seen: Mask, quantity: Ints) -> Floats:
    """A random state of the buses and the ground at which all these quantities read zero."""
    group, injections = join_buses(incidence, seen, quantity)
    rng = np.random.default_rng(0)
    level = rng.random(len(group))
    if len(injections):
        t = incidence.terminals[spans(incidence.start, injections)]
        row = np.repeat(np.arange(len(injections)), np.diff(incidence.start)[injections])
        y = (rng.uniform(1, 2, len(seen)) * seen)[t // 2]
        ends = group[incidence.bus[np.r_[t, t ^ 1]]]
        touched, column = np.unique(ends, return_inverse=True)
        a = sp.csr_array((np.r_[y, -y], (np.r_[row, row], column)))
        blocks: list[list[Any]] = [
            [sp.eye_array(len(touched)), a.T],
            [a, -RIDGE * sp.eye_array(a.shape[0])],
        ]
        projection = splu(sp.block_array(blocks, format="csc"))
        for _ in range(3):
            padded = np.r_[level[touched], np.zeros(a.shape[0])]
            level[touched] = projection.solve(padded)[: len(touched)]
    return level[group]


def reaching(topology: Topology, meters: Meters, branches: Mask) -> Mask:
    """Rows whose value depends on the flow in one of these branches."""
    n, terminals = len(topology.island), np.repeat(branches, 2)
    at_bus = np.bincount(topology.incidence.bus[terminals], minlength=n) > 0
    derived = meters.derived.any_term(terminals[meters.derived.terminal])
    parts = np.zeros(n, bool), np.repeat(np.r_[at_bus, terminals], 2), derived
    return np.concatenate(parts)[meters.quantity]


def _ties(meters: Meters, used: Mask, n: int) -> tuple[Ints, Ints]:
    """The quantities that tie angles together, and those that tie magnitudes.

    A current phasor is as good as P and Q where its bus's angle is metered. A magnitude alone has
    two solutions, and a grouped flow is not counted on: they check what other meters see.
    """
    active = meters.quantity[used & meters.is_active]
    reactive = meters.quantity[used & (meters.is_voltage | meters.is_power) & ~meters.is_active]
    if not (derived := meters.derived):
        return active, reactive
    own = used[derived.row]
    angles = derived.bus[own & (derived.kind == Kind.VA)]
    phasor = (
        own & (derived.kind == Kind.IA) & derived.with_partner(own) & np.isin(derived.bus, angles)
    )
    across = phasor | (own & (derived.kind == Kind.VA_DIFF))
    p, q = (
        flow_of(n, derived.terminal[rows[derived.owner]], k)
        for k, rows in enumerate((across, phasor))
    )
    return np.r_[active, angles, p], np.r_[reactive, q]


def estimable(topology: Topology, derived: DerivedRows, observability: Observability) -> Mask:
    """The derived rows that have an estimate. An angle needs its reference in its own island."""
    if not derived:
        return np.zeros(0, bool)
    t, own = derived.terminal, observability.island[derived.bus]
    near = observability.island[topology.incidence.bus[t]]
    far = observability.island[topology.incidence.bus[t ^ 1]]
    unseen = (topology.joined & ~observability.seen)[t // 2] | (
        (near < 0) & topology.ends.ravel()[t]
    )
    unseen |= (derived.kind[derived.owner] == Kind.VA_DIFF) & (near != far)
    referenced = np.isin(own, own[observability.used[derived.row] & (derived.kind == Kind.VA)])
    known: Mask = (own >= 0) & ~derived.any_term(unseen) & (referenced | ~derived.is_absolute)
    return known


def _observe(topology: Topology, meters: Meters, live: Mask, available: Mask) -> Observability:
    incidence, n = topology.incidence, len(live)
    near, far = incidence.bus[0::2], incidence.bus[1::2]
    seen, used = topology.joined & live[near], available & live[meters.bus]
    while True:
        angle, volts = (_levels(incidence, seen, ties) for ties in _ties(meters, used, n))
        grounded = abs(volts[:n] - volts[n]) < SAME_LEVEL
        still = seen & (abs(angle[near] - angle[far]) < SAME_LEVEL) & grounded[near] & grounded[far]
        if np.array_equal(still, seen):
            break
        seen = still
        used &= ~reaching(topology, meters, topology.joined & ~seen)
    label = (
        topology.island if same(seen, topology.joined) else islands_and_bridges(incidence, seen)[0]
    )
    alone = np.bincount(topology.island)[topology.island] == 1
    estimated = (np.bincount(label)[label] > 1) | (alone & grounded)
    kept = np.bincount(label, estimated) > 0
    island = np.where(estimated, np.cumsum(kept)[label] - 1, -1)
    observability = Observability(island, seen, used & estimated[meters.bus], np.zeros(n, bool))
    observability.used[meters.derived.row] &= estimable(topology, meters.derived, observability)
    return observability


def _outside_the_largest(real: Ints, filled: Ints) -> Mask:
    """In each filled island, the buses outside the largest island that meters alone observe."""
    size = np.where(real >= 0, np.bincount(real + 1)[real + 1], 0)
    rank = size * (real.max() + 2) + real
    best = np.full(filled.max() + 2, -1)
    np.maximum.at(best, filled, rank)
    outside: Mask = (filled >= 0) & ((rank < best[filled]) | (real < 0))
    return outside


def observe(topology: Topology, meters: Meters, live: Mask, available: Mask) -> Observability:
    """Forecasts, and after them guesses, take part only where they fill a gap."""
    rows = available & (meters.role <= Role.ZERO)
    observability = real = _observe(topology, meters, live, rows)
    for role in (Role.FORECAST, Role.GUESS):
        offered = available & (meters.role == role)
        if not offered.any():
            continue
        gap = reaching(topology, meters, topology.joined & ~observability.seen)
        gap |= observability.island[meters.bus] < 0
        offered &= gap & live[meters.bus] & ~np.isin(meters.quantity, meters.quantity[rows])
        if offered.any():
            rows = rows | offered
            observability = _observe(topology, meters, live, rows)
    if observability is real:
        return real
    return Observability(
        observability.island,
        observability.seen,
        observability.used,
        _outside_the_largest(real.island, observability.island),
    )
