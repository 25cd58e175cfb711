"""Tap readings set the ratios."""

from dataclasses import replace

import numpy as np

from gridtrim.engine.measurements.frame import Frame, Quality
from gridtrim.engine.problem.model import GridModel
from gridtrim.engine.problem.parameter_estimates import ParameterEstimates, with_corrections
from gridtrim.engine.runtime.arrays import Floats, Mask

MOVED = 0.002  # of a ratio: under half of the finest usual step, 0.00625


def tap_readings(model: GridModel, frame: Frame) -> tuple[Floats, Mask]:
    """Each tap point's ratio, or NaN, and whether its transformer can have it."""
    table, points = model.parameters, model.points
    at = table.readers
    ratio = points.scaled(frame.values[at], at) * points.per_unit[at]
    ratio[(frame.quality[at] == Quality.INVALID) | np.isinf(ratio)] = np.nan
    slack = np.maximum(table.step[table.read] / 2, MOVED)
    return ratio, (ratio > table.low[table.read] - slack) & (ratio < table.high[table.read] + slack)


def has_same_readings(model: GridModel, frame: Frame, before: Frame) -> bool:
    if not len(at := model.parameters.readers):
        return True
    is_same = frame.values[at].tobytes() == before.values[at].tobytes()
    return is_same and not np.count_nonzero(frame.quality[at] != before.quality[at])


def with_readings(
    model: GridModel, frame: Frame, estimates: ParameterEstimates
) -> ParameterEstimates:
    """A tap that has no usable reading stays where it was. One that moves loses its correction."""
    table = model.parameters
    if not len(table.readers):
        return estimates
    ratio, usable = tap_readings(model, frame)
    read, ratio = table.read[usable], ratio[usable]
    # Of several readings, the one nearest to the ratio in use.
    order = np.argsort(abs(ratio - estimates.used[read]), kind="stable")
    read, first = np.unique(read[order], return_index=True)
    ratio = table.position(read, ratio[order[first]])
    if np.allclose(ratio, estimates.given[read], rtol=0, atol=1e-9):
        return estimates
    given = estimates.given.copy()
    given[read] = ratio
    moved = abs(given - estimates.given) > MOVED
    findings = tuple(finding for finding in estimates.findings if not moved[finding.parameter])
    return with_corrections(
        table, replace(estimates, given=given), findings, model.settings.parameters
    )
