"""The one state that lives across frames. The estimator owns it."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gridtrim.engine.measurements.frame import Frame
from gridtrim.engine.measurements.statuses import SETTLING_HOPS
from gridtrim.engine.network.equations import ANGLE, MAGNITUDE
from gridtrim.engine.problem.ageing import Ageing, age
from gridtrim.engine.problem.angle_reference import turned, turned_history
from gridtrim.engine.problem.estimate import (
    Estimate,
    Notice,
    PointState,
    Verdict,
    Violations,
    is_believed,
)
from gridtrim.engine.problem.history import History, no_history, remember
from gridtrim.engine.problem.least_squares import FactoredJacobian
from gridtrim.engine.problem.model import GridModel
from gridtrim.engine.problem.noise_scale import judged_scale
from gridtrim.engine.problem.outcome import InitialState, SolvedFrame
from gridtrim.engine.problem.parameter_estimates import ParameterEstimates
from gridtrim.engine.problem.parameters import Parameter
from gridtrim.engine.problem.polling import Habits
from gridtrim.engine.problem.prepared import OverruledStatuses, PreparedFrame
from gridtrim.engine.problem.robust_start import carry_over
from gridtrim.engine.problem.thresholds import FITS_BADLY, LARGE_JUMP, REOPENED, RETEST_HOPS
from gridtrim.engine.runtime.arrays import Floats, Ints, Mask, rows_of, same

REVIEW_S = 32.0  # every outlier is tested again this often, so no verdict locks itself in


class OpenStatuses(NamedTuple):
    """What a frame's test of the statuses leaves to the next. See `TrackingState`."""

    watched: tuple[tuple[int, ...], ...]
    alternatives: tuple[tuple[int, ...], ...]
    is_cut: bool
    refuted: tuple[tuple[int, ...], ...]


@dataclass(frozen=True)
class TrackingState:
    """All that the next frame needs of the last one that gave an estimate."""

    prepared: PreparedFrame
    state: Floats
    quantities: Floats
    factored: FactoredJacobian
    history: History
    scale: float
    points: PointState
    warnings: tuple[Notice, ...]
    last_known: Floats | None  # each node's last vm, P and Q, if they may serve as guesses
    watched: tuple[tuple[int, ...], ...]  # toggles of statuses that are to be tried again
    alternatives: tuple[tuple[int, ...], ...]  # toggles that would move a correction elsewhere
    parameters: ParameterEstimates
    anchor: Floats  # each point's estimate when its reading was last confirmed
    habits: Habits | None
    was_cut: bool  # the frame's budget ran out, which leaves its doubts to the next frame
    unproven: tuple[Notice, ...]  # the recent doubts of meters that have never been trusted
    last_good: Floats  # of each of the model's `split_points`: its last believed reading, or NaN
    refuted: tuple[tuple[int, ...], ...]  # toggles that a search which was cut short has ruled out
    violations: Violations

    def ageing_of(
        self, model: GridModel, frame: Frame, parameters: ParameterEstimates
    ) -> Ageing | None:
        taps = np.zeros(count := model.parameters.branches)
        if parameters.given is not self.parameters.given:
            network, change = model.network, abs(parameters.given - self.parameters.given)
            taps = change[: 2 * count].reshape(2, count).sum(axis=0)
            # A shunt's step moves the flows at its bus about as this change of tap would.
            bus, of_shunts = network.nodes.bus, change[Parameter.SUSCEPTANCE * count :]
            steps = np.bincount(bus[network.shunts.node], of_shunts, len(network.buses.id))
            taps += steps[bus[network.branches.nodes]].sum(axis=1) * abs(network.branches.impedance)
        return age(model, frame, self.prepared.frame, self.points, self.anchor, taps)

    def settling_buses(self, model: GridModel) -> Ints:
        """Those of the file whose readings were older than a change."""
        ids = [bus for notice in self.warnings if notice.code == "settling" for bus in notice.buses]
        return rows_of(np.isin(model.network.buses.id, ids)) if ids else np.zeros(0, np.int64)

    @cached_property
    def overruled(self) -> OverruledStatuses | None:
        overruled = self.prepared.overruled()
        return overruled if len(overruled.slots) else None

    def corrections_for(self, model: GridModel, frame: Frame) -> OverruledStatuses | None:
        """Less those at stations that are heard again, since they report for themselves."""
        if (overruled := self.overruled) is None or not len(self.prepared.frame.unwatched):
            return overruled
        back = np.setdiff1d(self.prepared.frame.unwatched, frame.unwatched)
        ends = model.network.nodes.bus[model.statuses.nodes[overruled.slots]]
        kept = ~np.isin(ends, back).any(axis=1)
        return OverruledStatuses(overruled.slots[kept], overruled.closed[kept])

    @property
    def spread(self) -> float:
        """The relative standard deviation of the reactances that the estimate allowed for."""
        return self.prepared.problem.spread * judged_scale(self.scale)

    @property
    def has_unapplied(self) -> bool:
        """Whether it may have reported a wrong status without correcting it."""
        is_reported = any(notice.code == "wrong_status" for notice in self.warnings)
        return is_reported and (self.overruled is None or self.prepared.frame.is_overridden)


