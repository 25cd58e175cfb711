"""What the stages of one frame's search share: the prices and the noise scale."""

import numpy as np

from gridtrim.engine.arrays import Mask
from gridtrim.engine.effort import Effort
from gridtrim.engine.lts.history import still_wrong, weigh
from gridtrim.engine.lts.prices import Evidence, base_prices
from gridtrim.engine.outcome import Start
from gridtrim.engine.solvers.gauss_newton import converge, largest, linear_fit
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
        scale, bus, wiring = start.scale, problem.layout.meters.bus, problem.topology.wiring
        if start.is_resumed:
            self.excluded = self.history.excluded & problem.tested
        else:
            noise = problem.sigma * scale
            self.excluded = still_wrong(
                self.history, problem.value, noise, problem.tested, bus, wiring
            )
        self.price, self._jump_price = base_prices(len(bus), int(np.count_nonzero(self.excluded)))
        self.clean_price = base_prices(len(bus), 0)[0]
        self.rescale(scale)

    def rescale(self, scale: float) -> None:
        problem, meters = self.problem, self.problem.layout.meters
        self.scale, self.noise = scale, problem.sigma * scale
        prices, jump, self.stuck = weigh(
            self.history, problem.value, self.noise, self.price, self.clean_price
        )
        reading = problem.value / self.noise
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

    def move(self, straight: Fit) -> Fit:
        """The AC fit, unless the linear one shows wild errors, or calls for a wild step."""
        problem, fit = self.problem, straight
        wild = (abs(straight.normalised) > WILD * self.scale) & ~straight.excluded
        if not wild.any() and largest(straight.moved, problem.sigma, problem.tested) < WILD:
            fit = converge(self.problem, straight.excluded, straight.state, straight.linear)
        self.effort.iterations += fit.iterations
        self.effort.charge("solve")
        return fit

    def refit(self, excluded: Mask, last: Fit) -> Fit:
        return self.move(linear_fit(self.problem, excluded, last.state, last.linear))
