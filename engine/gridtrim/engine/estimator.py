"""One frame, top to bottom."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Self

from gridtrim.engine.measurements.frame import Frame
from gridtrim.engine.measurements.points import Points
from gridtrim.engine.methods.registry import method_for
from gridtrim.engine.methods.solver import FrameSolver
from gridtrim.engine.network.model import Network
from gridtrim.engine.parameter_errors.moves import estimate_moves
from gridtrim.engine.parameter_errors.review import parameters_for_frame
from gridtrim.engine.parameter_errors.window import add_to_window
from gridtrim.engine.problem.estimate import Estimate
from gridtrim.engine.problem.model import GridModel
from gridtrim.engine.problem.parameter_estimates import ParameterEstimates
from gridtrim.engine.problem.prepared import PreparedFrame, prepare_frame
from gridtrim.engine.problem.saved import restore_tracking, save_tracking
from gridtrim.engine.problem.tracking import TrackingState, track
from gridtrim.engine.reporting.doubts import needs_cold_start
from gridtrim.engine.reporting.report import Reporter
from gridtrim.engine.runtime.budget import FrameBudget
from gridtrim.engine.runtime.pool import Pool
from gridtrim.engine.status_errors.correction import correct_statuses
from gridtrim.schemas.estimation import EstimatorSettings


class Estimator:
    """Follows one grid from frame to frame. Call it from one thread at a time."""

    def __init__(
        self, network: Network, points: Points, settings: EstimatorSettings | None = None
    ) -> None:
        self._model = GridModel(network, points, settings or EstimatorSettings())
        self._method = method_for(self._model)
        self._model.check()
        self._pool, self._reporter = Pool(self._model.settings.workers), Reporter(self._model)
        self.previous: TrackingState | None = None  # of the last frame that gave an estimate
        self._reusable: PreparedFrame | None = None  # saves work, and decides nothing

    def step(self, frame: Frame) -> Estimate:
        model, previous = self._model, self.previous
        budget = FrameBudget(self._pool, len(frame.values))
        solver = FrameSolver(model, self._method, previous, budget)

        parameters = parameters_for_frame(model, frame, previous)
        prepared = self._process_topology(frame, parameters)
        solved = solver.first_solution(prepared)
        solved, review = correct_statuses(solver, solved)
        if self._method.tests_parameters:
            parameters = estimate_moves(model, solved, parameters, previous)
            solved = solver.with_parameters(solved, parameters.used)
        estimate, trusted = self._reporter.report(solver, solved, review, parameters)
        if needs_cold_start(model, solved, estimate):
            solved = solver.solve(solved.prepared, cold=True)
            estimate, trusted = self._reporter.report(solver, solved, review, parameters)

        if estimate.status != "failed" and not model.settings.cold:
            parameters = add_to_window(solver, parameters, solved)
            statuses = review.open_candidates, review.alternatives
            self.previous = track(model, solved, *statuses, trusted, estimate, previous, parameters)
        self._reusable = self.previous.prepared if self.previous else prepared
        return replace(estimate, timing_ms=budget.timing())

    def _process_topology(self, frame: Frame, parameters: ParameterEstimates) -> PreparedFrame:
        previous = self.previous
        model, used = self._model, parameters.used
        if previous is None:
            return prepare_frame(model, frame, self._reusable, None, None, used)
        ageing = previous.ageing_of(model, frame, parameters) if self._method.tracks_feed else None
        last, overruled = previous.last_known, previous.overruled
        return prepare_frame(model, frame, self._reusable, last, overruled, used, ageing=ageing)

    def save(self) -> bytes:
        """The tracking state. An estimator that restores it goes on exactly as this one would."""
        return self.saver()()

    def saver(self) -> Callable[[], bytes]:
        """A function that saves the present state. It may be called later, on any thread."""
        return partial(save_tracking, self._model, self.previous)

    def restore(self, saved: bytes) -> None:
        self.previous = restore_tracking(self._model, saved)
        self._reusable = self.previous.prepared if self.previous else None

    def close(self) -> None:
        self._pool.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
