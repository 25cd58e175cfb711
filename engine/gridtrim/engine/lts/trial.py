"""What the stages of one frame's search share: prices, the noise scale, and the work done."""

import numpy as np

from gridtrim.engine.arrays import Mask
from gridtrim.engine.lts.history import History, still_wrong, weigh
from gridtrim.engine.lts.pool import Pool
from gridtrim.engine.lts.prices import Evidence, meter_price
from gridtrim.engine.solvers.gauss_newton import converge, linear_fit
from gridtrim.engine.solvers.problem import Fit, Problem
from gridtrim.engine.stopwatch import Stopwatch
from gridtrim.schemas.estimation import Stage

WILD = 300.0  # a normalised residual above this would drag an AC fit far from the truth


class Trial:
    def __init__(
        self,
        problem: Problem,
        history: History,
        scale: float,
        without: tuple[Stage, ...],
        pool: Pool,
        watch: Stopwatch,
    ) -> None:
        self.problem, self.history, self.without = problem, history, without
        self.pool, self.watch = pool, watch
        self.iterations = self.searched = self.pockets = 0
        noise, bus = problem.sigma * scale, problem.layout.meters.bus
        self.excluded = still_wrong(
            history, problem.value, noise, problem.tested, bus, problem.topology.wiring
        )
        self.price = self._price(self.excluded)
        self.rescale(scale)

    def _price(self, excluded: Mask) -> float:
        return meter_price(len(excluded), int(np.count_nonzero(excluded)))

    def rescale(self, scale: float) -> None:
        problem, meters = self.problem, self.problem.layout.meters
        self.scale, self.noise = scale, problem.sigma * scale
        prices, jump, self.stuck = weigh(self.history, problem.value, self.noise, self.price)
        reading = problem.value / self.noise
        if "causes" in self.without:
            reading[:] = np.nan
        self.evidence = Evidence(
            prices, jump, reading, problem.sigma, meters.family, meters.is_injection
        )

    def reprice(self, excluded: Mask) -> None:
        """Bad meters that have been found make others likelier."""
        price = self._price(excluded)
        if abs(price - self.price) > 1:
            self.price = price
            self.rescale(self.scale)

    def move(self, straight: Fit) -> Fit:
        """The AC fit, unless the linear one shows that wild errors are still in."""
        wild = (abs(straight.normalised) > WILD * self.scale) & ~straight.excluded
        fit = straight
        if not wild.any():
            fit = converge(self.problem, straight.excluded, straight.state, straight.linear)
        self.iterations += fit.iterations
        self.watch.charge("solve")
        return fit

    def refit(self, excluded: Mask, last: Fit) -> Fit:
        return self.move(linear_fit(self.problem, excluded, last.state, last.linear))
