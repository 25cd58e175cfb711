"""The state of the buses and branches, in the users' units."""

import numpy as np

from gridtrim.engine.measurements.meters import Role
from gridtrim.engine.measurements.observability import estimable
from gridtrim.engine.network.equations import ANGLE, MAGNITUDE, Incidence
from gridtrim.engine.network.model import Network
from gridtrim.engine.network.quantities import first_flow, flow_of, injection_of, quantity_count
from gridtrim.engine.problem.estimate import BranchState, BusQuality, BusState
from gridtrim.engine.problem.prepared import PreparedFrame
from gridtrim.engine.runtime.arrays import Floats, Ints, Mask
from gridtrim.engine.runtime.jit import kernel

DEAD_HOPS = 3  # branches, open or closed, over which a wrong status may feed a bus


@kernel
def _known(
    incidence: Incidence, quantities: Floats, island: Ints, live: Mask, unseen: Mask
) -> Floats:
    n, out = len(island), quantities.copy()
    for bus in range(n):
        if island[bus] < 0:
            out[bus] = out[injection_of(n, bus, 0)] = out[injection_of(n, bus, 1)] = np.nan
    for t, bus in enumerate(incidence.bus):
        p, q = flow_of(n, t, 0), flow_of(n, t, 1)
        if not live[bus]:
            out[p] = out[q] = 0.0
        elif unseen[t // 2] or (island[bus] < 0 and quantities[q] != 0):
            out[p] = out[q] = out[injection_of(n, bus, 0)] = out[injection_of(n, bus, 1)] = np.nan
    return out


def known_quantities(prepared: PreparedFrame, quantities: Floats) -> Floats:
    """NaN where nothing is estimated. No power flows through an open or dead terminal."""
    observed = prepared.observed
    if derived := prepared.meters.derived:
        quantities = quantities.copy()
        quantities[derived.first :][
            ~estimable(observed.topology, derived, observed.observability)
        ] = np.nan
    if observed.is_whole:
        return quantities
    unseen = observed.topology.joined & ~observed.observability.seen
    return _known(
        observed.topology.incidence,
        quantities,
        observed.observability.island,
        observed.live,
        unseen,
    )


def _surely_dead(prepared: PreparedFrame, doubted: Mask) -> Mask:
    """A bus that only the statuses call dead is unknown, where those around it are in doubt."""
    dead, meters, topology = ~prepared.observed.live, prepared.meters, prepared.topology
    if not (dead.any() and doubted.any()):
        return dead
    shown = topology.island[meters.bus[meters.is_voltage & prepared.readings.impossible]]
    is_live = meters.is_voltage & (meters.role == Role.METER) & prepared.observed.available
    shown = np.setdiff1d(shown, topology.island[meters.bus[is_live]])  # its meters disagree
    unsure = topology.island[topology.near(np.flatnonzero(doubted & ~dead), DEAD_HOPS)]
    return np.asarray(dead & ~np.isin(topology.island, np.setdiff1d(unsure, shown)))


def bus_state(
    network: Network, prepared: PreparedFrame, state: Floats, known: Floats, doubted: Mask
) -> BusState:
    observed, n = prepared.observed, len(state)
    power, angle = known[n : first_flow(n)] * network.base_mva, np.degrees(state[:, ANGLE])
    quality = doubted * int(BusQuality.DOUBTED)
    if not observed.is_whole:
        unknown = observed.observability.island < 0
        angle[unknown] = np.nan
        cases = [_surely_dead(prepared, doubted), unknown, observed.observability.pseudo & ~doubted]
        quality = np.select(
            cases, [BusQuality.DEAD, BusQuality.UNOBSERVABLE, BusQuality.PSEUDO], quality
        )
    labels, island = observed.topology.partition.labels, observed.observability.island + 1
    return BusState(labels, known[:n], angle, power[0::2], power[1::2], island, quality)


def branch_state(network: Network, prepared: PreparedFrame, known: Floats) -> BranchState:
    topology = prepared.topology
    n = len(topology.island)
    flows = known[first_flow(n) : quantity_count(n, topology.ends.size)]
    flows = (flows * network.base_mva).reshape(-1, 2, 2)
    squares = np.einsum("bep,bep->eb", flows, flows)
    loading = np.sqrt(np.maximum(*squares)) * (100 / network.base_mva) / network.branches.rating_pu
    return BranchState(topology.ends, flows[:, :, 0], flows[:, :, 1], loading)


@kernel
def unphysical(incidence: Incidence, seen: Mask, shift: Floats, state: Floats) -> Mask:
    """Buses whose state no running grid can have (Cheniae 1994, section 4.5.11)."""
    out = np.empty(len(state), np.bool_)
    for bus in range(len(state)):
        out[bus] = abs(state[bus, MAGNITUDE] - 1) > 0.55
    for b in range(len(seen)):
        near, far = incidence.bus[2 * b], incidence.bus[2 * b + 1]
        across = state[near, ANGLE] - state[far, ANGLE] - shift[b]
        # Past a right angle, more angle carries less power.
        if seen[b] and abs(across) > np.pi / 2 and np.cos(across) < 0:
            out[near] = out[far] = True
    return out
