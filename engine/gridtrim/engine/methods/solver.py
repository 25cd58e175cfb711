"""Run a method on one frame, as often as the tests of statuses and taps ask for it."""

from dataclasses import dataclass

from gridtrim.engine.methods.limits import within_limits
from gridtrim.engine.methods.registry import Method
from gridtrim.engine.problem.model import GridModel
from gridtrim.engine.problem.outcome import InitialState, SolvedFrame
from gridtrim.engine.problem.prepared import PreparedFrame, prepare_frame
from gridtrim.engine.problem.tracking import (
    TrackingState,
    near_changed_parameters,
    resumed,
    start_from,
)
from gridtrim.engine.runtime.arrays import Floats, Ints, Mask
from gridtrim.engine.runtime.budget import FrameBudget


@dataclass
class FrameSolver:
    """What all the solutions of one frame share."""

    model: GridModel
    method: Method
    previous: TrackingState | None
    budget: FrameBudget

    def solve(self, prepared: PreparedFrame, cold: bool = False) -> SolvedFrame:
        return self._from(prepared, start_from(self.model, prepared, self.previous, cold))

    def with_statuses(self, base: SolvedFrame, toggled: Ints, retested: Mask) -> SolvedFrame:
        """Solve again with these statuses toggled, and test the meters at these buses again."""
        old = base.prepared
        statuses = old.overruled(toggled)
        new = prepare_frame(self.model, old.frame, old, old.last, statuses, old.parameters)
        return self._resume(base, new, retested)

    def with_parameters(self, base: SolvedFrame, parameters: Floats) -> SolvedFrame:
        if parameters is (old := base.prepared).parameters:
            return base
        new = prepare_frame(self.model, old.frame, old, old.last, old.overruled(), parameters)
        return self._resume(base, new, near_changed_parameters(new, old.parameters))

    def _resume(self, base: SolvedFrame, prepared: PreparedFrame, retested: Mask) -> SolvedFrame:
        start = start_from(self.model, prepared, self.previous)
        return self._from(prepared, resumed(start, prepared, base, retested))

    def _from(self, prepared: PreparedFrame, start: InitialState) -> SolvedFrame:
        self.budget.charge("topology")
        outcome = self.method.solve(prepared.problem, start, self.budget)
        return SolvedFrame(prepared, start, within_limits(self.model, prepared, outcome))
