"""The mean of many frames, in which the noise is small and a wrong parameter is not."""

from dataclasses import replace

import numpy as np

from gridtrim.engine.measurements.derived_equations import wrapped
from gridtrim.engine.methods.solver import FrameSolver
from gridtrim.engine.network.equations import ANGLE
from gridtrim.engine.parameter_errors.evidence import ParameterEvidence
from gridtrim.engine.problem.gauss_newton import converge
from gridtrim.engine.problem.model import GridModel
from gridtrim.engine.problem.noise_scale import judged_scale, robust_scale
from gridtrim.engine.problem.outcome import SolvedFrame
from gridtrim.engine.problem.parameter_estimates import ParameterEstimates, ReadingWindow
from gridtrim.engine.problem.prepared import PSEUDO_SHARE
from gridtrim.engine.problem.tracking import TrackingState
from gridtrim.engine.runtime.arrays import Floats, same

WINDOW_S, FIRST_WINDOW_S = 30.0, 14.0  # from a window's first frame to its last
BIAS = 0.25  # sigmas of a good meter's error that no number of frames averages out


def _turn_angles(solved: SolvedFrame, previous: TrackingState, frames: int, total: Floats) -> None:
    """Bring the earlier angles to this frame's: they turn with their island, and they wrap."""
    if not (derived := solved.prepared.meters.derived):
        return
    observed, rows = solved.prepared.observed, derived.row[derived.is_angle]
    turn = np.zeros(len(derived.row))
    if observed.topology is previous.prepared.topology and len(observed.roots):
        root = observed.roots[observed.observability.island[derived.bus]]
        turn = (solved.outcome.fit.state - previous.state)[root, ANGLE] * derived.is_absolute
    now = solved.prepared.problem.value[rows]
    earlier = (total[rows] - now) / (frames - 1) + turn[derived.is_angle]
    total[rows] = frames * now + (frames - 1) * wrapped(earlier - now)


def add_to_window(
    solver: FrameSolver, estimates: ParameterEstimates, solved: SolvedFrame
) -> ParameterEstimates:
    """Add the frame's readings to the window."""
    problem, fit, window = solved.prepared.problem, solved.outcome.fit, estimates.window
    model, previous = solver.model, solver.previous
    most = model.settings.parameters_up_to
    is_wanted = solver.method.tests_parameters and (most is None or len(model.points.name) <= most)
    if not (is_wanted and fit.converged):
        return replace(estimates, window=None)
    total = problem.value
    if np.count_nonzero(problem.tested) < len(total):
        total = np.where(problem.tested, total, np.nan)
    if window is None or previous is None or problem.layout is not previous.prepared.problem.layout:
        until = solved.prepared.frame.time + (WINDOW_S if previous else FIRST_WINDOW_S)
        return replace(estimates, window=ReadingWindow(1, total, fit.excluded, until))
    total = total + window.total
    is_switched = not same(solved.prepared.topology.closed, previous.prepared.topology.closed)
    if is_switched or estimates.given is not previous.parameters.given:
        # The earlier readings are of another network, and are moved to this one. After a tap's
        # step the last state will do, which keeps a change of outliers out of the difference.
        now = fit.quantities if is_switched else problem.measure(previous.state)
        total += window.frames * (now - previous.quantities)[problem.meters.quantity]
    _turn_angles(solved, previous, window.frames + 1, total)
    excluded = window.excluded | fit.excluded
    return replace(
        estimates, window=ReadingWindow(window.frames + 1, total, excluded, window.until)
    )


def mean_noise(frames: int) -> float:
    return float(np.sqrt(1 / frames + BIAS**2))


def mean_frame(
    model: GridModel, previous: TrackingState, window: ReadingWindow
) -> ParameterEvidence:
    """Fitted without the rows that were outliers in any of its frames, or missed one."""
    problem, mean = previous.prepared.problem, window.total / window.frames
    lost = np.isnan(mean)
    problem = replace(problem, value=np.where(lost, problem.value, mean))
    problem = problem.with_forecasts(PSEUDO_SHARE)
    fit = converge(
        problem, (window.excluded | lost) & problem.tested, previous.state, previous.factored
    )
    # Errors that repeat from frame to frame leave more than the mean of noise would.
    # Where the impedances are uncertain, the meters' biases cannot be told from their errors.
    noise = judged_scale(previous.scale) * (1.0 if problem.spread else mean_noise(window.frames))
    noise = max(noise, robust_scale(fit.normalised))
    return ParameterEvidence(model, previous.parameters.used, problem, fit, float(noise), lost)