def _carried(model: GridModel, prepared: PreparedFrame, state: Floats, piece: Ints) -> Floats:
    observed, shift = prepared.observed, model.network.branches.shift_rad
    return carry_over(
        observed.topology.incidence,
        observed.observability.seen,
        shift,
        observed.roots,
        observed.angles,
        state,
        piece,
    )


def cold_state(model: GridModel, prepared: PreparedFrame) -> Floats:
    """The file's voltages if they look like a solution, else a flat profile."""
    buses, home = model.network.buses, prepared.topology.partition.home
    guess = np.stack([buses.va_rad[home], buses.vm_pu[home]], axis=1)
    usable = (abs(guess[:, MAGNITUDE] - 1) < 0.5) & (np.ptp(guess[:, ANGLE]) > 0)
    return _carried(model, prepared, guess, np.where(usable, 0, -1))


def _for_rows_of(prepared: PreparedFrame, history: History, before: PreparedFrame) -> History:
    """Each row keeps its history when buses split or merge."""
    meters, old_meters = prepared.meters, before.problem.meters
    if meters is old_meters:
        return history
    moved = History._make(column.copy() for column in no_history(len(meters.key)))
    rows, old_rows = meters.shared_with(old_meters)
    for column, old in zip(moved, history, strict=True):
        column[rows] = old[old_rows]
    return moved


def settled_outliers(prepared: PreparedFrame, previous: TrackingState | None) -> Mask:
    """The last frame's outliers, except where its budget left the search unfinished."""
    bus = prepared.meters.bus
    if previous is None:
        return np.zeros(len(bus), bool)
    cut = [at for each in previous.warnings if each.code == "search_budget" for at in each.buses]
    was_cut = np.isin(prepared.topology.partition.labels.id, cut)
    return _for_rows_of(prepared, previous.history, previous.prepared).excluded & ~was_cut[bus]


def is_every(previous: TrackingState | None, time: float, period_s: float) -> bool:
    """Whether this is the first frame, or the first of a new period of field time."""
    return previous is None or time // period_s != previous.prepared.frame.time // period_s


def is_review_due(previous: TrackingState | None, prepared: PreparedFrame) -> bool:
    return is_every(previous, prepared.frame.time, REVIEW_S)


def near_changed_parameters(model: GridModel, prepared: PreparedFrame, parameters: Floats) -> Mask:
    """The buses whose outliers must be tested again, since parameters differ from these."""
    topology, changed = (prepared.topology, np.flatnonzero(prepared.parameters != parameters))
    return topology.near(model.parameters.end_buses(topology, changed).ravel(), RETEST_HOPS)


def near_changes(model: GridModel, prepared: PreparedFrame, then: PreparedFrame) -> Mask:
    """The buses near a status or a parameter that differs from the earlier frame's."""
    topology = prepared.topology
    nodes = model.statuses.nodes[topology.closed != then.topology.closed]
    near = topology.near(topology.partition.bus_of_node[nodes].ravel(), SETTLING_HOPS)
    return near | near_changed_parameters(model, prepared, then.parameters)


def _crowded_buses(prepared: PreparedFrame, excluded: Mask) -> Mask:
    """Those near more outliers than one pocket can take back."""
    bus, n = prepared.topology.incidence.bus, len(prepared.observed.live)
    own = np.bincount(prepared.meters.bus[excluded], minlength=n)
    around = own + np.bincount(bus, own[bus[np.arange(len(bus)) ^ 1]], n)
    return prepared.topology.near(rows_of(around > REOPENED), 1)


def near_news(model: GridModel, prepared: PreparedFrame, then: PreparedFrame, rows: Mask) -> Mask:
    """The buses near these rows, a reading that has jumped, come or gone, or a changed model."""
    now, before = prepared.readings, then.readings
    rows = rows | (abs(now.value - before.value) > LARGE_JUMP * now.sigma)
    rows |= np.isnan(now.value) != np.isnan(before.value)
    rows |= prepared.problem.tested != then.problem.tested
    near = prepared.topology.near(prepared.meters.bus[rows], RETEST_HOPS)
    if prepared.topology is not then.topology:
        near |= near_changes(model, prepared, then)
    return near


