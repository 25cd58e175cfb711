"""Try suspect statuses the other way in the AC model, and keep what fits clearly better."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from gridtrim.engine.arrays import Floats, Ints, Mask
from gridtrim.engine.lts.explanations import MATERIAL
from gridtrim.engine.lts.prices import MARGIN, base_prices
from gridtrim.engine.outcome import Attempt
from gridtrim.engine.scene import Model
from gridtrim.engine.switching.ledger import bus_costs, status_price
from gridtrim.engine.switching.moves import Move, find_moves
from gridtrim.engine.topology.cycles import hops_from

APART = 6  # branches between moves that are tried in one fit
RIVAL_HOPS = 2  # within which another status may explain the same readings
SPREAD = 12  # beyond this, a move changes no residual
TRIALS, TRIALS_PER_ERROR, MOST_TRIALS = 6, 6, 90  # the budget of a frame, in fits
# Solves the frame again with these slots toggled, judging afresh the meters at these buses.
Retry = Callable[[Attempt, Ints, Mask], Attempt]


@dataclass(frozen=True)
class Tie:
    """Toggling these would explain the frame about as well."""

    slots: tuple[int, ...]
    buses: Ints  # keys of those whose estimate it would change; none if it changes nothing


@dataclass
class Review:
    best: Attempt
    ties: list[Tie] = field(default_factory=list)
    alike: dict[int, tuple[int, ...]] = field(default_factory=dict)


class _Reviewer:
    def __init__(self, model: Model, attempt: Attempt, retry: Retry, everything: bool) -> None:
        self.model, self.retry, self.everything = model, retry, everything
        self.review, self.tried, self.taken = Review(attempt), set[frozenset[int]](), list[Move]()

    def _hops(self, slots: tuple[int, ...], limit: int) -> Ints:
        topology = self.review.best.scene.sight.topology
        buses = topology.partition.bus_of_node[self.model.statuses.nodes[list(slots)]].ravel()
        return hops_from(topology.wiring, np.ones(len(topology.joined), bool), buses, limit)

    def _distance(self, hops: Ints, slots: tuple[int, ...]) -> int:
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

    def _follow_ups(self, queue: list[Move]) -> list[Move]:
        """Each move that was taken may be undone, or give way to a rival beside it."""
        moves = [Move(move.slots) for move in self.taken if len(self.taken) > 1]
        for move in self.taken:
            hops = self._hops(move.slots, RIVAL_HOPS)
            for rival in queue:
                swap = tuple(sorted(set(move.slots) ^ set(rival.slots)))
                if (
                    swap
                    and rival not in self.taken
                    and self._distance(hops, rival.slots) <= RIVAL_HOPS
                ):
                    moves.append(Move(swap))
        return moves

    def _take(self, winners: list[Move], trial: Attempt) -> None:
        slots = tuple(slot for move in winners for slot in move.slots)
        hops = self._hops(slots, APART)
        # What was tried near here was tried on another topology.
        self.tried = {tried for tried in self.tried if self._distance(hops, tuple(tried)) >= APART}
        self.tried |= {
            frozenset(move.slots) for move in winners if not self.taken and len(winners) == 1
        }
        self.review.ties = [tie for tie in self.review.ties if frozenset(tie.slots) in self.tried]
        self.review.best = trial
        self.review.alike |= {move.slots[0]: move.alike for move in winners}
        wrong = trial.scene.reported != trial.scene.sight.topology.closed
        kept = [move for move in self.taken if wrong[list(move.slots)].all()]
        new = [tuple(slot for slot in move.slots if wrong[slot]) for move in winners]
        self.taken = kept + [Move(slots) for slots in new if slots]

    def run(self, queue: list[Move]) -> Review:
        rivals: list[Move] = []
        for trials in range(MOST_TRIALS):
            batch, owner, nearest = self._batch(queue)
            if not batch or trials >= TRIALS + TRIALS_PER_ERROR * len(self.taken):
                break
            trial, keys = (
                self._try(batch, nearest),
                self.review.best.scene.sight.topology.partition.keys,
            )
            dearer, moved = self._compare(trial, batch, owner, nearest)
            ties = [
                Tie(move.slots, keys[moved & (owner == k) & (nearest <= SPREAD)])
                for k, move in enumerate(batch)
                if abs(dearer[k]) < MARGIN
            ]
            if winners := [move for k, move in enumerate(batch) if dearer[k] < 0]:
                near = np.where(dearer[owner] < 0, nearest, APART)
                self._take(winners, trial if winners == batch else self._try(winners, near))
                rivals += [
                    move
                    for move in queue
                    if move not in rivals and move not in winners and not self._undoes(move)
                ]
                queue = find_moves(
                    self.model, self.review.best, self.everything
                ) + self._follow_ups(rivals)
            self.review.ties += ties
        return self.review

    def _undoes(self, move: Move) -> bool:
        return any(set(move.slots) >= set(taken.slots) for taken in self.taken)


def _moved_buses(best: Attempt, trial: Attempt, scale: float) -> Mask:
    one, two = (each.scene.problem for each in (best, trial))
    _, rows, same = np.intersect1d(
        one.layout.meters.key, two.layout.meters.key, return_indices=True
    )
    apart = abs(best.outcome.fit.residual[rows] - trial.outcome.fit.residual[same])
    moved = (apart > MATERIAL * scale * one.sigma[rows]) & ~one.layout.is_zero[rows]
    moved |= one.view.used[rows] != two.view.used[same]
    return np.bincount(one.layout.meters.bus[rows[moved]], minlength=len(one.held)) > 0


def review_statuses(
    model: Model,
    attempt: Attempt,
    retry: Retry,
    watched: tuple[tuple[int, ...], ...],
    everything: bool,
) -> Review:
    """`watched` are moves to try in any case: the last frame left them open."""
    queue = [Move(slots) for slots in watched] + find_moves(model, attempt, everything)
    if everything:  # a status stays overruled only for as long as the meters demand it
        wrong = attempt.scene.overruled().slots
        source = model.statuses.source[wrong]
        queue += [Move(tuple(wrong[source == each].tolist())) for each in np.unique(source)]
    return _Reviewer(model, attempt, retry, everything).run(queue) if queue else Review(attempt)
