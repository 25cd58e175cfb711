"""Try suspect statuses the other way in the AC model, and keep what fits clearly better."""

from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import chain

import numpy as np

from gridtrim.engine.arrays import Floats, Ints, Mask
from gridtrim.engine.lts.explanations import MATERIAL
from gridtrim.engine.lts.prices import MARGIN, base_prices
from gridtrim.engine.outcome import Attempt
from gridtrim.engine.scene import Model
from gridtrim.engine.switching.ledger import bus_costs, status_price
from gridtrim.engine.switching.moves import Move, Slots, find_moves
from gridtrim.engine.switching.suspects import REACH, doubted_corrections
from gridtrim.engine.topology.cycles import hops_from
from gridtrim.engine.tracking import Past

APART = 6  # branches between moves that are tried in one fit
RIVAL_HOPS = 2  # within which another status may explain the same readings
MOST_RIVALS = 4
AS_LIKELY = 0.5  # the share of a move's evidence that a rival must have
LEAST_GAIN = 0.5  # a tie changes nothing
CROSS_TALK = 3.0  # nor does what the other moves of a batch may have added or taken
SPREAD = 12  # beyond this, a move changes no residual
TRIALS, TRIALS_PER_ERROR, MOST_TRIALS = 8, 8, 120  # the budget of a frame, in fits
# Solves the frame again with these slots toggled, judging afresh the meters at these buses.
Retry = Callable[[Attempt, Ints, Mask], Attempt]


@dataclass(frozen=True)
class Tie:
    """Toggling these would explain the frame about as well."""

    slots: Slots
    buses: Ints  # keys of those whose estimate it would change; none if it changes nothing


@dataclass
class Review:
    best: Attempt
    ties: list[Tie] = field(default_factory=list)
    alike: dict[int, Slots] = field(default_factory=dict)

    @property
    def open_moves(self) -> tuple[Slots, ...]:
        return tuple(tie.slots for tie in self.ties if len(tie.buses))


def _by_source(model: Model, slots: Ints) -> list[Slots]:
    source = model.statuses.source[slots]
    return [tuple(slots[source == each].tolist()) for each in dict.fromkeys(source.tolist())]