def _with_standing_doubts(
    model: GridModel, prepared: PreparedFrame, previous: TrackingState, start: InitialState
) -> InitialState:
    """A doubt stands until there is news near it."""
    if not (previous.warnings or np.count_nonzero(start.history.excluded)):
        return start
    topology, readmitted = prepared.topology, previous.history.excluded & ~start.history.excluded
    changed = near_news(model, prepared, previous.prepared, readmitted)
    ids, held = set(topology.partition.labels.id[changed].tolist()), []
    for notice in previous.warnings:
        if prepared.frame.time < notice.held_until and ids.isdisjoint(notice.buses):
            held.append(notice)
        elif notice.held_until > -np.inf or (previous.was_cut and notice.code == "search_budget"):
            changed |= np.isin(topology.partition.labels.id, notice.buses)
            changed[prepared.meters.bus[list(notice.blamed)]] = True
    return replace(start, changed=changed, held=tuple(held))


def start_from(
    model: GridModel, prepared: PreparedFrame, previous: TrackingState | None, cold: bool = False
) -> InitialState:
    """`cold` sets the last state aside, and keeps the rest of the past."""
    start, problem = _unturned_start(model, prepared, previous, cold), prepared.problem
    if previous and not start.is_cold and prepared.meters is previous.prepared.meters:
        start = _with_standing_doubts(model, prepared, previous, start)
    if not problem.meters.derived:
        return start
    state = turned(problem, start.state, start.history.excluded)
    turn = np.full(len(state), np.nan)
    if previous is not None and not start.is_cold:
        then, now = previous.prepared.topology.partition, problem.topology.partition
        turn = state[:, ANGLE] - previous.state[then.bus_of_node[now.keys], ANGLE]
    history = turned_history(problem, start.history, turn)
    quantities = None if start.quantities is None else problem.measure(state)
    return replace(start, state=state, history=history, quantities=quantities)


def _unturned_start(
    model: GridModel, prepared: PreparedFrame, previous: TrackingState | None, cold: bool
) -> InitialState:
    rows, is_settling = len(prepared.problem.value), prepared.settling is not None
    scale = model.settings.noise_scale or (previous.scale if previous else 1.0)
    if previous is None:
        return InitialState(
            cold_state(model, prepared), True, False, None, no_history(rows), scale, is_settling
        )
    forgets = "history" in model.settings.without
    history = (
        no_history(rows) if forgets else _for_rows_of(prepared, previous.history, previous.prepared)
    )
    now, then, state, is_near = prepared.observed, previous.prepared.observed, previous.state, True
    is_switched = now.topology.closed is not then.topology.closed
    is_review = is_switched or is_review_due(previous, prepared)
    retested = None
    if np.count_nonzero(history.excluded):
        if cold:
            history = history._replace(excluded=np.zeros_like(history.excluded))
        elif is_review_due(previous, prepared):
            crowded = _crowded_buses(prepared, history.excluded)[prepared.meters.bus]
            history = history._replace(excluded=history.excluded & ~crowded)
        if now.topology is not then.topology:
            retested = near_changes(model, prepared, previous.prepared)
    is_same = now is then or (
        now.topology is then.topology
        and same(now.held, then.held)
        and same(now.observability.seen, then.observability.seen)
    )
    if not is_same:
        old_bus = then.topology.partition.bus_of_node[now.topology.partition.keys]
        piece = then.observability.island[old_bus]
        is_near = not is_switched and np.array_equal(piece, now.observability.island)
        cold |= bool(
            np.count_nonzero(piece >= 0) < np.count_nonzero(now.observability.island >= 0) / 2
        )
        state = _carried(model, prepared, state[old_bus], piece)
    if cold:
        return InitialState(
            cold_state(model, prepared), True, False, None, history, scale, is_settling
        )
    quantities = previous.quantities if is_same else None
    given = state, False, is_near, previous.factored, history, scale, is_settling, quantities
    return InitialState(*given, is_review, retested=retested)


