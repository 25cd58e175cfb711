"""The one state that lives across frames. The estimator owns it."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from gridtrim.engine.arrays import Floats, Ints, Mask, same
from gridtrim.engine.estimate import Estimate, Notice, PointState
from gridtrim.engine.lts.angles import turned_history
from gridtrim.engine.lts.history import AMNESTY_HOPS, History, no_history, remember
from gridtrim.engine.network.equations import ANGLE, MAGNITUDE
from gridtrim.engine.outcome import Attempt, Start
from gridtrim.engine.parameters.memory import Memory
from gridtrim.engine.parameters.table import end_buses
from gridtrim.engine.scene import Model, Overruled, Scene
from gridtrim.engine.solvers.problem import Linear
from gridtrim.engine.solvers.reference import turned
from gridtrim.engine.solvers.start import carry_over

REVIEW = 16  # frames; every outlier is judged afresh this often, so no verdict can lock itself in


@dataclass(frozen=True)
class Past:
    """The last frame that gave an estimate."""

    scene: Scene
    state: Floats
    quantities: Floats
    linear: Linear
    history: History
    scale: float
    frames: int
    points: PointState
    warnings: tuple[Notice, ...]
    last_known: Floats | None  # each node's last vm, P and Q, if they may serve as guesses
    watched: tuple[tuple[int, ...], ...]  # toggles of statuses that are to be tried again
    parameters: Memory

    @cached_property
    def overruled(self) -> Overruled | None:
        overruled = self.scene.overruled()
        return overruled if len(overruled.slots) else None

    @property
    def has_unapplied(self) -> bool:
        """Whether it may have reported a wrong status, and used it all the same."""
        is_reported = any(notice.code == "wrong_status" for notice in self.warnings)
        return is_reported and (self.overruled is None or len(self.scene.frame.forced) > 0)


@dataclass(frozen=True)
class Tracking:
    scene: Scene | None = None  # what was built for it saves work, and decides nothing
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


def _for_rows_of(scene: Scene, history: History, before: Scene) -> History:
    """Each row keeps its history when buses split or merge."""
    meters, old_meters = scene.problem.layout.meters, before.problem.layout.meters
    if meters is old_meters:
        return history
    moved = History._make(column.copy() for column in no_history(len(meters.key)))
    _, rows, old_rows = np.intersect1d(meters.key, old_meters.key, return_indices=True)
    for column, old in zip(moved, history, strict=True):
        column[rows] = old[old_rows]
    return moved


def is_review_due(past: Past | None) -> bool:
    return past is None or past.frames % REVIEW == 0


def retuned(scene: Scene, parameters: Floats) -> Mask:
    """The buses at which verdicts that were reached with these other parameters are void."""
    topology, changed = scene.sight.topology, np.flatnonzero(scene.parameters != parameters)
    return topology.near(end_buses(topology, changed).ravel(), AMNESTY_HOPS)


def start_from(model: Model, scene: Scene, past: Past | None, cold: bool = False) -> Start:
    """`cold` sets the last state aside, and keeps the rest of the past."""
    start, problem = _unturned_start(model, scene, past, cold), scene.problem
    if (extras := problem.layout.meters.extras) is None:
        return start
    state = turned(problem, start.state, start.history.excluded)
    turn = np.full(len(state), np.nan)
    if past is not None and not start.is_cold:
        then, now = past.scene.sight.topology.partition, problem.topology.partition
        turn = state[:, ANGLE] - past.state[then.bus_of_node[now.keys], ANGLE]
    history = turned_history(problem, extras, start.history, turn)
    quantities = None if start.quantities is None else problem.measure(state)
    return replace(start, state=state, history=history, quantities=quantities)


def _unturned_start(model: Model, scene: Scene, past: Past | None, cold: bool) -> Start:
    rows, is_settling = len(scene.problem.value), scene.settling is not None
    if past is None:
        return Start(
            cold_state(model, scene), True, False, None, no_history(rows), 1.0, is_settling
        )
    forgets = "history" in model.settings.without
    history = no_history(rows) if forgets else _for_rows_of(scene, past.history, past.scene)
    now, then, state, is_near = scene.sight, past.scene.sight, past.state, True
    is_switched = now.topology.closed is not then.topology.closed
    if cold or is_switched or is_review_due(past):
        history = history._replace(excluded=np.zeros(rows, bool))
    elif now.topology is not then.topology:
        afresh = retuned(scene, past.scene.parameters)[scene.problem.layout.meters.bus]
        history = history._replace(excluded=history.excluded & ~afresh)
    is_same = now is then or (
        now.topology is then.topology
        and same(now.held, then.held)
        and same(now.view.seen, then.view.seen)
    )
    if not is_same:
        old_bus = then.topology.partition.bus_of_node[now.topology.partition.keys]
        piece = then.view.island[old_bus]
        is_near = not is_switched and np.array_equal(piece, now.view.island)
        cold |= bool(np.count_nonzero(piece >= 0) < np.count_nonzero(now.view.island >= 0) / 2)
        state = _carried(model, scene, state[old_bus], piece)
    if cold:
        return Start(cold_state(model, scene), True, False, None, history, past.scale, is_settling)
    quantities = past.quantities if is_same else None
    return Start(state, False, is_near, past.linear, history, past.scale, is_settling, quantities)


def resumed(start: Start, scene: Scene, base: Attempt, afresh: Mask) -> Start:
    """For the same frame on another topology: the base's verdicts stand, but at these buses."""
    outcome, fit = base.outcome, base.outcome.fit
    verdicts = base.start.history._replace(
        excluded=fit.excluded & ~afresh[base.scene.problem.layout.meters.bus],
        cause=outcome.cause,
        settled=np.where(outcome.clear, fit.residual, np.nan),
    )
    verdicts = _for_rows_of(scene, verdicts, base.scene)
    history = start.history._replace(
        excluded=verdicts.excluded, cause=verdicts.cause, settled=verdicts.settled
    )
    return replace(start, history=history, is_resumed=True)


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
    attempt: Attempt,
    watched: tuple[tuple[int, ...], ...],
    trusted: Mask,
    estimate: Estimate,
    past: Past | None,
    parameters: Memory,
) -> Past:
    """`trusted` marks the rows whose estimate is not in doubt."""
    scene, start, outcome, fit = attempt.scene, attempt.start, attempt.outcome, attempt.outcome.fit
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
        scene, fit.state, fit.quantities, fit.linear, history, outcome.scale,
        past.frames + 1 if past else 1,
        estimate.points, estimate.warnings, _last_known(model, scene, estimate, past), watched,
        parameters,
    )  # fmt: skip
