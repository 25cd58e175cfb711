"""The mean of many frames, in which the noise is small and a wrong parameter is not."""

from dataclasses import replace

import numpy as np

from gridtrim.engine.arrays import Floats, same
from gridtrim.engine.lts.scale import robust_scale
from gridtrim.engine.metering.extra_equations import wrapped
from gridtrim.engine.metering.extras import Extras
from gridtrim.engine.network.equations import ANGLE
from gridtrim.engine.outcome import Attempt
from gridtrim.engine.parameters.evidence import Evidence
from gridtrim.engine.parameters.memory import Memory, Window
from gridtrim.engine.scene import Model
from gridtrim.engine.solvers.gauss_newton import converge
from gridtrim.engine.tracking import Past

BIAS = 0.25  # sigmas of a good meter's error that no number of frames averages out


def are_judged(model: Model) -> bool:
    settings = model.settings
    return settings.parameters != "trust" and settings.method == "lts" and not settings.without


def _turn_angles(extras: Extras, attempt: Attempt, past: Past, frames: int, total: Floats) -> None:
    """Bring the earlier angles to this frame's: they turn with their island, and they wrap."""
    sight, rows = attempt.scene.sight, extras.row[extras.is_angle]
    turn = np.zeros(len(extras.row))
    if sight.topology is past.scene.sight.topology and len(sight.roots):
        root = sight.roots[sight.view.island[extras.bus]]
        turn = (attempt.outcome.fit.state - past.state)[root, ANGLE] * extras.is_absolute
    now = attempt.scene.problem.value[rows]
    earlier = (total[rows] - now) / (frames - 1) + turn[extras.is_angle]
    total[rows] = frames * now + (frames - 1) * wrapped(earlier - now)


def with_frame(model: Model, memory: Memory, attempt: Attempt, past: Past | None) -> Memory:
    """Add the frame's readings to the window."""
    problem, fit, window = attempt.scene.problem, attempt.outcome.fit, memory.window
    is_affordable = len(model.points.name) <= model.settings.parameters_up_to
    if not (is_affordable and are_judged(model) and fit.converged):
        return replace(memory, window=None)
    total = problem.value
    if np.count_nonzero(problem.tested) < len(total):
        total = np.where(problem.tested, total, np.nan)
    if window is None or past is None or problem.layout is not past.scene.problem.layout:
        return replace(memory, window=Window(1, total, fit.excluded))
    total = total + window.total
    is_switched = not same(attempt.scene.reported, past.scene.reported)
    if is_switched or memory.given is not past.parameters.given:
        # The earlier readings are of another network, and are moved to this one. After a tap's
        # step the last state will do, which keeps a change of outliers out of the difference.
        now = fit.quantities if is_switched else problem.measure(past.state)
        total += window.frames * (now - past.quantities)[problem.layout.pattern.quantity]
    if extras := problem.layout.meters.extras:
        _turn_angles(extras, attempt, past, window.frames + 1, total)
    window = Window(window.frames + 1, total, window.excluded | fit.excluded)
    return Memory(memory.given, memory.used, memory.findings, window)


def mean_noise(frames: int) -> float:
    return float(np.sqrt(1 / frames + BIAS**2))


def mean_frame(model: Model, past: Past, window: Window) -> Evidence:
    """Fitted without the rows that were outliers in any of its frames, or missed one."""
    problem, mean = past.scene.problem, window.total / window.frames
    lost = np.isnan(mean)
    problem = replace(problem, value=np.where(lost, problem.value, mean))
    fit = converge(problem, (window.excluded | lost) & problem.tested, past.state, past.linear)
    # Errors that repeat from frame to frame leave more than the mean of noise would.
    noise = max(past.scale * mean_noise(window.frames), robust_scale(fit.normalised))
    return Evidence(model, past.parameters.used, problem, fit, float(noise), lost)
