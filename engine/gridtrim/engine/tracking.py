"""The one state that lives across frames. The estimator owns it."""

from dataclasses import dataclass

import numpy as np

from gridtrim.engine.arrays import Floats, Ints, Mask
from gridtrim.engine.estimate import Estimate, Notice, PointState
from gridtrim.engine.lts.history import History, no_history, remember
from gridtrim.engine.network.equations import ANGLE, MAGNITUDE
from gridtrim.engine.outcome import Outcome, Start
from gridtrim.engine.scene import Model, Scene
from gridtrim.engine.solvers.problem import Linear
from gridtrim.engine.solvers.start import carry_over

REVIEW = 16  # frames; every outlier is judged afresh this often, so no verdict can lock itself in


@dataclass(frozen=True)
class Past:
    """The last frame that gave an estimate."""

    scene: Scene
    state: Floats
    linear: Linear
    history: History
    scale: float
    frames: int
    points: PointState
    warnings: tuple[Notice, ...]
    last_known: Floats | None  # each node's last vm, P and Q, if they may serve as guesses


@dataclass(frozen=True)
class Tracking:
    scene: Scene | None = (
        None  # the last frame; what was built for it saves work, and decides nothing
    )
    past: Past | None = None


def _carried(model: Model, scene: Scene, state: Floats, piece: Ints) -> Floats:
    sight, shift = scene.sight, model.network.branches.shift_rad
    return carry_over(
        sight.topology.wiring, sight.view.seen, shift, sight.roots, sight.angles, state, piece
    )


def cold_state(model: Model, scene: Scene) -> Floats:
    """The file's voltages if they look like a solution, else a flat profile."""
    buses, home = model.network.buses, scene.sight.topology.partition.home
    guess = np.stack([buses.va_rad[home], buses.vm_pu[home]], axis=1)
    usable = (abs(guess[:, MAGNITUDE] - 1) < 0.5) & (np.ptp(guess[:, ANGLE]) > 0)
    return _carried(model, scene, guess, np.where(usable, 0, -1))


def _history_for(scene: Scene, past: Past) -> History:
    """Each row keeps its history when buses split or merge."""
    meters, before = scene.problem.layout.meters, past.scene.problem.layout.meters
    if meters is before:
        return past.history
    history = History._make(column.copy() for column in no_history(len(meters.key)))
    _, rows, old_rows = np.intersect1d(meters.key, before.key, return_indices=True)
    for column, old in zip(history, past.history, strict=True):
        column[rows] = old[old_rows]
    return history


def start_from(model: Model, scene: Scene, past: Past | None, cold: bool = False) -> Start:
    """`cold` sets the last state aside, and keeps the rest of the past."""
    rows = len(scene.problem.value)
    if past is None:
        return Start(cold_state(model, scene), True, False, None, no_history(rows), 1.0)
    history = no_history(rows) if "history" in model.settings.without else _history_for(scene, past)
    now, then, state, is_near = scene.sight, past.scene.sight, past.state, True
    if cold or now.topology is not then.topology or past.frames % REVIEW == 0:
        history = history._replace(excluded=np.zeros(rows, bool))
    if now is not then:
        old_bus = then.topology.partition.bus_of_node[now.topology.partition.keys]
        piece = then.view.island[old_bus]
        is_near = now.topology is then.topology and np.array_equal(piece, now.view.island)
        cold |= bool(np.count_nonzero(piece >= 0) < np.count_nonzero(now.view.island >= 0) / 2)
        state = _carried(model, scene, state[old_bus], piece)
    if cold:
        return Start(cold_state(model, scene), True, False, None, history, past.scale)
    return Start(state, False, is_near, past.linear, history, past.scale)


def _last_known(model: Model, scene: Scene, estimate: Estimate, past: Past | None) -> Floats | None:
    if model.settings.pseudo != "last":
        return None
    buses, base = estimate.buses, model.network.base_mva
    now = np.stack([buses.vm_pu, buses.p_mw / base, buses.q_mvar / base], axis=1)
    now[scene.sight.view.pseudo] = np.nan
    now = now[scene.sight.topology.partition.bus_of_node]
    return (
        now
        if past is None or past.last_known is None
        else np.where(np.isnan(now), past.last_known, now)
    )


def track(
    model: Model,
    scene: Scene,
    start: Start,
    outcome: Outcome,
    trusted: Mask,
    estimate: Estimate,
    past: Past | None,
) -> Past:
    """`trusted` marks the rows whose estimate is not in doubt."""
    fit = outcome.fit
    history = remember(
        start.history,
        scene.readings.value,
        fit.residual,
        fit.excluded,
        outcome.cause,
        trusted,
        outcome.clear,
    )
    return Past(
        scene, fit.state, fit.linear, history, outcome.scale, past.frames + 1 if past else 1,
        estimate.points, estimate.warnings, _last_known(model, scene, estimate, past),
    )  # fmt: skip
