"""Try suspect statuses the other way in the AC model, and keep what fits clearly better."""

from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import chain

import numpy as np

from gridtrim.engine.baddata.pockets.explanations import MATERIAL
from gridtrim.engine.problem.model import GridModel
from gridtrim.engine.problem.outcome import SolvedFrame
from gridtrim.engine.problem.penalties import MARGIN, base_penalties
from gridtrim.engine.problem.tracking import TrackingState
from gridtrim.engine.runtime.arrays import Floats, Ints, Mask
from gridtrim.engine.status_errors.candidates import Candidate, Slots, find_candidates
from gridtrim.engine.status_errors.suspects import REACH, doubted_corrections
from gridtrim.engine.status_errors.topology_cost import bus_costs, status_penalty
from gridtrim.engine.topology.cycles import hops_from

APART = 6  # branches between moves that are tried in one fit
ALTERNATIVE_HOPS = 2  # within which another status may explain the same readings
MOST_ALTERNATIVES = 4
AS_LIKELY = 0.5  # the share of a move's evidence that a rival must have
LEAST_GAIN = 0.5  # a tie changes nothing
CROSS_TALK = 3.0  # nor does what the other moves of a batch may have added or taken
SPREAD = 12  # beyond this, a move changes no residual
TRIALS, TRIALS_PER_ERROR, MOST_TRIALS = 8, 8, 120  # the budget of a frame, in fits
# Solves the frame again with these slots toggled, judging afresh the meters at these buses.
Retry = Callable[[SolvedFrame, Ints, Mask], SolvedFrame]


@dataclass(frozen=True)
class StatusTie:
    """Toggling these would explain the frame about as well."""

    slots: Slots
    buses: Ints  # keys of those whose estimate it would change; none if it changes nothing


@dataclass
class StatusReview:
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
    def __init__(
        self, model: GridModel, solved: SolvedFrame, retry: Retry, everything: bool
    ) -> None:
        self.model, self.retry, self.everything = model, retry, everything
        self.review, self.tried = StatusReview(solved), set[frozenset[int]]()
        self.taken: dict[
            Slots, list[Candidate]
        ] = {}  # each with the moves that were about as likely

    def _hops(self, slots: Slots, limit: int) -> Ints:
        topology = self.review.best.prepared.topology
        buses = topology.partition.bus_of_node[self.model.statuses.nodes[list(slots)]].ravel()
        return hops_from(topology.incidence, np.ones(len(topology.joined), bool), buses, limit)

    def _distance(self, hops: Ints, slots: Slots) -> int:
        at = self.review.best.prepared.topology.partition.bus_of_node
        return int(hops[at[self.model.statuses.nodes[list(slots)]]].min())

    def _batch(self, queue: list[Candidate]) -> tuple[list[Candidate], Ints, Ints]:
        """The first untried moves that are far apart; each bus's nearest one, and its distance."""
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
        return self.retry(self.review.best, slots, nearest < APART)

    def _compare(
        self, trial: SolvedFrame, batch: list[Candidate], owner: Ints, nearest: Ints
    ) -> tuple[Floats, Mask]:
        """How much dearer each move makes its surroundings, and the buses whose estimate moves."""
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
        dearer = np.bincount(owner, change * (nearest <= SPREAD), len(batch)).astype(float)
        paid = status_penalty(model, best.prepared, topology.closed, penalty)
        for k, candidate in enumerate(batch):
            closed = topology.closed.copy()
            closed[list(candidate.slots)] ^= True
            dearer[k] += status_penalty(model, best.prepared, closed, penalty) - paid
        return dearer, _moved_buses(best, trial, scale)

    def _swaps(self, taken: Candidate, alternatives: list[Candidate]) -> list[Candidate]:
        """Undo a move that was taken, in favour of each rival beside it."""
        hops = self._hops(taken.slots, ALTERNATIVE_HOPS)
        near = [
            alternative
            for alternative in alternatives
            if self._distance(hops, alternative.slots) <= ALTERNATIVE_HOPS
        ]
        swaps = [tuple(sorted(set(taken.slots) ^ set(alternative.slots))) for alternative in near]
        return [Candidate(swap) for swap in dict.fromkeys(swaps) if swap][:MOST_ALTERNATIVES]

    def _alternatives(self, candidate: Candidate, queue: list[Candidate]) -> list[Candidate]:
        """The nearest to it in evidence first. A swap keeps those of the move that it undoes."""
        close = [
            alternative
            for alternative in queue
            if alternative.worth > AS_LIKELY * candidate.worth > 0
        ]
        kept = [
            alternatives
            for slots, alternatives in self.taken.items()
            if set(slots) < set(candidate.slots)
        ]
        return [
            *sorted(close, key=lambda alternative: abs(alternative.worth - candidate.worth)),
            *chain(*kept),
        ]

    def _take(
        self, winners: list[Candidate], trial: SolvedFrame, queue: list[Candidate]
    ) -> list[Candidate]:
        """Go on from this trial. Gives the moves to try from there."""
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
        """`held` are corrections of earlier frames, which have to earn their place again."""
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
            dearer, moved = self._compare(trial, batch, owner, nearest)
            moved &= nearest <= SPREAD
            close = np.flatnonzero(abs(dearer) < MARGIN)
            ties = [StatusTie(batch[k].slots, keys[moved & (owner == k)]) for k in close]
            wins = dearer < -(LEAST_GAIN if len(batch) == 1 else CROSS_TALK)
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
    """Moves to try in any case: the last frame left them open."""
    if (
        previous
        and previous.watched
        and np.array_equal(previous.prepared.reported, solved.prepared.reported)
    ):
        return previous.watched
    return ()


def review_statuses(
    model: GridModel,
    solved: SolvedFrame,
    retry: Retry,
    previous: TrackingState | None,
    is_due: bool,
) -> StatusReview:
    """`is_due` tries all the corrections again."""
    settings = model.settings
    if settings.method != "lts" or settings.statuses == "trust" or "pockets" in settings.without:
        return StatusReview(solved)
    # What is not applied is not remembered as overruled, so it has to be found again.
    everything = previous is not None and previous.has_unapplied
    queue = [Candidate(slots) for slots in _watched(solved, previous)]
    queue += find_candidates(model, solved, everything)
    held = _by_source(model, doubted_corrections(model, solved, is_due))
    if not (queue or held):
        return StatusReview(solved)
    return _StatusSearch(model, solved, retry, everything).run(queue, held)


def applied(
    model: GridModel, solved: SolvedFrame, review: StatusReview, retry: Retry
) -> SolvedFrame:
    """The attempt to publish: the best, but for the corrections that may only be reported."""
    if model.settings.statuses == "report":
        return solved
    prepared = review.best.prepared
    forced = model.statuses.forced(prepared.frame)
    forced = forced[prepared.topology.closed[forced] != prepared.reported[forced]]
    if not len(forced):
        return review.best
    return retry(review.best, np.unique(forced), np.ones(len(prepared.observed.live), bool))
