"""Run a method on one frame, as often as the tests of statuses and taps ask for it."""

from dataclasses import dataclass, replace

import numpy as np

from gridtrim.engine.methods.limits import within_limits
from gridtrim.engine.methods.registry import Method
from gridtrim.engine.problem.least_squares import Problem
from gridtrim.engine.problem.model import GridModel
from gridtrim.engine.problem.model_spread import next_spread
from gridtrim.engine.problem.noise_scale import judged_scale
from gridtrim.engine.problem.outcome import InitialState, Outcome, SolvedFrame
from gridtrim.engine.problem.polling import BlindSpots
from gridtrim.engine.problem.prepared import (
    PSEUDO_SHARE,
    OverruledStatuses,
    PreparedFrame,
    prepare_frame,
)
from gridtrim.engine.problem.thresholds import RETEST_HOPS
from gridtrim.engine.problem.tracking import (
    TrackingState,
    is_every,
    is_review_due,
    near_changed_parameters,
    resumed,
    start_from,
)
from gridtrim.engine.runtime.arrays import Floats, Ints, Mask
from gridtrim.engine.runtime.budget import FrameBudget, Work

SPREAD_REVIEW_S = 300.0  # lines warm and cool over many minutes
# No forecast outvotes a meter: where one is blamed, they give way to these shares of their weight.
FORECAST_SHARES = (1e-2, PSEUDO_SHARE)
FIRST_PASS, LATER_PASS = 0.25, 0.6  # of the budget that is left, while the spread may still change
NEW_ROWS = 5  # times the work of another topology, when buses split or merge
MOST_SPREADS = 3  # solutions of one frame; the first estimate is low, as outliers hide errors


@dataclass
class FrameSolver:
    """What all the solutions of one frame share."""

    model: GridModel
    method: Method
    previous: TrackingState | None
    budget: FrameBudget
    blind_spots: BlindSpots | None = None

    def solve(self, prepared: PreparedFrame, cold: bool = False) -> SolvedFrame:
        return self._from(prepared, start_from(self.model, prepared, self.previous, cold))

    def first_solution(self, prepared: PreparedFrame) -> SolvedFrame:
        """With the impedances as uncertain as the settings say, or as the readings have shown."""
        fixed, previous = self.model.settings.model_spread, self.previous
        if not self.method.tracks_feed or fixed == 0:
            return self.solve(prepared)
        scale = judged_scale(previous.scale) if previous else self.model.settings.noise_scale or 1.0
        spread = fixed or (previous.spread if previous else 0.0)
        is_due = is_every(previous, prepared.frame.time, SPREAD_REVIEW_S)
        # Too small a spread may be why the last frame could not be explained.
        is_due |= bool(previous and previous.was_cut and is_review_due(previous, prepared))
        with self.budget.limited(FIRST_PASS if previous is None and not fixed else 1.0):
            solved = self.solve(prepared.with_spread(spread / scale) if spread else prepared)
        for _ in range(MOST_SPREADS if is_due or scale < solved.outcome.scale else 0):
            problem, outcome = solved.prepared.problem, solved.outcome
            if not outcome.fit.converged or solved.start.is_settling or outcome.is_hopeless:
                break
            self.budget.spend(Work.SPREAD)
            spread = fixed or next_spread(problem, outcome.fit, problem.spread * outcome.scale)
            if spread == problem.spread * outcome.scale:
                break
            # The scale that was found with too small a spread has the model's errors in it.
            scale = outcome.scale if problem.spread else scale
            prepared = prepared.with_spread(spread / scale)
            start = start_from(self.model, prepared, previous)
            history = start.history._replace(excluded=np.zeros_like(problem.tested))
            with self.budget.limited(LATER_PASS):
                solved = self._from(prepared, replace(start, history=history, shown_scale=scale))
        return solved

    def continued(self, base: SolvedFrame) -> SolvedFrame:
        """Go on with the suspects that were left unsearched."""
        return self._resume(base, base.prepared, np.zeros(len(base.outcome.fit.state), bool))

    def with_statuses(self, base: SolvedFrame, toggled: Ints, retested: Mask) -> SolvedFrame:
        """Solve again with these statuses toggled, and test the meters at these buses again."""
        old = base.prepared
        new = self._changed(old, old.overruled(toggled), old.parameters)
        return self._resume(base, new, retested)

    def afresh(self, trial: SolvedFrame) -> SolvedFrame:
        """Solve a trial's model without the outliers that it took over from another."""
        self.budget.spend(Work.TOPOLOGY)
        return self.solve(trial.prepared)

    def _changed(
        self, old: PreparedFrame, statuses: OverruledStatuses, parameters: Floats
    ) -> PreparedFrame:
        spread = old.problem.spread
        return prepare_frame(
            self.model, old.frame, old, old.last, statuses, parameters, spread, old.ageing
        )

    def with_parameters(self, base: SolvedFrame, parameters: Floats) -> SolvedFrame:
        if parameters is (old := base.prepared).parameters:
            return base
        new = self._changed(old, old.overruled(), parameters)
        return self._resume(base, new, near_changed_parameters(self.model, new, old.parameters))

    def _resume(self, base: SolvedFrame, prepared: PreparedFrame, retested: Mask) -> SolvedFrame:
        self.budget.spend(Work.TOPOLOGY, 1 if prepared.meters is base.prepared.meters else NEW_ROWS)
        start = start_from(self.model, prepared, self.previous)
        return self._from(prepared, resumed(start, prepared, base, retested))

    def _from(self, prepared: PreparedFrame, start: InitialState) -> SolvedFrame:
        self.budget.charge("topology")
        outcome = self.method.solve(prepared.problem, start, self.budget)
        for share in FORECAST_SHARES if len(prepared.problem.forecasts) else ():
            if not (blamed := _blamed_beside_forecasts(prepared.problem, outcome)):
                break
            weaker = prepared.problem.with_forecasts(share)
            other = self.method.solve(weaker, start, self.budget)
            if _blamed_beside_forecasts(weaker, other) < blamed:
                prepared, outcome = replace(prepared, problem=weaker), other
        return SolvedFrame(prepared, start, within_limits(self.model, prepared, outcome))


def _blamed_beside_forecasts(problem: Problem, outcome: Outcome) -> float:
    """The meters there that are left out or do not fit; infinite if the fit does not converge."""
    blamed, bus = outcome.fit.excluded.copy(), problem.meters.bus
    blamed[outcome.unresolved] = True
    blamed &= problem.topology.near(bus[problem.forecasts], RETEST_HOPS)[bus]
    return float(blamed.sum()) if outcome.fit.converged else np.inf
