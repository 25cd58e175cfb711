"""Before any data flow: how large an error in each parameter must be, for the meters to name it."""

from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from gridtrim.engine.adequacy.nominal import prepare_nominal
from gridtrim.engine.parameter_errors.evidence import ParameterEvidence
from gridtrim.engine.parameter_errors.hypotheses import extra_penalties, neighbours
from gridtrim.engine.parameter_errors.window import mean_noise
from gridtrim.engine.problem.gauss_newton import linear_fit
from gridtrim.engine.problem.least_squares import UNCHECKED
from gridtrim.engine.problem.model import GridModel
from gridtrim.engine.problem.parameter_estimates import ParameterEstimates
from gridtrim.engine.problem.parameters import Parameter
from gridtrim.engine.problem.penalties import MARGIN
from gridtrim.engine.problem.tracking import cold_state
from gridtrim.engine.runtime.arrays import Floats, Ints

WINDOW_FRAMES = 16  # at the usual scan
KEPT_COLUMNS = 128  # neighbouring parameters share their alternatives


@dataclass(frozen=True)
class Detectability:
    """How well the meters can check one parameter."""

    parameter: int
    sigma: float  # of its estimate; infinite if no meter checks it
    least: float  # the smallest error that is named; infinite if none in its range is
    like: str  # the meter or parameter that sets that bound by imitating it, if one does


def _nominal(model: GridModel) -> ParameterEvidence:
    """Exact readings of the file's state."""
    prepared = prepare_nominal(model)
    problem, state = prepared.problem, cold_state(model, prepared)
    problem = replace(problem, value=problem.measure(state)[problem.meters.quantity])
    fit = linear_fit(problem, np.zeros(len(problem.value), bool), state)
    return ParameterEvidence(
        model, prepared.parameters, problem, fit, mean_noise(WINDOW_FRAMES), ~problem.tested
    )


class _Survey:
    """The file's state with exact readings, on which each parameter is tried."""

    def __init__(self, model: GridModel) -> None:
        self.model, self.evidence = model, _nominal(model)
        self.extra = extra_penalties(
            model, ParameterEstimates(model.parameters.file, model.parameters.file)
        )
        self.direction = lru_cache(KEPT_COLUMNS)(self._direction)

    def _direction(self, parameter: int) -> Floats:
        column = self.evidence.unexplained(self.evidence.column(parameter))
        return column / max(float(np.linalg.norm(column)), 1e-30)

    def _likest_meter(self, parameter: int) -> tuple[float, str]:
        """The share of its effect that one bad meter can imitate, and that meter."""
        problem, variance = self.evidence.problem, self.evidence.fit.factored.variance
        shown = np.maximum(1 - problem.weight * variance, UNCHECKED)
        shares = self.direction(parameter) ** 2 / shown * ~problem.layout.is_zero
        points = problem.meters.points_of(np.array([shares.argmax()]))
        return float(shares.max()), " + ".join(self.model.points.name[k] for k in points)

    def prospect(self, parameter: int) -> Detectability:
        evidence, table, extra = self.evidence, self.model.parameters, self.extra
        if not np.isfinite(sigma := evidence.estimate(parameter)[1]):
            return Detectability(parameter, sigma, np.inf, "")
        # What it must save beyond each other explanation, and the share of it that they imitate.
        needed = extra[parameter] + MARGIN
        others = [(evidence.penalty + needed, 0.0, ""), (needed, *self._likest_meter(parameter))]
        for alternative in neighbours(evidence, parameter)[0].tolist():
            share = float(self.direction(parameter) @ self.direction(alternative)) ** 2
            others.append((needed - extra[alternative], share, table.named(alternative)))
        gain, like = max((penalty / max(1 - share, 1e-12), name) for penalty, share, name in others)
        value, least = table.file[parameter], float(sigma * np.sqrt(gain))
        room = max(table.high[parameter] - value, value - table.low[parameter])
        return Detectability(parameter, sigma, least if least <= room else np.inf, like)


def detectabilities(model: GridModel, branches: Ints) -> list[Detectability]:
    """Of these branches' parameters, at the file's state, with no meter bad or lost."""
    table, survey = model.parameters, _Survey(model)
    parameters = (branches[:, None] + table.branches * np.arange(Parameter.SUSCEPTANCE)).ravel()
    return [survey.prospect(each) for each in parameters[table.is_free[parameters]].tolist()]