class _Reviewer:
    def __init__(self, model: Model, attempt: Attempt, retry: Retry, everything: bool) -> None:
        self.model, self.retry, self.everything = model, retry, everything
        self.review, self.tried = Review(attempt), set[frozenset[int]]()
        self.taken: dict[Slots, list[Move]] = {}  # each with the moves that were about as likely

    def _hops(self, slots: Slots, limit: int) -> Ints:
        topology = self.review.best.scene.sight.topology
        buses = topology.partition.bus_of_node[self.model.statuses.nodes[list(slots)]].ravel()
        return hops_from(topology.wiring, np.ones(len(topology.joined), bool), buses, limit)

    def _distance(self, hops: Ints, slots: Slots) -> int:
        at = self.review.best.scene.sight.topology.partition.bus_of_node
        return int(hops[at[self.model.statuses.nodes[list(slots)]]].min())

    def _batch(self, queue: list[Move]) -> tuple[list[Move], Ints, Ints]:
        """The first untried moves that are far apart; each bus's nearest one, and its distance."""
        n, batch = len(self.review.best.scene.sight.live), list[Move]()
        owner, nearest = np.zeros(n, np.int64), np.full(n, SPREAD + 1)
        for move in queue:
            if (
                frozenset(move.slots) not in self.tried
                and self._distance(nearest, move.slots) >= APART
            ):
                hops = self._hops(move.slots, SPREAD)
                owner[hops < nearest], nearest = len(batch), np.minimum(hops, nearest)
                self.tried.add(frozenset(move.slots))
                batch.append(move)
        return batch, owner, nearest

    def _try(self, batch: list[Move], nearest: Ints) -> Attempt:
        slots = np.array([slot for move in batch for slot in move.slots])
        return self.retry(self.review.best, slots, nearest < APART)

    def _compare(
        self, trial: Attempt, batch: list[Move], owner: Ints, nearest: Ints
    ) -> tuple[Floats, Mask]:
        """How much dearer each move makes its surroundings, and the buses whose estimate moves."""
        model, best = self.model, self.review.best
        scale = min(best.outcome.scale, trial.outcome.scale)
        outliers = min(np.count_nonzero(each.outcome.fit.excluded) for each in (best, trial))
        price, jump_price = base_prices(len(best.scene.problem.value), int(outliers))
        topology, other = best.scene.sight.topology, trial.scene.sight.topology
        at = topology.partition.bus_of_node[other.partition.keys]
        change = np.bincount(
            at, bus_costs(model, trial, scale, price, jump_price), len(owner)
        ).astype(float)
        change -= bus_costs(model, best, scale, price, jump_price)
        dearer = np.bincount(owner, change * (nearest <= SPREAD), len(batch)).astype(float)
        paid = status_price(model, best.scene, topology.closed, price)
        for k, move in enumerate(batch):
            closed = topology.closed.copy()
            closed[list(move.slots)] ^= True
            dearer[k] += status_price(model, best.scene, closed, price) - paid
        return dearer, _moved_buses(best, trial, scale)

    def _swaps(self, taken: Move, rivals: list[Move]) -> list[Move]:
        """Undo a move that was taken, in favour of each rival beside it."""
        hops = self._hops(taken.slots, RIVAL_HOPS)
        near = [rival for rival in rivals if self._distance(hops, rival.slots) <= RIVAL_HOPS]
        swaps = [tuple(sorted(set(taken.slots) ^ set(rival.slots))) for rival in near]
        return [Move(swap) for swap in dict.fromkeys(swaps) if swap][:MOST_RIVALS]

    def _rivals(self, move: Move, queue: list[Move]) -> list[Move]:
        """The nearest to it in evidence first. A swap keeps those of the move that it undoes."""
        close = [rival for rival in queue if rival.worth > AS_LIKELY * move.worth > 0]
        kept = [rivals for slots, rivals in self.taken.items() if set(slots) < set(move.slots)]
        return [*sorted(close, key=lambda rival: abs(rival.worth - move.worth)), *chain(*kept)]

    def _take(self, winners: list[Move], trial: Attempt, queue: list[Move]) -> list[Move]:
        """Go on from this trial. Gives the moves to try from there."""
        self.review.best = trial
        hops = self._hops(tuple(slot for move in winners for slot in move.slots), APART)
        # What was tried near here was tried on another topology.
        self.tried = {tried for tried in self.tried if self._distance(hops, tuple(tried)) > REACH}
        self.tried |= {frozenset(move.slots) for move in winners if len(winners) == 1}
        self.review.ties = [tie for tie in self.review.ties if frozenset(tie.slots) in self.tried]
        self.review.alike |= {move.slots[0]: move.alike for move in winners}
        wrong = trial.scene.reported != trial.scene.sight.topology.closed
        for move in winners:
            slots = tuple(slot for slot in move.slots if wrong[slot])
            self.taken[slots] = self._rivals(move, queue)
        self.taken = {
            slots: rivals
            for slots, rivals in self.taken.items()
            if slots and wrong[list(slots)].all()
        }
        # Whatever else is overruled nearby may have been making up for what has just changed.
        at = trial.scene.sight.topology.partition.bus_of_node[self.model.statuses.nodes]
        beside = np.flatnonzero(wrong & (hops[at].min(axis=1) <= APART))
        known = {slot for slots in self.taken for slot in slots}
        self.taken |= {
            slots: [] for slots in _by_source(self.model, beside) if known.isdisjoint(slots)
        }
        queue = find_moves(self.model, trial, self.everything)
        undoings = [Move(slots) for slots in self.taken]
        return (
            queue
            + undoings
            + [
                swap
                for move in undoings
                for swap in self._swaps(move, self.taken[move.slots] + queue)
            ]
        )

    def run(self, queue: list[Move], held: list[Slots]) -> Review:
        """`held` are corrections of earlier frames, which have to earn their place again."""
        self.taken = {slots: [] for slots in held}
        queue = [Move(slots) for slots in held] + queue
        errors = 0  # the most so far: undoing one must not use up the budget of the rest
        for trials in range(MOST_TRIALS):
            errors = max(errors, len(self.taken))
            batch, owner, nearest = self._batch(queue)
            if not batch or trials >= TRIALS + TRIALS_PER_ERROR * errors:
                break
            keys = self.review.best.scene.sight.topology.partition.keys
            trial = self._try(batch, nearest)
            dearer, moved = self._compare(trial, batch, owner, nearest)
            moved &= nearest <= SPREAD
            close = np.flatnonzero(abs(dearer) < MARGIN)
            ties = [Tie(batch[k].slots, keys[moved & (owner == k)]) for k in close]
            wins = dearer < -(LEAST_GAIN if len(batch) == 1 else CROSS_TALK)
            if winners := [batch[k] for k in np.flatnonzero(wins)]:
                if not wins.all():
                    trial = self._try(winners, np.where(wins[owner], nearest, APART))
                queue = self._take(winners, trial, queue)
            self.review.ties += ties
        return self.review


def _moved_buses(best: Attempt, trial: Attempt, scale: float) -> Mask:
    one, two = (each.scene.problem for each in (best, trial))
    _, rows, same = np.intersect1d(
        one.layout.meters.key, two.layout.meters.key, return_indices=True
    )
    apart = abs(best.outcome.fit.residual[rows] - trial.outcome.fit.residual[same])
    moved = (apart > MATERIAL * scale * one.sigma[rows]) & ~one.layout.is_zero[rows]
    moved |= one.view.used[rows] != two.view.used[same]
    return np.bincount(one.layout.meters.bus[rows[moved]], minlength=len(one.held)) > 0


def _watched(attempt: Attempt, past: Past | None) -> tuple[Slots, ...]:
    """Moves to try in any case: the last frame left them open."""
    if past and past.watched and np.array_equal(past.scene.reported, attempt.scene.reported):
        return past.watched
    return ()


def review_statuses(
    model: Model, attempt: Attempt, retry: Retry, past: Past | None, is_due: bool
) -> Review:
    """`is_due` tries all the corrections again."""
    settings = model.settings
    if settings.method != "lts" or settings.statuses == "trust" or "pockets" in settings.without:
        return Review(attempt)
    # What is not applied is not remembered as overruled, so it has to be found again.
    everything = past is not None and past.has_unapplied
    queue = [Move(slots) for slots in _watched(attempt, past)]
    queue += find_moves(model, attempt, everything)
    held = _by_source(model, doubted_corrections(model, attempt, is_due))
    if not (queue or held):
        return Review(attempt)
    return _Reviewer(model, attempt, retry, everything).run(queue, held)


def applied(model: Model, attempt: Attempt, review: Review, retry: Retry) -> Attempt:
    """The attempt to publish: the best, but for the corrections that may only be reported."""
    if model.settings.statuses == "report":
        return attempt
    scene = review.best.scene
    forced = model.statuses.forced(scene.frame)
    forced = forced[scene.sight.topology.closed[forced] != scene.reported[forced]]
    if not len(forced):
        return review.best
    return retry(review.best, np.unique(forced), np.ones(len(scene.sight.live), bool))
