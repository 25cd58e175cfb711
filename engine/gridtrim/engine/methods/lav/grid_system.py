"""The grid as a system for the direct LAV method (Rouhi 1988, sections 5.3 and 5.4)."""

from dataclasses import dataclass, replace

import numpy as np

from gridtrim.engine.methods.lav.linear_program import TOLERANCE
from gridtrim.engine.methods.lav.trees import NONE, RankedMeters, best_of, choose_meters
from gridtrim.engine.network.equations import MAGNITUDE
from gridtrim.engine.network.quantities import flow_of, injection_of
from gridtrim.engine.problem.gauss_newton import converge, misfit
from gridtrim.engine.problem.least_squares import Problem
from gridtrim.engine.runtime.arrays import Floats, Ints, Mask, rows_of

# The rows that are not chosen hold the state weakly where it is, and so settle whatever the chosen
# leave open. Each round starts from the last, which takes their pull on the chosen away.
MOST_ROUNDS = 4


@dataclass(frozen=True)
class GridSystem:
    """A frame's problem, with the limits on each bus's voltage as its inequality constraints."""

    problem: Problem
    offered: Mask  # the rows that may be interpolated
    start: Floats  # the least-squares state
    limits_pu: tuple[float, float] = (0.0, np.inf)

    def misfit(self, x: Floats) -> Floats:
        return misfit(self.problem, x) * self.offered

    def violated(self, x: Floats) -> Mask:
        (low, high), vm = self.limits_pu, x[:, MAGNITUDE]
        outside: Mask = np.c_[vm < low, vm > high] & ~self.problem.held[:, [MAGNITUDE]]
        return outside

    def _ranked(self, rank: Ints, reactive: int, tied: Ints) -> RankedMeters:
        """Of any other kind of meter his rules say nothing, so none is offered.

        Buses whose voltages are held are `tied`: one tree already, as if by flows of negative rank.
        """
        problem, n = self.problem, len(self.start)
        bus, meters = problem.topology.incidence.bus, problem.meters
        at = injection_of(n, np.arange(n), reactive)
        on = flow_of(n, np.arange(len(bus)), reactive)
        size = max(at.max(), on.max(initial=0), meters.quantity.max(initial=0)) + 1
        best = best_of(meters.quantity[self.offered], rank[self.offered], int(size))
        flow, seen = best[on].reshape(-1, 2).min(axis=1), problem.observability.seen
        metered, ends = seen & (flow < NONE), bus.reshape(-1, 2)
        ties = np.c_[tied[:-1], tied[1:]]
        ranks = np.r_[flow[metered], -1 - np.arange(len(ties))]
        return RankedMeters(
            best[at], ranks, np.r_[ends[metered], ties], ends[seen], problem.observability.island
        )

    def _levels(self, rank: Ints, held: Ints) -> Ints:
        """He takes one bus's voltage as known. Here it is each island's best voltage meter."""
        meters, island = self.problem.meters, self.problem.observability.island
        rows = rows_of(self.offered & meters.is_voltage)
        best = best_of(island[meters.bus[rows]], rank[rows], len(island))
        best[island[held]] = NONE
        return best[best < NONE]

    def choose(self, order: Ints, active: Mask) -> Mask:
        is_zero, held = self.problem.layout.is_zero, rows_of(np.any(active, axis=1))
        order = order[np.argsort(~is_zero[order], kind="stable")]
        rank, chosen = np.argsort(order), is_zero & self.offered
        ranked = self._ranked(rank, 0, held[:0]), self._ranked(rank, 1, held)
        ranks = np.concatenate([*map(choose_meters, ranked), self._levels(rank, held)])
        chosen[order[ranks[ranks >= 0]]] = True
        return chosen

    def through(self, chosen: Mask, active: Mask) -> Floats:
        state, held = self.start.copy(), self.problem.held.copy()
        buses, side = active.nonzero()
        state[buses, MAGNITUDE], held[buses, MAGNITUDE] = np.array(self.limits_pu)[side], True
        problem = replace(self.problem, held=held)
        for _ in range(MOST_ROUNDS):
            state = converge(problem, problem.tested & ~chosen, state, None, TOLERANCE).state
            if abs(misfit(problem, state)[chosen]).max(initial=0.0) < TOLERANCE:
                break
        return state
