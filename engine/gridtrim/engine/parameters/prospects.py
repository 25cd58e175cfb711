"""Before any data flow: how large an error in each parameter must be, for the meters to name it."""

from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from gridtrim.engine.arrays import Floats, Ints
from gridtrim.engine.lts.prices import MARGIN
from gridtrim.engine.parameters.evidence import Evidence
from gridtrim.engine.parameters.memory import Memory
from gridtrim.engine.parameters.place import neighbours
from gridtrim.engine.parameters.review import extra_prices
from gridtrim.engine.parameters.window import mean_noise
from gridtrim.engine.planning.nominal import nominal_scene
from gridtrim.engine.scene import Model
from gridtrim.engine.solvers.gauss_newton import linear_fit
from gridtrim.engine.solvers.problem import UNCHECKED
from gridtrim.engine.tracking import REVIEW, cold_state

KEPT_COLUMNS = 128  # neighbouring parameters share their rivals


@dataclass(frozen=True)
class Prospect:
    parameter: int
    sigma: float  # of its estimate; infinite if no meter checks it
    least: float  # the smallest error that is named; infinite if none in its range is
    like: str  # the meter or parameter that sets that bound by imitating it, if one does


def _nominal(model: Model) -> Evidence:
    """Exact readings of the file's state."""
    scene = nominal_scene(model)
    problem, state = scene.problem, cold_state(model, scene)
    problem = replace(problem, value=problem.measure(state)[problem.layout.pattern.quantity])
    fit = linear_fit(problem, np.zeros(len(problem.value), bool), state)
    return Evidence(model, scene.parameters, problem, fit, mean_noise(REVIEW), ~problem.tested)


class _Survey:
    def __init__(self, model: Model) -> None:
        self.model, self.evidence = model, _nominal(model)
        self.extra = extra_prices(model, Memory(model.parameters.file, model.parameters.file))
        self.direction = lru_cache(KEPT_COLUMNS)(self._direction)

    def _direction(self, parameter: int) -> Floats:
        column = self.evidence.unexplained(self.evidence.column(parameter))
        return column / max(float(np.linalg.norm(column)), 1e-30)

    def _likest_meter(self, parameter: int) -> tuple[float, str]:
        """The share of its effect that one bad meter can imitate, and that meter."""
        problem, variance = self.evidence.problem, self.evidence.fit.linear.variance
        shown = np.maximum(1 - problem.weight * variance, UNCHECKED)
        shares = self.direction(parameter) ** 2 / shown * ~problem.layout.is_zero
        points = problem.layout.meters.points_of(np.array([shares.argmax()]))
        return float(shares.max()), " + ".join(self.model.points.name[k] for k in points)

    def prospect(self, parameter: int) -> Prospect:
        evidence, table, extra = self.evidence, self.model.parameters, self.extra
        if not np.isfinite(sigma := evidence.estimate(parameter)[1]):
            return Prospect(parameter, sigma, np.inf, "")
        # What it must save beyond each other explanation, and the share of it that they imitate.
        needed = extra[parameter] + MARGIN
        others = [(evidence.price + needed, 0.0, ""), (needed, *self._likest_meter(parameter))]
        for rival in neighbours(evidence, parameter)[0].tolist():
            share = float(self.direction(parameter) @ self.direction(rival)) ** 2
            others.append((needed - extra[rival], share, table.named(self.model.network, rival)))
        gain, like = max((price / max(1 - share, 1e-12), name) for price, share, name in others)
        value, least = table.file[parameter], float(sigma * np.sqrt(gain))
        room = max(table.high[parameter] - value, value - table.low[parameter])
        return Prospect(parameter, sigma, least if least <= room else np.inf, like)


def prospects(model: Model, branches: Ints) -> list[Prospect]:
    """Of these branches' parameters, at the file's state, with no meter bad or lost."""
    table, survey = model.parameters, _Survey(model)
    parameters = np.arange(len(table.file)).reshape(-1, table.branches).T[branches].ravel()
    return [survey.prospect(each) for each in parameters[table.is_free[parameters]].tolist()]
