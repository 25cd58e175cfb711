"""Test each suspect status against the flow that Kirchhoff's law gives it."""

from dataclasses import dataclass, replace

import numpy as np

from gridtrim.engine.arrays import Floats, Ints, Mask
from gridtrim.engine.metering.frame import Quality
from gridtrim.engine.network.equations import wire_links
from gridtrim.engine.outcome import Attempt
from gridtrim.engine.scene import Model, Scene
from gridtrim.engine.switching.suspects import suspect_slots
from gridtrim.engine.switching.zoom import Flows, zoom
from gridtrim.engine.topology.cycles import islands_and_bridges
from gridtrim.engine.topology.processor import connections, split_statuses

# Squared deviations of P and Q from zero. Both tests are lenient: the AC fit has the last word.
IDLE, FLOWING = 30.0, 6.0
MOST_MOVES = 200


@dataclass(frozen=True)
class Move:
    """Statuses to toggle together."""

    slots: tuple[int, ...]
    alike: tuple[int, ...] = ()  # switches whose toggling would have the very same effect


def assumed_slots(model: Model, scene: Scene) -> Mask:
    """Those whose points are all invalid, or have never reported."""
    statuses, assumed = model.statuses, np.zeros(len(scene.reported), bool)
    valid = ~np.isnan(scene.values[statuses.point]) & (
        scene.frame.quality[statuses.point] != Quality.INVALID
    )
    assumed[statuses.slot], assumed[statuses.slot[valid]] = True, False
    return assumed


def _branch_moves(
    model: Model, scene: Scene, slots: Ints, flows: Flows, size: Floats
) -> list[tuple[float, tuple[int, ...]]]:
    """Each with its rank, lowest first."""
    closed, charging = scene.sight.topology.closed, model.network.branches.charging
    moves: list[tuple[float, tuple[int, ...]]] = []
    for branch in np.unique(slots // 2).tolist():
        ends = [t for t in (2 * branch, 2 * branch + 1) if t in slots]
        on, off = tuple(t for t in ends if closed[t]), tuple(t for t in ends if not closed[t])
        # One open end differs from two only by the charging current.
        charged = abs(charging[branch].sum()) > 3 * flows.deviation[ends, 1].min()
        if off and size[ends].max() > FLOWING:
            moves += [(-1.0, off)] + [
                (0.5, (t,)) for t in off if len(off) == 2 and charged and size[t] > FLOWING
            ]
        if on and size[list(on)].max() < IDLE:
            moves.append((0.0, on))
        moves += [(0.5, (t,)) for t in on if len(on) == 2 and charged and size[t] < IDLE]
    return moves


def _other_moves(
    model: Model, scene: Scene, slots: Ints, flows: Flows, size: Floats
) -> list[tuple[float, tuple[int, ...]]]:
    """Of switches and shunts. A closed switch matters only if no other bypasses it."""
    network, topology = model.network, scene.sight.topology
    closed, switches = topology.closed[slots], split_statuses(network, topology.closed)[1]
    bridge = islands_and_bridges(
        wire_links(network.switches.nodes, len(network.nodes.bus)), switches
    )[1]
    decisive = np.r_[
        np.zeros(topology.ends.size, bool), bridge, np.ones(len(topology.shunts), bool)
    ]
    apart = np.ptp(topology.sections.section[model.statuses.nodes[slots]], axis=1) > 0
    is_shunt = slots >= len(size) - len(topology.shunts)
    closing = slots[~closed & (apart | is_shunt) & (size[slots] > FLOWING)]
    opening = slots[closed & decisive[slots] & (size[slots] < IDLE)]
    unseen = flows.deviation[opening, 0] > 30 * np.nanmin(flows.deviation)
    moves = [(-1 + 1 / size[slot], (slot,)) for slot in closing.tolist()]
    return moves + [
        (float(late), (slot,)) for slot, late in zip(opening.tolist(), unseen, strict=True)
    ]


def _effect(model: Model, scene: Scene, slots: tuple[int, ...]) -> bytes:
    """All that these toggles change for the estimate, up to which nodes stand for a bus."""
    network, topology = model.network, scene.sight.topology
    closed = topology.closed.copy()
    closed[list(slots)] ^= True
    sections, ends, shunts = connections(network, closed, topology)
    nodes = np.r_[network.branches.nodes.ravel(), network.shunts.node, model.parts.node]
    connected = np.r_[ends.ravel(), shunts, sections.attached[model.parts.node]]
    first = np.full(len(sections.key), len(nodes))
    np.minimum.at(first, sections.key[nodes[connected]], np.flatnonzero(connected))
    return np.where(connected, first[sections.key[nodes]], -1).tobytes()


def _distinct(model: Model, scene: Scene, moves: list[tuple[int, ...]]) -> list[Move]:
    """Among switches with one effect, blame one that is overruled, or assumed, or a breaker."""
    network, first_switch = model.network, model.network.branches.closed.size
    if not len(network.switches.closed):
        return [Move(slots) for slots in moves]
    blame = 4 * (scene.reported != scene.sight.topology.closed) + 2 * assumed_slots(model, scene)
    blame[first_switch : first_switch + len(network.switches.closed)] += network.switches.is_breaker
    by_effect: dict[bytes, list[tuple[int, ...]]] = {_effect(model, scene, ()): []}
    for slots in moves:
        by_effect.setdefault(_effect(model, scene, slots), []).append(slots)
    ranked = [
        sorted(same, key=lambda slots: -blame[slots[0]]) for same in list(by_effect.values())[1:]
    ]
    return [replace(Move(best), alike=tuple(other[0] for other in rest)) for best, *rest in ranked]


def find_moves(model: Model, attempt: Attempt, everything: bool) -> list[Move]:
    """The likeliest first."""
    scene, network = attempt.scene, model.network
    slots, hops = suspect_slots(model, attempt, everything)
    if not len(slots):
        return []
    homes = np.zeros(len(network.buses.id), bool)
    homes[network.nodes.bus[model.statuses.nodes[slots]]] = True
    flows = zoom(model, scene, homes[network.nodes.bus], scene.sight.available)
    size = ((flows.power / flows.deviation) ** 2).sum(axis=1) / attempt.start.scale**2
    on_branch = slots < network.branches.closed.size
    ranked = _branch_moves(model, scene, slots[on_branch], flows, size)
    if not on_branch.all():
        ranked += _other_moves(model, scene, slots[~on_branch], flows, size)
    distance = dict(zip(slots.tolist(), hops.tolist(), strict=True))
    ranked.sort(key=lambda move: move[0] + distance[move[1][0]] / 2)
    return _distinct(model, scene, [slots for _, slots in ranked[:MOST_MOVES]])
