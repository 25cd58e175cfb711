"""Scenes for planning, in which it matters whether a point has a reading, and not what it reads."""

from dataclasses import replace

import numpy as np

from gridtrim.engine.arrays import Floats
from gridtrim.engine.metering.frame import Frame
from gridtrim.engine.metering.meters import point_buses
from gridtrim.engine.metering.points import Kind, Points
from gridtrim.engine.scene import Model, Scene, set_scene
from gridtrim.engine.solvers.problem import Linear, linearise
from gridtrim.engine.tracking import cold_state


def nominal_frame(points: Points, volts: Floats | float = 1.0) -> Frame:
    """Raw readings of these voltages and of no power. No status is reported.

    Currents read as the voltages do: the angle of one that read zero would count for nothing.
    """
    value = np.where(np.isin(points.kind, (Kind.VM, Kind.IM)), volts, 0.0) / points.per_unit
    raw = np.where(points.analog, (value - points.offset) / points.scale, np.nan)
    return Frame(0.0, raw, np.zeros(len(raw), np.int64), np.full(len(raw), -np.inf))


def nominal_scene(model: Model) -> Scene:
    """Every point is available, statuses are the file's, and an island with no source is dead."""
    scene = set_scene(model, nominal_frame(model.points), None, None)
    sourced = scene.sight.sourced
    if sourced.all():
        return scene
    bus = point_buses(model.network, model.points, scene.sight.topology.partition)
    return set_scene(model, nominal_frame(model.points, sourced[bus].astype(float)), scene, None)


def settled(scene: Scene) -> Scene:
    """The scene once the analogs that are older than a switching have been refreshed."""
    sight, problem = scene.sight, scene.problem
    problem = replace(problem, weight=sight.share / problem.sigma**2, tested=sight.tested)
    return replace(scene, settling=None, problem=problem)


def file_linear(model: Model, scene: Scene) -> Linear:
    """The AC model at the file's state, which no bad reading can bend."""
    problem = scene.problem.roughened(np.zeros_like(scene.problem.tested))
    return linearise(problem, cold_state(model, scene), problem.weight)
