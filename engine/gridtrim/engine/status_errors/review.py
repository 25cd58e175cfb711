"""Try suspect statuses the other way in the AC model, and keep what fits clearly better."""

from dataclasses import dataclass, field
from itertools import chain

import numpy as np

from gridtrim.engine.methods.solver import FrameSolver
from gridtrim.engine.problem.model import GridModel
from gridtrim.engine.problem.outcome import SolvedFrame
from gridtrim.engine.problem.penalties import LEAST_GAIN, MARGIN, base_penalties
from gridtrim.engine.problem.thresholds import MATERIAL
from gridtrim.engine.problem.tracking import TrackingState, is_review_due
from gridtrim.engine.runtime.arrays import Floats, Ints, Mask
from gridtrim.engine.status_errors.candidates import Candidate, Slots, find_candidates
from gridtrim.engine.status_errors.suspects import REACH, doubted_corrections, has_just_settled
from gridtrim.engine.status_errors.topology_cost import bus_costs, status_penalty
from gridtrim.engine.topology.cycles import hops_from

APART = 6  # branches between candidates that are tried in one fit
ALTERNATIVE_HOPS = 2  # within which another status may explain the same readings
MOST_ALTERNATIVES = 4  # for each correction; each takes a fit
AS_LIKELY = 0.5  # the share of a candidate's evidence that an alternative must have
CROSS_TALK = 3.0  # the cost that the other candidates of a batch may have added or taken
SPREAD = 12  # branches; beyond them a status changes no residual
TRIALS, TRIALS_PER_ERROR, MOST_TRIALS = 8, 8, 120  # the budget of a frame, in fits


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
    alike: dict[int, Slots] = field(default_factory=dict)

    @property
    def open_candidates(self) -> tuple[Slots, ...]:
        return tuple(tie.slots for tie in self.ties if len(tie.buses))


def _by_source(model: GridModel, slots: Ints) -> list[Slots]:
    source = model.statuses.source[slots]
    return [tuple(slots[source == each].tolist()) for each in dict.fromkeys(source.tolist())]


class _StatusSearch:
    """A local search over topologies: the best so far, what was tried, and what was taken."""

    def __init__(self, solver: FrameSolver, solved: SolvedFrame, everything: bool) -> None:
        self.model, self.solver, self.everything = solver.model, solver, everything
        self.review, self.tried = StatusReview(solved), set[frozenset[int]]()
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
        slots = np.array([slot for candidate in batch for slot in candidate.slots])
        return self.solver.with_statuses(self.review.best, slots, nearest < APART)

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
        return extra_cost, _moved_buses(best, trial, scale)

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
        self.review.alike |= {candidate.slots[0]: candidate.alike for candidate in winners}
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
            slots: [] for slots in _by_source(self.model, beside) if known.isdisjoint(slots)
        }
        queue = find_candidates(self.model, trial, self.everything)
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

    def run(self, queue: list[Candidate], held: list[Slots]) -> StatusReview:
        """`held` are corrections from earlier frames, which are tested again."""
        self.taken = {slots: [] for slots in held}
        queue = [Candidate(slots) for slots in held] + queue
        errors = 0  # the most so far: undoing one must not use up the budget of the rest
        for trials in range(MOST_TRIALS):
            errors = max(errors, len(self.taken))
            batch, owner, nearest = self._batch(queue)
            if not batch or trials >= TRIALS + TRIALS_PER_ERROR * errors:
                break
            keys = self.review.best.prepared.topology.partition.keys
            trial = self._try(batch, nearest)
            extra_cost, moved = self._compare(trial, batch, owner, nearest)
            moved &= nearest <= SPREAD
            close = np.flatnonzero(abs(extra_cost) < MARGIN)
            ties = [StatusTie(batch[k].slots, keys[moved & (owner == k)]) for k in close]
            wins = extra_cost < -(LEAST_GAIN if len(batch) == 1 else CROSS_TALK)
            if winners := [batch[k] for k in np.flatnonzero(wins)]:
                if not wins.all():
                    trial = self._try(winners, np.where(wins[owner], nearest, APART))
                queue = self._take(winners, trial, queue)
            self.review.ties += ties
        return self.review


def _moved_buses(best: SolvedFrame, trial: SolvedFrame, scale: float) -> Mask:
    one, two = (each.prepared.problem for each in (best, trial))
    _, rows, same = np.intersect1d(
        one.layout.meters.key, two.layout.meters.key, return_indices=True
    )
    apart = abs(best.outcome.fit.residual[rows] - trial.outcome.fit.residual[same])
    moved = (apart > MATERIAL * scale * one.sigma[rows]) & ~one.layout.is_zero[rows]
    moved |= one.observability.used[rows] != two.observability.used[same]
    return np.bincount(one.layout.meters.bus[rows[moved]], minlength=len(one.held)) > 0


def _watched(solved: SolvedFrame, previous: TrackingState | None) -> tuple[Slots, ...]:
    """The candidates that the last frame could not decide. They are tried again."""
    if (
        previous
        and previous.watched
        and np.array_equal(previous.prepared.reported, solved.prepared.reported)
    ):
        return previous.watched
    return ()


def review_statuses(solver: FrameSolver, solved: SolvedFrame) -> StatusReview:
    model, previous = solver.model, solver.previous
    # What is not applied is not remembered as overruled, so it has to be found again.
    everything = previous is not None and previous.has_unapplied
    everything |= has_just_settled(model, solved.prepared)
    queue = [Candidate(slots) for slots in _watched(solved, previous)]
    queue += find_candidates(model, solved, everything)
    held = _by_source(
        model, doubted_corrections(model, solved, is_review_due(previous, solved.prepared))
    )
    if not (queue or held):
        return StatusReview(solved)
    return _StatusSearch(solver, solved, everything).run(queue, held)