def resumed(
    start: InitialState, prepared: PreparedFrame, base: SolvedFrame, retested: Mask
) -> InitialState:
    """The start for the same frame on another model.

    The base's verdicts stand, unless the fit refutes them. Those at these buses are tested again.
    """
    outcome, fit = base.outcome, base.outcome.fit
    verdicts = base.start.history._replace(
        excluded=fit.excluded,
        cause=outcome.cause,
        settled=np.where(outcome.clear, fit.residual, np.nan),
    )
    verdicts = _for_rows_of(prepared, verdicts, base.prepared)
    history = start.history._replace(
        excluded=verdicts.excluded, cause=verdicts.cause, settled=verdicts.settled
    )
    retested = retested[
        base.prepared.topology.partition.bus_of_node[prepared.topology.partition.keys]
    ]
    # What the base left unexplained elsewhere is no business of a local change.
    focus = (
        prepared.topology.near(rows_of(retested), 1)
        if len(outcome.unsearched) and retested.any()
        else None
    )
    same_rows = outcome if prepared.meters is base.prepared.meters else None
    return replace(
        start,
        history=history,
        is_review=False,
        retested=retested,
        focus=focus,
        is_resumed=True,
        base=same_rows,
        inherited=start.history,
    )


def _last_known(
    model: GridModel, prepared: PreparedFrame, estimate: Estimate, previous: TrackingState | None
) -> Floats | None:
    if model.settings.pseudo != "last":
        return None
    buses, base = estimate.buses, model.network.base_mva
    now = np.stack([buses.vm_pu, buses.p_mw / base, buses.q_mvar / base], axis=1)
    now[prepared.observability.pseudo] = np.nan
    now = now[prepared.topology.partition.bus_of_node]
    return (
        now
        if previous is None or previous.last_known is None
        else np.where(np.isnan(now), previous.last_known, now)
    )


def _last_good(model: GridModel, points: PointState, previous: TrackingState | None) -> Floats:
    if not len(chosen := model.split_points):
        return np.zeros(0)
    is_good = is_believed(model.points, points, chosen)
    return np.where(is_good, points.measured[chosen], previous.last_good if previous else np.nan)


def _unproven(
    solved: SolvedFrame, estimate: Estimate, previous: TrackingState | None
) -> tuple[Notice, ...]:
    """An error that was there from the start may hide for a while, as when a line opens.

    Its meter must not earn a history then, which would vouch for it when the error shows again.
    """
    is_same = previous and previous.prepared.meters is solved.prepared.meters
    notices = (*(previous.unproven if previous and is_same else ()), *estimate.warnings)
    trusted = solved.start.history.trusted
    latest = {n.blamed + n.questioned: n for n in notices if estimate.time < n.held_until}
    return tuple(n for rows, n in latest.items() if rows and np.isnan(trusted[list(rows)]).all())


def skip(previous: TrackingState, estimate: Estimate, habits: Habits | None) -> TrackingState:
    """After a frame that gave nothing to go on from. Its warnings keep their start times."""
    said = tuple(Notice(n.code, n.message, n.buses, n.since) for n in estimate.warnings)
    return replace(previous, warnings=said, habits=habits, was_cut=True, refuted=())


def track(
    model: GridModel,
    solved: SolvedFrame,
    statuses: OpenStatuses,
    habits: Habits | None,
    trusted: Mask,
    estimate: Estimate,
    previous: TrackingState | None,
    parameters: ParameterEstimates,
) -> TrackingState:
    """`trusted` marks the rows whose estimate is not in doubt."""
    prepared, start, outcome = solved.prepared, solved.start, solved.outcome
    fit, anchor = outcome.fit, estimate.points.estimated
    if previous and prepared.ageing:
        is_kept = prepared.ageing.is_old | (estimate.points.verdict == Verdict.SETTLING)
        anchor = np.where(is_kept, previous.anchor, anchor)
    unproven = _unproven(solved, estimate, previous)
    if unproven:
        trusted = trusted.copy()
        trusted[[row for notice in unproven for row in notice.blamed + notice.questioned]] = False
    if len(back := rows_of(~np.isnan(start.history.settled) & ~fit.excluded)):
        # A known error that would not show now has not been shown to be gone.
        shown = 1 - prepared.problem.weight[back] * fit.factored.variance[back]
        size = start.history.settled[back] / prepared.problem.sigma[back]
        trusted = trusted.copy()
        trusted[back[shown * size**2 < FITS_BADLY**2]] = False
    history = remember(
        start.history,
        prepared.readings.value,
        fit.residual,
        fit.excluded,
        outcome.cause,
        trusted,
        outcome.clear,
    )
    return TrackingState(
        prepared, fit.state, fit.quantities, fit.factored, history, outcome.shown_scale,
        estimate.points, estimate.warnings, _last_known(model, prepared, estimate, previous),
        statuses.watched, statuses.alternatives, parameters, anchor, habits,
        statuses.is_cut or len(outcome.unsearched) > 0, unproven,
        _last_good(model, estimate.points, previous), statuses.refuted, estimate.violations,
    )  # fmt: skip
