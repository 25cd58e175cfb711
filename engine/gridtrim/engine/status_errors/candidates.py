"""Test each suspect status against Kirchhoff's laws, and rank the toggles that are worth a fit."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gridtrim.engine.measurements.frame import Quality
from gridtrim.engine.network.equations import incidence_of_links
from gridtrim.engine.problem.model import GridModel
from gridtrim.engine.problem.outcome import SolvedFrame
from gridtrim.engine.problem.penalties import MARGIN, base_penalties
from gridtrim.engine.problem.prepared import PreparedFrame
from gridtrim.engine.runtime.arrays import Ints, Mask, rows_of
from gridtrim.engine.runtime.budget import FrameBudget, Work
from gridtrim.engine.status_errors.loop_test import LoopTest
from gridtrim.engine.status_errors.substation import estimate_substations
from gridtrim.engine.status_errors.suspects import REACH, suspect_slots
from gridtrim.engine.topology.cycles import islands_and_bridges
from gridtrim.engine.topology.processor import connections, split_statuses

Slots = tuple[int, ...]
Toggles = list[tuple[float, Slots]]
# Squared deviations of P and Q from zero. Both tests are lenient, since the AC fit decides.
IDLE, FLOWING = 25.0, 8.0
BALANCED = 0.7  # the share of two sections' imbalance that joining them must remove
ONE_END = 0.5  # a line is less often open at one end than at both
FEWEST_OPENINGS, MOST_OPENINGS = 10, 150  # nearest to the trouble


@dataclass(frozen=True)
class Candidate:
    """Statuses to toggle together, and the evidence for it."""

    slots: Slots
    support: float = 0.0  # the evidence for it, by which candidates rank
    alike: Slots = ()  # switches whose toggling would have the very same effect


def assumed_slots(model: GridModel, prepared: PreparedFrame) -> Mask:
    """Those whose points are all invalid, or have never reported."""
    statuses, assumed = model.statuses, np.zeros(len(prepared.reported), bool)
    valid = ~np.isnan(prepared.values[statuses.point])
    valid &= prepared.frame.quality[statuses.point] != Quality.INVALID
    assumed[statuses.slot], assumed[statuses.slot[valid]] = True, False
    return assumed


class Connectivity:
    """Which equipment shares a bus, now or after some toggles.

    For each branch end, shunt and part, it gives the first one on the same bus, or -1 if it has
    none.
    """

    def __init__(self, model: GridModel, prepared: PreparedFrame) -> None:
        self._model, self._topology, network = model, prepared.topology, model.network
        self._nodes = np.r_[network.branches.nodes.ravel(), network.shunts.node, model.parts.node]
        self._keys = self._topology.sections.key[self._nodes]
        self.now = self.afresh(())

    def afresh(self, slots: Slots) -> Ints:
        """With these toggled."""
        closed = self._topology.closed.copy()
        closed[list(slots)] ^= True
        sections, ends, shunts = connections(self._model.network, closed, self._topology)
        connected = np.r_[ends.ravel(), shunts, sections.attached[self._model.parts.node]]
        keys, first = sections.key[self._nodes], np.full(len(sections.key), len(self._nodes))
        np.minimum.at(first, keys[connected], np.flatnonzero(connected))
        return np.where(connected, first[keys], -1)

    def after(self, slots: Slots) -> Ints:
        """The same. A branch's end changes nothing beyond its own bus."""
        if max(slots) >= self._topology.ends.size:
            return self.afresh(slots)
        after = self.now.copy()
        for t in slots:
            if self._topology.sections.attached[self._nodes[t]]:
                after[t] = -1 if after[t] >= 0 else t
                sharing = rows_of(self._keys == self._keys[t])
                sharing = sharing[after[sharing] >= 0]
                after[sharing] = sharing[:1]
        return after


