"""Run the method's test of the statuses, and apply the corrections that are allowed."""

import numpy as np

from gridtrim.engine.methods.solver import FrameSolver
from gridtrim.engine.problem.outcome import SolvedFrame
from gridtrim.engine.status_errors.line_test import review_lines
from gridtrim.engine.status_errors.review import StatusReview, review_statuses

TESTS = {"search": review_statuses, "lines": review_lines}


def correct_statuses(solver: FrameSolver, solved: SolvedFrame) -> tuple[SolvedFrame, StatusReview]:
    """The solution to publish, and what the test found. A forced status is only reported."""
    test = TESTS.get(solver.method.status_test)
    review = test(solver, solved) if test else StatusReview(solved)
    if solver.model.settings.statuses == "report":
        return solved, review
    best = review.best.prepared
    forced = solver.model.statuses.forced(best.frame)
    forced = forced[best.topology.closed[forced] != best.reported[forced]]
    if not len(forced):
        return review.best, review
    everywhere = np.ones(len(best.observed.live), bool)
    return solver.with_statuses(review.best, np.unique(forced), everywhere), review
