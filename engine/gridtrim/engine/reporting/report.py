"""Put a frame's outcome together as its estimate."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from gridtrim.engine.adequacy.audit import SharedAudit
from gridtrim.engine.baddata.subsystems.survey import subsystem_table
from gridtrim.engine.methods.solver import FrameSolver
from gridtrim.engine.problem.estimate import (
    NO_VIOLATIONS,
    BusQuality,
    Estimate,
    Notice,
    Solve,
    Verdict,
)
from gridtrim.engine.problem.model import GridModel
from gridtrim.engine.problem.outcome import Outcome, SolvedFrame
from gridtrim.engine.problem.parameter_estimates import ParameterEstimates
from gridtrim.engine.problem.prepared import PreparedFrame
from gridtrim.engine.problem.tracking import TrackingState
from gridtrim.engine.reporting.conditions import warn_of_conditions
from gridtrim.engine.reporting.conventions import warn_of_mislabels
from gridtrim.engine.reporting.deviations import StandardDeviations
from gridtrim.engine.reporting.doubts import (
    unconverged_buses,
    warn_of_doubts,
    warn_of_unfinished,
    warn_of_unsearched,
)
from gridtrim.engine.reporting.equipment import equipment_state
from gridtrim.engine.reporting.notices import Notices
from gridtrim.engine.reporting.outdated import warn_of_frozen, warn_of_old_readings
from gridtrim.engine.reporting.parameters import model_errors
from gridtrim.engine.reporting.rejection import explain_rejection
from gridtrim.engine.reporting.state import branch_state, bus_state, known_quantities
from gridtrim.engine.reporting.statuses import status_errors, warn_of_idle_leaves, warn_of_ties
from gridtrim.engine.reporting.support import imprecise_buses, warn_of_weak_support
from gridtrim.engine.reporting.verdicts import judge_rows, keep_questionable, point_state
from gridtrim.engine.reporting.violations import LimitCheck
from gridtrim.engine.runtime.arrays import Mask, rows_of
from gridtrim.engine.runtime.wording import listed
from gridtrim.engine.status_errors.search import StatusReview
from gridtrim.schemas.audit import Audit

WORST_NAMED = 5
OF_THE_ESTIMATE = "breakdown", "ambiguous", "search_budget", "imprecise"  # void if there is none


def has_failed(prepared: PreparedFrame, outcome: Outcome) -> bool:
    """Nothing is observable, or the fit of most of it does not converge."""
    if outcome.fit.converged and prepared.observed.is_whole:
        return False
    estimated = int(np.count_nonzero(prepared.observability.island >= 0))
    return 2 * len(unconverged_buses(prepared, outcome)) >= estimated


def _as_failed(
    model: GridModel,
    prepared: PreparedFrame,
    outcome: Outcome,
    estimate: Estimate,
    notices: Notices,
) -> Estimate:
    problem, meters = prepared.problem, prepared.meters
    mismatch = (
        np.nan_to_num(abs(outcome.fit.residual) / problem.sigma)
        * problem.tested
        * ~problem.layout.is_zero
    )
    worst = np.argsort(-mismatch)[: min(WORST_NAMED, np.count_nonzero(mismatch))]
    message = "There is no estimate: the readings observe no part of the grid."
    if len(worst):
        names = listed(model.points.name[k] for k in meters.points_of(worst))
        message = (
            f"There is no estimate: the fit does not converge. The mismatch is worst at {names}."
        )
    notices.warnings = [n for n in notices.warnings if n.code not in OF_THE_ESTIMATE]
    notices.add("failed", message, meters.bus[worst])
    buses, nothing = estimate.buses, np.full(len(estimate.buses.island), np.nan)
    quality = np.maximum(buses.quality, BusQuality.UNOBSERVABLE)
    flows, points = np.full_like(estimate.branches.p_mw, np.nan), estimate.points
    judged = (points.verdict < Verdict.MISSING) & model.points.analog
    unknown = np.full(len(judged), np.nan)
    return replace(
        estimate,
        status="failed",
        buses=replace(
            buses,
            vm_pu=nothing,
            va_deg=nothing,
            p_mw=nothing,
            q_mvar=nothing,
            island=0 * quality,
            quality=quality,
        ),
        branches=replace(estimate.branches, p_mw=flows, q_mvar=flows, loading=flows[:, 0]),
        rejection=lambda _: None,
        points=replace(
            points,
            estimated=unknown,
            score=unknown,
            since=unknown,
            cause=0 * points.cause,
            verdict=np.where(judged, Verdict.UNUSED, points.verdict),
        ),
        warnings=tuple(notices.warnings),
    )


def _standing_doubts(solved: SolvedFrame, previous: TrackingState | None) -> list[Notice]:
    """Those that leave out the same meters, unless a new search has left these beyond doubt.

    With no history, only another topology can do that: else it is noise that tips the search.
    """
    start, outcome, time = solved.start, solved.outcome, solved.prepared.frame.time
    if previous is None or start.changed is None or not (earlier := previous.warnings):
        return []
    is_switched = solved.prepared.topology.closed is not previous.prepared.topology.closed
    has_evidence = ~np.isnan(start.history.trusted) | is_switched

    def stands(notice: Notice) -> bool:
        rows = list(notice.blamed)
        is_open = notice in start.held or not (outcome.clear[rows] & has_evidence[rows]).all()
        return bool(is_open and outcome.fit.excluded[rows].all())

    return [notice for notice in earlier if time < notice.held_until and stands(notice)]


def _estimate(
    solver: FrameSolver, solved: SolvedFrame, review: StatusReview, estimates: ParameterEstimates,
    audit: Callable[[], Audit],
) -> tuple[Estimate, Mask]:  # fmt: skip
    model, previous, budget = solver.model, solver.previous, solver.budget
    prepared, start, outcome = solved.prepared, solved.start, solved.outcome
    network, problem, fit = model.network, prepared.problem, outcome.fit
    known = known_quantities(prepared, fit.quantities)
    earlier, before = (previous.warnings, previous.points) if previous else ((), None)
    rows = judge_rows(model, prepared, outcome, known, start.history, before)

    notices = Notices(
        problem.topology.partition.labels,
        prepared.frame.time,
        earlier,
        model.settings.external_areas,
    )
    if held := _standing_doubts(solved, previous):
        keep_questionable(rows, held)
    points = point_state(model, prepared, outcome, rows, known, before)
    warn_of_ties(model, prepared, review, notices)
    wrong = model_errors(model, prepared, fit.state, estimates, points, before, notices)
    warn_of_unsearched(prepared, outcome, previous, review.untried, notices)
    warn_of_doubts(model, prepared, outcome, rows.verdict, points, notices)
    warn_of_weak_support(model, prepared, outcome, start.history.trusted, notices)
    notices.repeat(held)
    errors = status_errors(model, prepared, review, notices)
    warn_of_idle_leaves(model, solved, review, notices)
    warn_of_frozen(model, prepared, solver.blind_spots, notices)
    warn_of_old_readings(model, solved, rows, solver.blind_spots, notices)
    sent = solver.blind_spots.habits.values if solver.blind_spots else prepared.values
    warn_of_conditions(model, prepared, outcome, rows, known, sent, notices)
    warn_of_unfinished(prepared, outcome, notices)
    warn_of_mislabels(solver, solved, points, notices)
    imprecise = imprecise_buses(model, prepared, outcome, notices)
    buses = bus_state(network, prepared, fit.state, known, notices.doubted)
    buses.quality[imprecise] = np.maximum(buses.quality[imprecise], BusQuality.DOUBTED)
    equipment = partial(equipment_state, model, prepared, previous.last_good if previous else None)
    estimate = Estimate(
        time=prepared.frame.time,
        status=notices.status(),
        buses=buses,
        branches=branch_state(network, prepared, known),
        points=points,
        topology_errors=errors,
        warnings=tuple(notices.warnings),
        solve=Solve(
            budget.iterations, problem.objective(fit), len(problem.topology.subsystems),
            budget.searched, budget.pockets, outcome.shown_scale, problem.spread * outcome.scale,
        ),
        timing_ms=budget.timing(),
        equipment=partial(equipment, buses, points),
        subsystems=partial(subsystem_table, problem, fit.excluded),
        audit=audit,
        rejection=partial(
            explain_rejection, problem, fit.state, fit.residual,
            fit.excluded | (rows.verdict == Verdict.OUTLIER), points,
        ),
        model_errors=wrong,
    )  # fmt: skip
    if has_failed(prepared, outcome):
        estimate = _as_failed(model, prepared, outcome, estimate, notices)
        estimate = replace(estimate, equipment=partial(equipment, estimate.buses, estimate.points))
    trusted, bus = problem.tested, problem.meters.bus
    if notices.warnings:
        trusted = trusted & ~notices.doubted[bus] & (rows.verdict != Verdict.QUESTIONABLE)
        trusted[[row for notice in notices.warnings for row in notice.blamed]] = False
    if problem.ageing and len(aged := rows_of(problem.ageing.variance > 0)):
        trusted = trusted & ~problem.topology.near(bus[aged], 1)[bus]
    if problem.ageing or prepared.settling:
        trusted = trusted & (rows.verdict != Verdict.SETTLING)
    return estimate, trusted


class Reporter:
    """Makes each frame's estimate, and keeps the audit and layout that frames can share."""

    def __init__(self, model: GridModel) -> None:
        self._model, self._deviations = model, StandardDeviations()
        self._audit: SharedAudit | None = None
        self._limits = LimitCheck(model.network)

    def report(
        self, solver: FrameSolver, solved: SolvedFrame, review: StatusReview,
        estimates: ParameterEstimates,
    ) -> tuple[Estimate, Mask]:  # fmt: skip
        """Also gives the rows whose estimate is not in doubt."""
        model, finish = self._model, solver.method.finish
        solver.budget.charge("topology")
        # Tracking goes on from the solution as it was, so a finish changes no later verdict.
        solved = finish(solved, solver.budget) if finish else solved
        if self._audit is None or self._audit.prepared.observed is not solved.prepared.observed:
            self._audit = SharedAudit(model, solved.prepared)
        estimate, trusted = _estimate(solver, solved, review, estimates, self._audit)
        before = solver.previous.violations if solver.previous else NO_VIOLATIONS
        violations = self._limits.violations(estimate, solved.prepared.topology, before)
        if len(violations.kind):
            estimate = replace(estimate, violations=violations)
        if model.settings.deviations:
            estimate = self._deviations.added(estimate, solved, model.network.base_mva)
        return estimate, trusted
