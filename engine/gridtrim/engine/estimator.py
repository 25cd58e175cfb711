"""One frame, top to bottom."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Self

import numpy as np

from gridtrim.engine.measurements.frame import Frame
from gridtrim.engine.measurements.points import Points
from gridtrim.engine.methods.registry import method_for
from gridtrim.engine.methods.solver import FrameSolver
from gridtrim.engine.network.model import Network
from gridtrim.engine.parameter_errors.moves import estimate_moves
from gridtrim.engine.parameter_errors.review import ParameterReview
from gridtrim.engine.parameter_errors.window import add_to_window
from gridtrim.engine.problem.estimate import Estimate
from gridtrim.engine.problem.model import GridModel
from gridtrim.engine.problem.parameter_estimates import ParameterEstimates
from gridtrim.engine.problem.polling import find_blind_spots, habits_after, without_blind_spots
from gridtrim.engine.problem.prepared import PreparedFrame, prepare_frame
from gridtrim.engine.problem.saved import restore_tracking, save_tracking
from gridtrim.engine.problem.tracking import TrackingState, skip, track
from gridtrim.engine.reporting.doubts import needs_cold_start
from gridtrim.engine.reporting.report import Reporter
from gridtrim.engine.runtime.budget import FrameBudget, allowance
from gridtrim.engine.runtime.pool import Pool
from gridtrim.engine.status_errors.correction import correct_statuses
from gridtrim.schemas.estimation import EstimatorSettings

# What the meters get before the statuses are tried, since many bad meters may be one wrong status:
METERS_WORK = 0.3, 45  # a share of what is left, and at most so many new topologies
FIRST_METERS_SHARE = 0.7  # a first frame also has the model's spread to learn
SHORTEST_SCAN_S = 0.5  # frames that come faster still get the budget of this


class Estimator:
    """Follows one grid from frame to frame. Call it from one thread at a time."""

    def __init__(
        self, network: Network, points: Points, settings: EstimatorSettings | None = None
    ) -> None:
        self._model = GridModel(network, points, settings or EstimatorSettings())
        self._method = method_for(self._model)
        self._model.check()
        self._pool, self._reporter = Pool(self._model.settings.workers), Reporter(self._model)
        self._parameters = ParameterReview(self._model)
        self.previous: TrackingState | None = None  # of the last frame that gave an estimate
        self._reusable: PreparedFrame | None = None  # saves work, and decides nothing

    def step(self, frame: Frame) -> Estimate:
        model, previous = self._model, self.previous
        solver = self._solver_for(frame)
        frame, budget = without_blind_spots(model, frame, solver.blind_spots), solver.budget
        habits = solver.blind_spots.habits if solver.blind_spots else None

        parameters = self._parameters.for_frame(frame, previous)
        prepared = self._process_topology(frame, parameters)
        budget.set_size(len(prepared.problem.value), previous.spread if previous else 0.0)
        with budget.limited(*METERS_WORK) if previous else budget.limited(FIRST_METERS_SHARE):
            solved = solver.first_solution(prepared)
        solved, review = correct_statuses(solver, solved)
        is_settled = not (solved.outcome.is_hopeless or len(review.untried))
        if self._method.tests_parameters and is_settled:  # else a tap may pass for an open line
            parameters = estimate_moves(solver, solved, parameters)
            solved = solver.with_parameters(solved, parameters.used)
        estimate, trusted = self._reporter.report(solver, solved, review, parameters)
        if needs_cold_start(model, solved, estimate) and budget.left > 0:
            cold = solver.solve(solved.prepared, cold=True)
            if estimate.status == "failed" or not cold.outcome.is_worse_than(solved.outcome):
                solved = cold
                estimate, trusted = self._reporter.report(solver, solved, review, parameters)

        if estimate.status == "failed" or solved.outcome.is_hopeless:
            self.previous = previous and skip(previous, estimate, habits)
        elif not model.settings.cold:
            parameters = add_to_window(solver, parameters, solved)
            past = review.still_open, habits, trusted
            self.previous = track(model, solved, *past, estimate, previous, parameters)
        self._reusable = self.previous.prepared if self.previous else prepared
        estimate = replace(estimate, timing_ms=budget.timing())
        self._parameters.start(self.previous)
        return estimate

    def wait(self) -> None:
        """Finish what is done between frames. A replay has no pause that would give time for it."""
        self._parameters.wait()

    def _solver_for(self, frame: Frame) -> FrameSolver:
        model, previous, scan_s = self._model, self.previous, None
        if previous is not None:
            scan_s = max(frame.time - previous.prepared.frame.time, SHORTEST_SCAN_S)
        work = allowance(len(frame.values), len(model.network.switches.name), scan_s)
        solver = FrameSolver(
            model, self._method, previous, FrameBudget(self._pool, work * model.settings.effort)
        )
        if self._method.tracks_feed and not model.settings.cold:
            habits = habits_after(model, previous.habits if previous else None, frame)
            upset = previous.settling_buses(model) if previous else np.zeros(0, np.int64)
            solver.blind_spots = find_blind_spots(model, habits, frame.time, upset)
        return solver

    def _process_topology(self, frame: Frame, parameters: ParameterEstimates) -> PreparedFrame:
        previous = self.previous
        model, used = self._model, parameters.used
        if previous is None:
            return prepare_frame(model, frame, self._reusable, None, None, used)
        ageing = previous.ageing_of(model, frame, parameters) if self._method.tracks_feed else None
        last, overruled = previous.last_known, previous.corrections_for(model, frame)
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
        self._parameters.start(self.previous)

    def close(self) -> None:
        self._parameters.close()
        self._pool.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
