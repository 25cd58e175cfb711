"""Try suspect statuses the other way in the AC model, and keep what fits clearly better."""

from dataclasses import dataclass, field
from itertools import chain

import numpy as np

from gridtrim.engine.methods.solver import FrameSolver
from gridtrim.engine.network.equations import MAGNITUDE
from gridtrim.engine.problem.model import GridModel
from gridtrim.engine.problem.outcome import SolvedFrame
from gridtrim.engine.problem.penalties import (
    LEAST_GAIN,
    MARGIN,
    SAFE_MARGIN,
    STATUS_GAIN,
    base_penalties,
)
from gridtrim.engine.problem.thresholds import MATERIAL
from gridtrim.engine.problem.tracking import OpenStatuses, near_news
from gridtrim.engine.runtime.arrays import Floats, Ints, Mask
from gridtrim.engine.runtime.budget import Work
from gridtrim.engine.status_errors.candidates import (
    Candidate,
    Slots,
    assumed_slots,
    find_candidates,
)
from gridtrim.engine.status_errors.suspects import REACH
from gridtrim.engine.status_errors.topology_cost import bus_costs, status_penalty
from gridtrim.engine.topology.cycles import hops_from

APART = 6  # branches between candidates that are tried in one fit
ALTERNATIVE_HOPS = 2  # within which another status may explain the same readings
MOST_ALTERNATIVES = 4  # for each correction; each takes a fit
AS_LIKELY = 0.5  # the share of a candidate's evidence that an alternative must have
CROSS_TALK = 3.0  # the cost that the other candidates of a batch may have added or taken
SPREAD = 12  # branches; beyond them a status changes no residual
TRIALS, TRIALS_PER_ERROR, MOST_TRIALS = 8, 8, 120  # after so many, the candidates left are unlikely
TRIAL_SHARE = 0.25  # of the budget that is left, that one trial may use
TRIAL_WORK, MOST_TRIAL_WORK = 3, 20  # in new topologies; beside other wrong statuses it has no end


@dataclass(frozen=True)
class StatusTie:
    """Statuses whose toggling would explain the frame about as well."""

    slots: Slots
    buses: Ints  # keys of those whose estimate it would change; none if it changes nothing


@dataclass
class StatusReview:
    """The solution on the best topology found, and the topologies that are about as likely."""

    best: SolvedFrame
    ties: list[StatusTie] = field(default_factory=list)
    untried: Ints = field(
        default_factory=lambda: np.zeros(0, np.int64)
    )  # buses, for lack of budget
    waiting: tuple[Slots, ...] = ()  # ties of earlier frames, near which nothing has changed
    alternatives: tuple[Slots, ...] = ()  # toggles that would move a correction to another status
    refuted: tuple[Slots, ...] = ()  # if some are untried: those that the next frame need not try
    is_provisional: bool = False  # it won on a fit whose search for bad meters was cut short

    @property
    def still_open(self) -> OpenStatuses:
        watched = (*self.waiting, *(tie.slots for tie in self.ties if len(tie.buses)))
        was_cut = self.is_provisional or len(self.untried) > 0
        return OpenStatuses(watched, self.alternatives, was_cut, self.refuted)


def by_source(model: GridModel, slots: Ints) -> list[Slots]:
    source = model.statuses.source[slots]
    return [tuple(slots[source == each].tolist()) for each in dict.fromkeys(source.tolist())]


def _still_refuted(solver: FrameSolver, solved: SolvedFrame) -> set[frozenset[int]]:
    """A search that was cut short goes on where it stopped, unless there is news nearby."""
    model, previous, prepared = solver.model, solver.previous, solved.prepared
    if not (previous and previous.refuted and prepared.meters is previous.prepared.meters):
        return set()
    nothing = np.zeros(len(prepared.meters.bus), bool)
    has_news = near_news(model, prepared, previous.prepared, nothing)
    at = prepared.topology.partition.bus_of_node[model.statuses.nodes]
    return {frozenset(each) for each in previous.refuted if not has_news[at[list(each)]].any()}


def solved_afresh(solver: FrameSolver, trial: SolvedFrame) -> SolvedFrame:
    """The trial's statuses, solved from the last frame, if that leaves fewer misfits.

    A trial starts from the outliers that other statuses made, and those may support each other.
    """
    outcome, history = trial.outcome, trial.start.inherited or trial.start.history
    has_new_outliers = np.any(outcome.fit.excluded & ~history.excluded)
    if outcome.is_explained and not (has_new_outliers or len(outcome.unfinished)):
        return trial
    with solver.budget.limited(TRIAL_SHARE, MOST_TRIAL_WORK):
        fresh = solver.afresh(trial)
    is_better = fresh.outcome.is_explained and fresh.outcome.misfits < outcome.misfits
    return fresh if is_better else trial