class _StatusScreen:
    """The suspect statuses, with the substation estimate of the power through each."""

    def __init__(self, model: GridModel, solved: SolvedFrame, slots: Ints) -> None:
        self.model, self.solved, self.prepared, self.slots = model, solved, solved.prepared, slots
        self.topology, network = self.prepared.topology, model.network
        self.terminals, self.links = self.topology.ends.size, Connectivity(model, self.prepared)
        # As in a clean frame: among thousands of idle lines, noise alone would favour some.
        self.penalty = base_penalties(len(self.prepared.problem.value), 0)[0]
        homes = np.zeros(len(network.buses.id), bool)
        homes[network.nodes.bus[model.statuses.nodes[slots]]] = True
        self.flows = estimate_substations(
            model, self.prepared, homes[network.nodes.bus], self.prepared.observed.available
        )
        self.size = (self.flows.power**2 / self.flows.variance).sum(axis=1) / solved.start.scale**2

    @cached_property
    def _loops(self) -> LoopTest:
        buses = self.topology.partition.bus_of_node[self.model.statuses.nodes[self.slots]]
        return LoopTest(self.solved, self.topology.near(buses.ravel(), REACH))

    def branch_toggles(self) -> tuple[Toggles, Toggles]:
        """Closings with their evidence, and openings with their share of it."""
        closed, size, closings, openings = self.topology.closed, self.size, Toggles(), Toggles()
        slots = self.slots[self.slots < self.terminals]
        for branch in dict.fromkeys((slots // 2).tolist()):
            ends = [t for t in (2 * branch, 2 * branch + 1) if t in slots]
            on, off = tuple(t for t in ends if closed[t]), tuple(t for t in ends if not closed[t])
            # One open end differs from two only by the charging current.
            charging = abs(self.model.network.branches.charging[branch].sum())
            charged = ends if charging**2 > FLOWING * self.flows.variance[ends, 1].min() else []
            closings += [(size[ends].max(), off)] * bool(off)
            closings += [(ONE_END * size[t], (t,)) for t in charged if len(off) == 2]
            openings += [(1.0, on)] * bool(on and size[list(on)].max() < IDLE)
            openings += [(ONE_END, (t,)) for t in charged if len(on) == 2 and size[t] < IDLE]
        return closings, openings

    def other_toggles(self) -> tuple[Toggles, Toggles]:
        """The same, of switches and shunts."""
        network, slots = self.model.network, self.slots[self.slots >= self.terminals]
        if not len(slots):
            return [], []
        switches = split_statuses(network, self.topology.closed)[1]
        graph = incidence_of_links(network.switches.nodes, len(network.nodes.bus))
        # A closed switch matters only if no other bypasses it.
        decisive = np.r_[
            islands_and_bridges(graph, switches)[1], np.ones(len(network.shunts.node), bool)
        ]
        closed, evidence = self.topology.closed[slots], self.size[slots]
        idle = slots[closed & decisive[slots - self.terminals] & (evidence < IDLE)]
        sides = self.topology.sections.section[self.model.statuses.nodes[slots]]
        imbalance, variance = self.flows.imbalance[sides], self.flows.imbalance_variance[sides]
        apart = (imbalance**2 / variance).sum(axis=(1, 2))
        joined = (imbalance.sum(axis=1) ** 2 / variance.sum(axis=1)).sum(axis=1)
        balances = (apart - joined > BALANCED * apart) & (sides[:, 0] != sides[:, 1])
        is_switch = slots < self.terminals + len(switches)
        evidence = np.where(
            is_switch, (apart - joined) * balances / self.solved.start.scale**2, evidence
        )
        closings: Toggles = [
            (float(size), (slot,))
            for size, slot in zip(evidence[~closed], slots[~closed].tolist(), strict=True)
        ]
        return closings, [(1.0, (slot,)) for slot in idle.tolist()]

    def opening_gain(self, after: Ints) -> float:
        topology = self.topology
        network = self.model.network
        equipment = self.terminals + len(self.topology.shunts)
        loose = np.flatnonzero(after[:equipment] != self.links.now[:equipment])
        kept = loose[after[loose] >= 0]
        if len(kept) < len(loose):  # the others have only lost the first of their bus
            loose = loose[after[loose] < 0]
        terminals = loose[loose < self.terminals]
        shunts = loose[loose >= self.terminals] - self.terminals
        terminals = terminals[~np.isin(terminals ^ 1, terminals) | (terminals % 2 == 0)]
        if not len(loose):
            return 0.0
        shunt_buses = topology.partition.bus_of_node[
            network.shunts.node[shunts[after[self.terminals + shunts] < 0]]
        ]
        # No loop tells of a radial line, but the voltage meters beyond it read dead.
        meters = self.prepared.meters
        dead = meters.bus[self.prepared.readings.impossible & meters.is_voltage]
        dead = dead[self.prepared.observed.live[dead]]
        cuts = len(dead) and topology.near(dead, REACH)[topology.incidence.bus[terminals]].any()
        hanging = np.any(
            ~topology.joined[terminals // 2]
        )  # nor of one that only draws its charging
        return self._loops.gain(terminals, shunt_buses) + self.penalty * bool(cuts or hanging)


def _likeliest(
    model: GridModel, prepared: PreparedFrame, support: float, same: list[Slots]
) -> Candidate:
    """Among toggles with one effect, blame a switch that is overruled, or assumed, or a breaker."""
    if len(same) > 1:
        breakers, first = model.network.switches.is_breaker, model.network.branches.closed.size
        blame = 4 * (prepared.reported != prepared.topology.closed) + 2 * assumed_slots(
            model, prepared
        )
        blame[first : first + len(breakers)] += breakers
        same = sorted(same, key=lambda slots: -blame[slots[0]])
    return Candidate(same[0], support, tuple(slots[0] for slots in same[1:]))


def _both_ends(screen: _StatusScreen, candidates: list[Candidate]) -> list[Candidate]:
    """Pairs of closings that put a branch back. Either one alone would carry nothing."""
    closed, ends = screen.topology.closed, screen.topology.ends
    out, closing = np.flatnonzero(np.repeat(~ends.any(axis=1), 2)), dict[int, Candidate]()
    for candidate in candidates if len(out) else []:
        if candidate.slots[0] >= screen.terminals and not closed[candidate.slots[0]]:
            for end in out[screen.links.after(candidate.slots)[out] >= 0].tolist():
                closing.setdefault(end, candidate)
    pairs = [
        (candidate, closing[end + 1])
        for end, candidate in closing.items()
        if end ^ 1 in closing and end % 2 == 0
    ]
    return [Candidate(a.slots + b.slots, a.support + b.support) for a, b in pairs if a is not b]


def find_candidates(
    model: GridModel, solved: SolvedFrame, everything: bool, budget: FrameBudget
) -> list[Candidate]:
    """The likeliest first."""
    slots, hops = suspect_slots(model, solved, everything)
    if not len(slots):
        return []
    budget.spend(Work.SCREEN)
    most = min(max(budget.affords(Work.OPENING) // 4, FEWEST_OPENINGS), MOST_OPENINGS)
    screen = _StatusScreen(model, solved, slots[np.argsort(hops, kind="stable")])
    (closings, openings) = screen.branch_toggles()
    (more_closings, more_openings) = screen.other_toggles()
    toggles = [(size, slots, False) for size, slots in closings + more_closings if size > FLOWING]
    toggles += [(share, slots, True) for share, slots in (openings + more_openings)[:most]]
    budget.spend(Work.OPENING, len(toggles))
    effects: dict[bytes, tuple[float, list[Slots]]] = {b"": (0.0, [])}
    for support, toggled, opens in toggles:
        after = screen.links.after(toggled)
        changed = rows_of(after != screen.links.now)
        if (key := changed.tobytes() + after[changed].tobytes()) not in effects:
            gain = screen.opening_gain(after) if opens else np.inf
            # A flow through an open switch is plainer evidence than any misfit of a closed one.
            effects[key] = (
                (gain > screen.penalty - MARGIN) * (support * gain if opens else 1e6 * support),
                [],
            )
        effects[key][1].append(toggled)
    ranked = sorted(effects.values(), key=lambda effect: -effect[0])
    candidates = [
        _likeliest(model, solved.prepared, support, same) for support, same in ranked if support > 0
    ]
    return sorted(
        candidates + _both_ends(screen, candidates), key=lambda candidate: -candidate.support
    )
