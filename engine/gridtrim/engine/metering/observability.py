"""Observable islands (Monticelli 2000, section VI).

Flows and most injections join buses by topology alone. What is left, injections that span three
groups or more, is settled by a null vector, as in Monticelli and Wu (1985).
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from gridtrim.engine.arrays import Floats, Ints, Mask, same, spans
from gridtrim.engine.jit import kernel, leaf
from gridtrim.engine.metering.extras import Extras
from gridtrim.engine.metering.meters import Meters, Role
from gridtrim.engine.metering.points import Kind
from gridtrim.engine.network.equations import Wiring, flow_of
from gridtrim.engine.topology.cycles import islands_and_bridges
from gridtrim.engine.topology.processor import Topology

SAME_LEVEL = 1e-8  # between entries of a null vector that are of order one
RIDGE = 1e-13  # lets the projection pass over dependent injections


@dataclass(frozen=True)
class View:
    """What the available rows can see."""

    island: Ints  # of each bus, from 0; -1 if it is not estimated
    seen: Mask  # branches whose flow is estimated, between two buses
    used: Mask  # the rows that take part
    pseudo: Mask  # buses that are estimated only thanks to forecasts or guesses


@leaf
def _root(group: Ints, k: int) -> int:
    while group[k] != k:
        group[k] = group[group[k]]
        k = group[k]
    return k


@kernel
def join_buses(wiring: Wiring, seen: Mask, quantity: Ints) -> tuple[Ints, Ints]:
    """Groups of buses that these P, or Q and V, quantities tie together, and the injections left.

    One more member, the ground, is tied to each bus whose voltage, or angle, is metered.
    """
    n = len(wiring.start) - 1
    group, waiting, count = np.arange(n + 1), np.empty(len(quantity), np.int64), 0
    for q in quantity:
        t = (q - 3 * n) // 2
        if q < n:
            group[_root(group, q)] = _root(group, n)
        elif q < 3 * n:
            waiting[count] = (q - n) // 2
            count += 1
        elif seen[t // 2]:
            group[_root(group, wiring.bus[t])] = _root(group, wiring.bus[t ^ 1])
    before = count + 1
    while count < before:
        before, count = count, 0
        for bus in waiting[:before]:
            own, other, many = _root(group, bus), -1, False
            for t in wiring.terminals[wiring.start[bus] : wiring.start[bus + 1]]:
                far = _root(group, wiring.bus[t ^ 1])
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


def _levels(wiring: Wiring, seen: Mask, quantity: Ints) -> Floats:
    """A random state of the buses and the ground at which all these quantities read zero."""
    group, injections = join_buses(wiring, seen, quantity)
    rng = np.random.default_rng(0)
    level = rng.random(len(group))
    if len(injections):
        t = wiring.terminals[spans(wiring.start, injections)]
        row = np.repeat(np.arange(len(injections)), np.diff(wiring.start)[injections])
        y = (rng.uniform(1, 2, len(seen)) * seen)[t // 2]
        ends = group[wiring.bus[np.r_[t, t ^ 1]]]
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


def _reaching(topology: Topology, meters: Meters, branches: Mask) -> Mask:
    """Rows whose value depends on the flow in one of these branches."""
    n, terminals = len(topology.island), np.repeat(branches, 2)
    at_bus = np.bincount(topology.wiring.bus[terminals], minlength=n) > 0
    parts = [np.zeros(n, bool), np.repeat(np.r_[at_bus, terminals], 2)]
    if extras := meters.extras:
        parts.append(extras.any_term(terminals[extras.terminal]))
    return np.concatenate(parts)[meters.quantity]


def _ties(meters: Meters, used: Mask, n: int) -> tuple[Ints, Ints]:
    """The quantities that tie angles together, and those that tie magnitudes.

    A current phasor is as good as P and Q where its bus's angle is metered. A magnitude alone has
    two solutions, and a grouped flow is not counted on: they check what other meters see.
    """
    active = meters.quantity[used & meters.is_active]
    reactive = meters.quantity[used & (meters.is_voltage | meters.is_power) & ~meters.is_active]
    if (extras := meters.extras) is None:
        return active, reactive
    own = used[extras.row]
    angles = extras.bus[own & (extras.kind == Kind.VA)]
    phasor = own & (extras.kind == Kind.IA) & extras.with_partner(own) & np.isin(extras.bus, angles)
    across = phasor | (own & (extras.kind == Kind.VA_DIFF))
    p, q = (
        flow_of(n, extras.terminal[rows[extras.owner]], k)
        for k, rows in enumerate((across, phasor))
    )
    return np.r_[active, angles, p], np.r_[reactive, q]


def estimable(topology: Topology, extras: Extras, view: View) -> Mask:
    """The extra rows that have an estimate. An angle needs its reference in its own island."""
    t, own = extras.terminal, view.island[extras.bus]
    near, far = view.island[topology.wiring.bus[t]], view.island[topology.wiring.bus[t ^ 1]]
    unseen = (topology.joined & ~view.seen)[t // 2] | ((near < 0) & topology.ends.ravel()[t])
    unseen |= (extras.kind[extras.owner] == Kind.VA_DIFF) & (near != far)
    referenced = np.isin(own, own[view.used[extras.row] & (extras.kind == Kind.VA)])
    known: Mask = (own >= 0) & ~extras.any_term(unseen) & (referenced | ~extras.is_absolute)
    return known


def _observe(topology: Topology, meters: Meters, live: Mask, available: Mask) -> View:
    wiring, n = topology.wiring, len(live)
    near, far = wiring.bus[0::2], wiring.bus[1::2]
    seen, used = topology.joined & live[near], available & live[meters.bus]
    while True:
        angle, volts = (_levels(wiring, seen, ties) for ties in _ties(meters, used, n))
        grounded = abs(volts[:n] - volts[n]) < SAME_LEVEL
        still = seen & (abs(angle[near] - angle[far]) < SAME_LEVEL) & grounded[near] & grounded[far]
        if np.array_equal(still, seen):
            break
        seen = still
        used &= ~_reaching(topology, meters, topology.joined & ~seen)
    label = topology.island if same(seen, topology.joined) else islands_and_bridges(wiring, seen)[0]
    alone = np.bincount(topology.island)[topology.island] == 1
    estimated = (np.bincount(label)[label] > 1) | (alone & grounded)
    kept = np.bincount(label, estimated) > 0
    island = np.where(estimated, np.cumsum(kept)[label] - 1, -1)
    view = View(island, seen, used & estimated[meters.bus], np.zeros(n, bool))
    if meters.extras:
        view.used[meters.extras.row] &= estimable(topology, meters.extras, view)
    return view


def _outside_the_largest(real: Ints, filled: Ints) -> Mask:
    """In each filled island, the buses outside the largest island that meters alone observe."""
    size = np.where(real >= 0, np.bincount(real + 1)[real + 1], 0)
    rank = size * (real.max() + 2) + real
    best = np.full(filled.max() + 2, -1)
    np.maximum.at(best, filled, rank)
    outside: Mask = (filled >= 0) & ((rank < best[filled]) | (real < 0))
    return outside


def observe(topology: Topology, meters: Meters, live: Mask, available: Mask) -> View:
    """Forecasts, and after them guesses, take part only where they fill a gap."""
    rows = available & (meters.role <= Role.ZERO)
    view = real = _observe(topology, meters, live, rows)
    for role in (Role.FORECAST, Role.GUESS):
        offered = available & (meters.role == role)
        if not offered.any():
            continue
        gap = _reaching(topology, meters, topology.joined & ~view.seen)
        gap |= view.island[meters.bus] < 0
        offered &= gap & live[meters.bus] & ~np.isin(meters.quantity, meters.quantity[rows])
        if offered.any():
            rows = rows | offered
            view = _observe(topology, meters, live, rows)
    if view is real:
        return real
    return View(view.island, view.seen, view.used, _outside_the_largest(real.island, view.island))
