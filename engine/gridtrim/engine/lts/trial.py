"""What the stages of one frame's search share: the prices and the noise scale."""

import numpy as np

from gridtrim.engine.arrays import Floats, Mask, rows_of
from gridtrim.engine.effort import Effort
from gridtrim.engine.lts.history import MOVED, still_wrong, weigh
from gridtrim.engine.lts.prices import Evidence, base_prices
from gridtrim.engine.outcome import Start
from gridtrim.engine.solvers.gauss_newton import MOST_STEPS, converge, is_stale, largest, linear_fit
from gridtrim.engine.solvers.problem import Fit, Problem
from gridtrim.schemas.estimation import Stage

# An error of this many sigmas can drag an AC fit so far that the linear model there no longer sees
# the way back. The pockets have their say first.
WILD = 100.0


class Trial:
    def __init__(
        self, problem: Problem, start: Start, without: tuple[Stage, ...], effort: Effort
    ) -> None:
        self.problem, self.history, self.without, self.effort = (
            problem,
            start.history,
            without,
            effort,
        )
        scale, bus = start.scale, problem.layout.meters.bus
        self._start = start
        self.linear = start.linear  # the latest, for the next fit to reuse
        self.excluded = self._held_outliers(start)
        self.price, self._jump_price = base_prices(len(bus), int(np.count_nonzero(self.excluded)))
        self.clean_price = base_prices(len(bus), 0)[0]
        self.rescale(scale)

    def _held_outliers(self, start: Start) -> Mask:
        """Where the search starts. A leap voids the verdicts around it, if it bears on them."""
        problem, history = self.problem, self.history
        held, bus = history.excluded & problem.tested, problem.layout.meters.bus
        if start.is_resumed or not np.count_nonzero(held):
            return held
        noise, wiring = problem.sigma * start.scale, problem.topology.wiring
        kept = still_wrong(history, problem.value, noise, problem.tested, bus, wiring)
        if start.is_near and 0 < len(rows := rows_of(held & ~kept)) < np.count_nonzero(held) / 2:
            error, was = self.straight(held, start.state).residual[rows], history.settled[rows]
            kept[rows] = abs(error - was) < MOVED * abs(was)
        return kept

    def straight(self, excluded: Mask, state: Floats) -> Fit:
        return self._counted(linear_fit(self.problem, excluded, state, self.linear))

    def converged(self, excluded: Mask, state: Floats, most_steps: int = MOST_STEPS) -> Fit:
        known = self._start.quantities if state is self._start.state else None
        fit = converge(
            self.problem, excluded, state, self.linear, most_steps=most_steps, known=known
        )
        return self._counted(fit)

    def continued(self, excluded: Mask, last: Fit) -> Fit:
        return self._counted(converge(self.problem, excluded, last.state, self.linear, after=last))

    def _counted(self, fit: Fit) -> Fit:
        self.linear = fit.linear
        self.effort.iterations += fit.iterations
        self.effort.charge("solve")
        return fit

    def rescale(self, scale: float) -> None:
        problem, meters = self.problem, self.problem.layout.meters
        self.scale, self.noise = scale, problem.sigma * scale
        prices, jump, self.stuck = weigh(
            self.history, problem.value, self.noise, self.price, self.clean_price
        )
        reading = problem.value / self.noise
        reading[meters.angles] = np.nan  # their zero is arbitrary, so their size says nothing
        if "causes" in self.without:
            reading[:] = np.nan
        self.evidence = Evidence(
            prices,
            jump,
            reading,
            problem.sigma,
            meters.family,
            meters.is_injection,
            self._jump_price,
        )

    def reprice(self, excluded: Mask) -> None:
        """Bad meters that have been found make others likelier."""
        price, jump_price = base_prices(len(excluded), int(np.count_nonzero(excluded)))
        if abs(price - self.price) + abs(jump_price - self._jump_price) > 1:
            self.price, self._jump_price = price, jump_price
            self.rescale(self.scale)

    def is_wild(self, fit: Fit) -> bool:
        return bool(np.any((abs(fit.normalised) > WILD * self.scale) & ~fit.excluded))

    def suspects(self, fit: Fit) -> Mask:
        suspect: Mask = fit.normalised**2 > self.evidence.price * self.scale**2
        return suspect & ~fit.excluded

    def move(self, straight: Fit) -> Fit:
        """The AC fit, unless the linear one shows wild errors, or calls for a wild step."""
        far = largest(straight.moved, self.problem.sigma, self.problem.tested) > WILD
        if far or self.is_wild(straight) or self._would_stray(straight):
            return straight
        return self.continued(straight.excluded, straight)

    def _would_stray(self, straight: Fit) -> bool:
        """Whether errors that are still in may be what pulls it off a good Jacobian."""
        if straight.step is None or not (self._start.is_near and self.suspects(straight).any()):
            return False
        return is_stale(self.problem, straight.linear, straight.state + straight.step)

    def refit(self, excluded: Mask, last: Fit) -> Fit:
        """With other outliers. A few mild ones cannot call for a wild step."""
        rows = rows_of(excluded != last.excluded)
        shown = abs(last.normalised[rows]).sum() + abs(last.residual[rows] / self.noise[rows]).sum()
        if last.converged and shown < WILD:
            return self.continued(excluded, last)
        return self.move(self.straight(excluded, last.state))
