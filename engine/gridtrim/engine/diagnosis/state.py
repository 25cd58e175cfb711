"""The state of the buses and branches, in the users' units."""

import numpy as np

from gridtrim.engine.arrays import Floats, Ints, Mask
from gridtrim.engine.estimate import BranchState, BusQuality, BusState
from gridtrim.engine.jit import kernel
from gridtrim.engine.metering.observability import estimable
from gridtrim.engine.network.equations import ANGLE, MAGNITUDE, Wiring, quantity_count
from gridtrim.engine.network.model import Network
from gridtrim.engine.scene import Scene


@kernel
def _known(wiring: Wiring, quantities: Floats, island: Ints, live: Mask, unseen: Mask) -> Floats:
    n, out = len(island), quantities.copy()
    for bus in range(n):
        if island[bus] < 0:
            out[bus] = out[n + 2 * bus] = out[n + 2 * bus + 1] = np.nan
    for t in range(len(wiring.bus)):
        bus = wiring.bus[t]
        if not live[bus]:
            out[3 * n + 2 * t] = out[3 * n + 2 * t + 1] = 0.0
        elif unseen[t // 2] or (island[bus] < 0 and quantities[3 * n + 2 * t + 1] != 0):
            out[3 * n + 2 * t] = out[3 * n + 2 * t + 1] = np.nan
            out[n + 2 * bus] = out[n + 2 * bus + 1] = np.nan
    return out


def known_quantities(scene: Scene, quantities: Floats) -> Floats:
    """NaN where nothing is estimated. No power flows through an open or dead terminal."""
    sight = scene.sight
    if extras := scene.problem.layout.meters.extras:
        quantities = quantities.copy()
        quantities[extras.first :][~estimable(sight.topology, extras, sight.view)] = np.nan
    if sight.is_whole:
        return quantities
    unseen = sight.topology.joined & ~sight.view.seen
    return _known(sight.topology.wiring, quantities, sight.view.island, sight.live, unseen)


def bus_state(
    network: Network, scene: Scene, state: Floats, known: Floats, doubted: Mask
) -> BusState:
    sight, n = scene.sight, len(state)
    power, angle = known[n : 3 * n] * network.base_mva, np.degrees(state[:, ANGLE])
    quality = doubted * int(BusQuality.DOUBTED)
    if not sight.is_whole:
        unknown = sight.view.island < 0
        angle[unknown] = np.nan
        cases = [~sight.live, unknown, sight.view.pseudo & ~doubted]
        quality = np.select(
            cases, [BusQuality.DEAD, BusQuality.UNOBSERVABLE, BusQuality.PSEUDO], quality
        )
    labels, island = sight.topology.partition.labels, sight.view.island + 1
    return BusState(labels, known[:n], angle, power[0::2], power[1::2], island, quality)


def branch_state(network: Network, scene: Scene, known: Floats) -> BranchState:
    topology = scene.sight.topology
    flows = known[3 * len(topology.island) : quantity_count(topology.wiring)]
    flows = (flows * network.base_mva).reshape(-1, 2, 2)
    return BranchState(topology.ends, flows[:, :, 0], flows[:, :, 1])


@kernel
def unphysical(wiring: Wiring, seen: Mask, shift: Floats, state: Floats) -> Mask:
    """Buses whose state no running grid can have (Cheniae 1994, section 4.5.11)."""
    out = np.empty(len(state), np.bool_)
    for bus in range(len(state)):
        out[bus] = abs(state[bus, MAGNITUDE] - 1) > 0.55
    for b in range(len(seen)):
        near, far = wiring.bus[2 * b], wiring.bus[2 * b + 1]
        across = state[near, ANGLE] - state[far, ANGLE] - shift[b]
        # Past a right angle, more angle carries less power.
        if seen[b] and abs(across) > np.pi / 2 and np.cos(across) < 0:
            out[near] = out[far] = True
    return out
