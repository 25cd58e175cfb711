"""Choose the statuses that a frame tries: its suspects, and what earlier frames left open."""

import numpy as np

from gridtrim.engine.methods.solver import FrameSolver
from gridtrim.engine.problem.outcome import SolvedFrame
from gridtrim.engine.problem.tracking import TrackingState, is_review_due
from gridtrim.engine.runtime.arrays import Ints
from gridtrim.engine.status_errors.candidates import (
    Candidate,
    Slots,
    find_candidates,
)
from gridtrim.engine.status_errors.search import (
    TRIAL_SHARE,
    StatusReview,
    StatusSearch,
    by_source,
    solved_afresh,
)
from gridtrim.engine.status_errors.suspects import doubted_corrections, has_just_settled


def _watched(
    solved: SolvedFrame, previous: TrackingState | None, nodes: Ints
) -> tuple[tuple[Slots, ...], tuple[Slots, ...]]:
    """The candidates that earlier frames could not decide: those to try again, and the rest."""
    watched, at = (
        previous.watched if previous else (),
        solved.prepared.topology.partition.bus_of_node,
    )
    due = tuple(s for s in watched if solved.start.has_changed(at[nodes[list(s)]].ravel()).any())
    waiting = tuple(slots for slots in watched if slots not in due)
    if previous and due:
        differs = previous.prepared.reported != solved.prepared.reported
        due = tuple(slots for slots in due if not differs[list(slots)].any())
    return due, waiting


def _standing(toggles: tuple[Slots, ...], solved: SolvedFrame) -> tuple[Slots, ...]:
    """Those that would undo one correction and make another."""
    reported, closed = solved.prepared.reported, solved.prepared.topology.closed
    distinct = dict.fromkeys(tuple(sorted(slots)) for slots in toggles)
    return tuple(s for s in distinct if len({reported[slot] == closed[slot] for slot in s}) == 2)


def _as_reported(solver: FrameSolver, solved: SolvedFrame) -> SolvedFrame:
    """Without the earlier corrections, if the frame makes sense only so: they may all be over."""
    outcome, slots = solved.outcome, solved.prepared.overruled().slots
    if not len(slots) or (outcome.is_explained and not len(outcome.unresolved)):
        return solved
    with solver.budget.limited(2 * TRIAL_SHARE):
        trial = solver.with_statuses(solved, slots, np.ones(len(outcome.fit.state), bool))
    is_better = trial.outcome.is_explained and trial.outcome.misfits <= outcome.misfits
    return solved_afresh(solver, trial) if is_better else solved


def review_statuses(solver: FrameSolver, solved: SolvedFrame) -> StatusReview:
    model, previous = solver.model, solver.previous
    # What is not applied is not remembered as overruled, so it has to be found again.
    everything = previous is not None and previous.has_unapplied
    was_cut = previous is not None and previous.was_cut
    solved = _as_reported(solver, solved)
    if solved.outcome.is_hopeless:
        return StatusReview(solved)
    everything |= was_cut or has_just_settled(model, solved.prepared)
    is_review = is_review_due(previous, solved.prepared)
    watched, waiting = _watched(solved, previous, model.statuses.nodes)
    swaps = _standing(previous.alternatives if previous else (), solved)
    queue = [Candidate(slots) for slots in (*watched, *swaps * is_review)]
    queue += find_candidates(model, solved, everything, solver.budget)
    held = by_source(model, doubted_corrections(model, solved, is_review or was_cut))
    if not (queue or held):
        return StatusReview(solved, waiting=waiting, alternatives=swaps)
    search = StatusSearch(solver, solved, everything, watched + swaps)
    review = search.run(queue, held)
    review.waiting = tuple(slots for slots in waiting if frozenset(slots) not in search.refuted)
    untried = [swap for swap in swaps if frozenset(swap) not in search.refuted]
    ties = [tie.slots for tie in review.ties]
    review.alternatives = _standing((*untried, *search.alike, *ties), review.best)
    return review
