"""Frames with nominal readings, for checks that ask only whether a point has a reading."""

from dataclasses import replace

import numpy as np

from gridtrim.engine.measurements.frame import Frame
from gridtrim.engine.measurements.meters import point_buses
from gridtrim.engine.measurements.points import Kind, Points
from gridtrim.engine.problem.least_squares import FactoredJacobian, linearise
from gridtrim.engine.problem.model import GridModel
from gridtrim.engine.problem.prepared import PreparedFrame, prepare_frame
from gridtrim.engine.problem.tracking import cold_state
from gridtrim.engine.runtime.arrays import Floats


def nominal_frame(points: Points, volts: Floats | float = 1.0) -> Frame:
    """A frame that reads these voltages, no power and no statuses.

    Currents read the same as voltages, because the angle of a zero current would be ignored.
    """
    value = (
        np.where(np.isin(points.kind, (Kind.VM, Kind.IM, Kind.SM)), volts, 0.0) / points.per_unit
    )
    raw = np.where(points.analog, points.unscaled(value), np.nan)
    return Frame(0.0, raw, np.zeros(len(raw), np.int64), np.full(len(raw), -np.inf))


def prepare_nominal(model: GridModel) -> PreparedFrame:
    """Every point is available, statuses are the file's, and an island with no source is dead."""
    prepared = prepare_frame(model, nominal_frame(model.points), None, None)
    sourced = prepared.observed.sourced
    if sourced.all():
        return prepared
    bus = point_buses(model.network, model.points, prepared.topology.partition)
    frame = nominal_frame(model.points, sourced[bus].astype(float))
    return prepare_frame(model, frame, prepared, None)


def with_settled_analogs(prepared: PreparedFrame) -> PreparedFrame:
    """The frame as it will be once the analogs that predate a switching have been refreshed."""
    observed, problem = prepared.observed, prepared.problem
    problem = replace(problem, weight=observed.share / problem.sigma**2, tested=observed.tested)
    return replace(prepared, settling=None, problem=problem)


def linearise_at_file_state(model: GridModel, prepared: PreparedFrame) -> FactoredJacobian:
    """The AC model linearised at the network file's state, which bad readings cannot affect."""
    problem = prepared.problem.for_rough_start(np.zeros_like(prepared.problem.tested))
    return linearise(problem, cold_state(model, prepared), problem.weight)
