"""Run the method's test of the statuses, and apply the corrections that are allowed."""

import numpy as np

from gridtrim.engine.methods.solver import FrameSolver
from gridtrim.engine.problem.outcome import SolvedFrame
from gridtrim.engine.runtime.budget import Work
from gridtrim.engine.status_errors.line_test import review_lines
from gridtrim.engine.status_errors.review import review_statuses
from gridtrim.engine.status_errors.search import StatusReview

STATUS_SHARE = 0.85  # of the budget that is left
TESTS = {"search": review_statuses, "lines": review_lines}


def _searched(solver: FrameSolver, solved: SolvedFrame) -> SolvedFrame:
    """The meters get what the statuses have left of the budget."""
    is_due = len(solved.outcome.unsearched) and solver.budget.affords(Work.TOPOLOGY) > 1
    return solver.continued(solved) if is_due else solved


def correct_statuses(solver: FrameSolver, solved: SolvedFrame) -> tuple[SolvedFrame, StatusReview]:
    """The solution to publish, and what the test found. A forced status is only reported."""
    test = TESTS.get(solver.method.status_test)
    with solver.budget.limited(STATUS_SHARE):
        review = test(solver, solved) if test else StatusReview(solved)
    if solver.model.settings.statuses == "report":
        return _searched(solver, solved), review
    if len(review.best.outcome.unsearched):
        review.best = _searched(solver, review.best)
    best = review.best.prepared
    forced = solver.model.statuses.forced(best.frame)
    forced = forced[best.topology.closed[forced] != best.reported[forced]]
    if not len(forced):
        return review.best, review
    everywhere = np.ones(len(best.observed.live), bool)
    return solver.with_statuses(review.best, np.unique(forced), everywhere), review