class StatusSearch:
    """A local search over topologies: the best so far, what was tried, and what was taken."""

    def __init__(
        self, solver: FrameSolver, solved: SolvedFrame, everything: bool, known: tuple[Slots, ...]
    ) -> None:
        """`known` are the ties of earlier frames. Noise neither takes nor drops one."""
        self.known, self.alike = set(map(frozenset, known)), list[Slots]()
        self.model, self.solver, self.everything = solver.model, solver, everything
        self.refuted = set[frozenset[int]]()  # unless they are among the ties
        self.review, self.tried = StatusReview(solved), _still_refuted(solver, solved)
        self.taken: dict[
            Slots, list[Candidate]
        ] = {}  # each with the candidates that were about as likely

    def _hops(self, slots: Slots, limit: int) -> Ints:
        topology = self.review.best.prepared.topology
        buses = topology.partition.bus_of_node[self.model.statuses.nodes[list(slots)]].ravel()
        return hops_from(topology.incidence, np.ones(len(topology.joined), bool), buses, limit)

    def _distance(self, hops: Ints, slots: Slots) -> int:
        at = self.review.best.prepared.topology.partition.bus_of_node
        return int(hops[at[self.model.statuses.nodes[list(slots)]]].min())

    def _batch(self, queue: list[Candidate]) -> tuple[list[Candidate], Ints, Ints]:
        """The first untried candidates that are far apart; each bus's nearest, and how far."""
        n, batch = len(self.review.best.prepared.observed.live), list[Candidate]()
        owner, nearest = np.zeros(n, np.int64), np.full(n, SPREAD + 1)
        for candidate in queue:
            if (
                frozenset(candidate.slots) not in self.tried
                and self._distance(nearest, candidate.slots) >= APART
            ):
                hops = self._hops(candidate.slots, SPREAD)
                owner[hops < nearest], nearest = len(batch), np.minimum(hops, nearest)
                self.tried.add(frozenset(candidate.slots))
                batch.append(candidate)
        return batch, owner, nearest

    def _try(self, batch: list[Candidate], nearest: Ints) -> SolvedFrame:
        best = self.review.best
        slots = np.array([slot for candidate in batch for slot in candidate.slots])
        with self.solver.budget.limited(TRIAL_SHARE, MOST_TRIAL_WORK):
            trial = self.solver.with_statuses(best, slots, nearest <= REACH)
        # A correction with outliers at its own buses may be over, and they would spoil the trial.
        blamed = best.prepared.meters.bus[best.outcome.fit.excluded]
        is_undoing = all(candidate.slots in self.taken for candidate in batch)
        if is_undoing and best.outcome.is_explained and np.any(nearest[blamed] == 0):
            return solved_afresh(self.solver, trial)
        return trial

    def _compare(
        self, trial: SolvedFrame, batch: list[Candidate], owner: Ints, nearest: Ints
    ) -> tuple[Floats, Mask]:
        """What each candidate adds to the cost near it, and the buses whose estimate changes."""
        model, best = self.model, self.review.best
        scale = min(best.outcome.scale, trial.outcome.scale)
        outliers = min(np.count_nonzero(each.outcome.fit.excluded) for each in (best, trial))
        penalty, jump_penalty = base_penalties(len(best.prepared.problem.value), int(outliers))
        topology, other = best.prepared.topology, trial.prepared.topology
        at = topology.partition.bus_of_node[other.partition.keys]
        change = np.bincount(
            at, bus_costs(model, trial, scale, penalty, jump_penalty), len(owner)
        ).astype(float)
        change -= bus_costs(model, best, scale, penalty, jump_penalty)
        extra_cost = np.bincount(owner, change * (nearest <= SPREAD), len(batch)).astype(float)
        paid = status_penalty(model, best.prepared, topology.closed, penalty)
        for k, candidate in enumerate(batch):
            closed = topology.closed.copy()
            closed[list(candidate.slots)] ^= True
            extra_cost[k] += status_penalty(model, best.prepared, closed, penalty) - paid
        return extra_cost, _moved_buses(model, best, trial, scale)

    def _least_gains(self, batch: list[Candidate], owner: Ints, nearest: Ints) -> Floats:
        """A report is overruled only for a better fit.

        It must be clearly better beside old readings, or an RTU that had failed before.
        """
        prepared = self.review.best.prepared
        is_right, is_old = prepared.reported == prepared.topology.closed, np.zeros(len(batch), bool)
        ageing, history = prepared.problem.ageing, self.review.best.start.history
        rows = (history.cause > 0) & (history.age > 0)
        buses = prepared.meters.bus[rows | (ageing.variance > 0) if ageing else rows]
        is_old[owner[buses[nearest[buses] <= 1]]] = True
        is_right &= ~assumed_slots(self.model, prepared)
        is_new = np.array([is_right[list(candidate.slots)].all() for candidate in batch])
        return np.where(is_new, np.where(is_old, MARGIN, STATUS_GAIN), LEAST_GAIN)

    def _swaps(self, taken: Candidate, alternatives: list[Candidate]) -> list[Candidate]:
        """Undo a candidate that was taken, in favour of each alternative beside it."""
        hops = self._hops(taken.slots, ALTERNATIVE_HOPS)
        near = [
            alternative
            for alternative in alternatives
            if self._distance(hops, alternative.slots) <= ALTERNATIVE_HOPS
        ]
        swaps = [tuple(sorted(set(taken.slots) ^ set(alternative.slots))) for alternative in near]
        return [Candidate(swap) for swap in dict.fromkeys(swaps) if swap][:MOST_ALTERNATIVES]

    def _alternatives(self, candidate: Candidate, queue: list[Candidate]) -> list[Candidate]:
        """Candidates with about as much evidence.

        A swap inherits those of the one that it undoes.
        """
        close = [
            alternative
            for alternative in queue
            if alternative.support > AS_LIKELY * candidate.support > 0
        ]
        kept = [
            alternatives
            for slots, alternatives in self.taken.items()
            if set(slots) < set(candidate.slots)
        ]
        return [
            *sorted(close, key=lambda alternative: abs(alternative.support - candidate.support)),
            *chain(*kept),
        ]

    def _take(
        self, winners: list[Candidate], trial: SolvedFrame, queue: list[Candidate]
    ) -> list[Candidate]:
        """Go on from this trial. Gives the candidates to try from there."""
        self.review.best = trial
        hops = self._hops(tuple(slot for candidate in winners for slot in candidate.slots), APART)
        # What was tried near here was tried on another topology.
        self.tried = {tried for tried in self.tried if self._distance(hops, tuple(tried)) > REACH}
        self.tried |= {frozenset(candidate.slots) for candidate in winners if len(winners) == 1}
        self.review.ties = [tie for tie in self.review.ties if frozenset(tie.slots) in self.tried]
        self.alike += [(each.slots[0], other) for each in winners for other in each.alike]
        wrong = trial.prepared.reported != trial.prepared.topology.closed
        for candidate in winners:
            slots = tuple(slot for slot in candidate.slots if wrong[slot])
            self.taken[slots] = self._alternatives(candidate, queue)
        self.taken = {
            slots: alternatives
            for slots, alternatives in self.taken.items()
            if slots and wrong[list(slots)].all()
        }
        # Whatever else is overruled nearby may have been making up for what has just changed.
        at = trial.prepared.topology.partition.bus_of_node[self.model.statuses.nodes]
        beside = np.flatnonzero(wrong & (hops[at].min(axis=1) <= APART))
        known = {slot for slots in self.taken for slot in slots}
        self.taken |= {
            slots: [] for slots in by_source(self.model, beside) if known.isdisjoint(slots)
        }
        # The alternatives of a correction that has just been moved are now those of the new one.
        moved = {
            old ^ set(each.slots) for each in winners for old in self.known if old & set(each.slots)
        }
        self.known |= moved
        queue = self._next_candidates()
        self.review.is_provisional = not self.review.best.outcome.is_explained
        queue += [Candidate(slots) for slots in sorted(map(tuple, map(sorted, moved))) if slots]
        undoings = [Candidate(slots) for slots in self.taken]
        return (
            queue
            + undoings
            + [
                swap
                for candidate in undoings
                for swap in self._swaps(candidate, self.taken[candidate.slots] + queue)
            ]
        )

    def _next_candidates(self) -> list[Candidate]:
        """When no status is left to suspect, the misfits that remain may be inherited ones."""
        trial, budget = self.review.best, self.solver.budget
        queue = find_candidates(self.model, trial, self.everything, budget)
        if not queue and (fresh := solved_afresh(self.solver, trial)) is not trial:
            self.review.best = fresh
            return find_candidates(self.model, fresh, self.everything, budget)
        return queue

    def _retry_undoings(
        self, batch: list[Candidate], extra_cost: Floats, queue: list[Candidate]
    ) -> list[Candidate]:
        """The costliest toggle spoilt the whole fit, so the undoings beside it are tried again.

        Else a false correction would stay, for having been made together with a true one.
        """
        others = (each for k, each in enumerate(batch) if k != np.argmax(extra_cost))
        again = [each for each in others if each.slots in self.taken]
        self.tried -= {frozenset(each.slots) for each in again}
        return [each for each in queue if each not in again] + again

    def _leave_to_next_frame(self, batch: list[Candidate], queue: list[Candidate]) -> None:
        left = batch + [each for each in queue if frozenset(each.slots) not in self.tried]
        ruled_out = self.tried - {frozenset(each.slots) for each in batch}
        ruled_out -= {frozenset(each.slots) for each in self.review.ties}
        self.review.refuted = tuple(sorted(tuple(sorted(each)) for each in ruled_out))
        nodes = self.model.statuses.nodes[[slot for each in left for slot in each.slots]]
        self.review.untried = self.review.best.prepared.topology.partition.bus_of_node[
            nodes
        ].ravel()

    def run(self, queue: list[Candidate], held: list[Slots]) -> StatusReview:
        """`held` are corrections from earlier frames, which are tested again."""
        self.taken = {slots: [] for slots in held}
        # The likeliest one may have lost only because its trial got the last of a frame's budget.
        again = [each for each in queue[:1] if frozenset(each.slots) in self.tried]
        self.tried -= {frozenset(each.slots) for each in again}
        queue = again + [Candidate(slots) for slots in held] + queue
        # A budget too small for any trial must not leave the statuses untried for ever.
        previous, is_explained = self.solver.previous, self.review.best.outcome.is_explained
        owed = len(again) + 1 if previous and previous.was_cut and is_explained else 0
        errors = 0  # the most so far: undoing one must not use up the budget of the rest
        for trials in range(MOST_TRIALS):
            errors = max(errors, len(self.taken))
            batch, owner, nearest = self._batch(queue)
            if not batch or trials >= TRIALS + TRIALS_PER_ERROR * errors:
                break
            partition = self.review.best.prepared.topology.partition
            if trials >= owed and self.solver.budget.affords(Work.TOPOLOGY) < TRIAL_WORK:
                self._leave_to_next_frame(batch, queue)
                break
            keys = partition.keys
            trial = self._try(batch, nearest)
            extra_cost, moved = self._compare(trial, batch, owner, nearest)
            moved &= nearest <= SPREAD
            slack = SAFE_MARGIN * np.array([frozenset(each.slots) in self.known for each in batch])
            close = np.flatnonzero(abs(extra_cost) < MARGIN + slack)
            ties = [StatusTie(batch[k].slots, keys[moved & (owner == k)]) for k in close]
            needed = np.maximum(
                self._least_gains(batch, owner, nearest), CROSS_TALK * bool(batch[1:])
            )
            wins = extra_cost < -needed - slack
            if winners := [batch[k] for k in np.flatnonzero(wins)]:
                if not wins.all():
                    trial = self._try(winners, np.where(wins[owner], nearest, APART))
                queue = self._take(winners, trial, queue)
            elif self.review.best.outcome.is_explained and not trial.outcome.is_explained:
                queue = self._retry_undoings(batch, extra_cost, queue)
            self.review.ties += ties
            self.refuted |= {frozenset(each.slots) for each in batch}
        return self.review


def _moved_buses(model: GridModel, best: SolvedFrame, trial: SolvedFrame, scale: float) -> Mask:
    one, two = (each.prepared.problem for each in (best, trial))
    rows, same = one.meters.shared_with(two.meters)
    apart = abs(best.outcome.fit.residual[rows] - trial.outcome.fit.residual[same])
    moved = (apart > MATERIAL * scale * one.sigma[rows]) & ~one.layout.is_zero[rows]
    moved |= one.observability.used[rows] != two.observability.used[same]
    # A bus between two open lines takes the voltage of either side, and may have no meter.
    there = two.topology.partition.bus_of_node[one.topology.partition.keys]
    rise = best.outcome.fit.state[:, MAGNITUDE] - trial.outcome.fit.state[there, MAGNITUDE]
    buses: Mask = abs(rise) > MATERIAL * scale * model.voltage_sigma
    buses &= (one.observability.island >= 0) & (two.observability.island[there] >= 0)
    buses[one.layout.meters.bus[rows[moved]]] = True
    return buses
