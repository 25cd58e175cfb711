"""Put a frame's outcome together as its estimate."""

from dataclasses import replace
from functools import partial

import numpy as np

from gridtrim.engine.arrays import Mask
from gridtrim.engine.diagnosis.conditions import warn_of_conditions
from gridtrim.engine.diagnosis.conventions import warn_of_mislabels
from gridtrim.engine.diagnosis.doubts import unconverged_buses, warn_of_doubts
from gridtrim.engine.diagnosis.equipment import equipment_state
from gridtrim.engine.diagnosis.notices import Notices, listed
from gridtrim.engine.diagnosis.parameters import model_errors
from gridtrim.engine.diagnosis.state import branch_state, bus_state, known_quantities
from gridtrim.engine.diagnosis.statuses import status_errors
from gridtrim.engine.diagnosis.support import warn_of_weak_support
from gridtrim.engine.diagnosis.verdicts import judge_rows, point_state
from gridtrim.engine.effort import Effort
from gridtrim.engine.estimate import BusQuality, Estimate, Solve, Verdict
from gridtrim.engine.outcome import Attempt, Outcome
from gridtrim.engine.parameters.memory import Memory
from gridtrim.engine.planning.audit import shared_audit
from gridtrim.engine.planning.subsystems import subsystem_table
from gridtrim.engine.scene import Model, Scene
from gridtrim.engine.switching.review import Review
from gridtrim.engine.tracking import Past

WORST_NAMED = 5


def has_failed(scene: Scene, outcome: Outcome) -> bool:
    """Nothing is observable, or the fit of most of it does not converge."""
    if outcome.fit.converged and scene.sight.is_whole:
        return False
    estimated = int(np.count_nonzero(scene.sight.view.island >= 0))
    return 2 * len(unconverged_buses(scene, outcome)) >= estimated


def _as_failed(
    model: Model, scene: Scene, outcome: Outcome, estimate: Estimate, notices: Notices
) -> Estimate:
    problem, meters = scene.problem, scene.problem.layout.meters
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
    notices.warnings = [n for n in notices.warnings if n.code not in ("breakdown", "ambiguous")]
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
        branches=replace(estimate.branches, p_mw=flows, q_mvar=flows),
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


def report(
    model: Model,
    attempt: Attempt,
    review: Review,
    memory: Memory,
    past: Past | None,
    effort: Effort,
) -> tuple[Estimate, Mask]:
    """Also gives the rows whose estimate is not in doubt."""
    scene, start, outcome = attempt.scene, attempt.start, attempt.outcome
    network, problem, fit = model.network, scene.problem, outcome.fit
    known = known_quantities(scene, fit.quantities)
    rows = judge_rows(model, scene, outcome, known, start.history)
    points = point_state(model, scene, rows, known, past.points if past else None)
    notices = Notices(
        problem.topology.partition.labels,
        scene.frame.time,
        past.warnings if past else (),
        model.settings.external_areas,
    )
    errors = status_errors(model, scene, review, notices)
    wrong = model_errors(model, scene, memory, points, past.points if past else None, notices)
    warn_of_doubts(model, scene, outcome, points, notices)
    warn_of_weak_support(model, scene, outcome, start.history.trusted, notices)
    warn_of_conditions(model, scene, outcome, rows, known, notices)
    warn_of_mislabels(model, scene, outcome, points, past, notices)
    buses = bus_state(network, scene, fit.state, known, notices.doubted)
    estimate = Estimate(
        time=scene.frame.time,
        status=notices.status(),
        buses=buses,
        branches=branch_state(network, scene, known),
        points=points,
        topology_errors=errors,
        warnings=tuple(notices.warnings),
        solve=Solve(
            effort.iterations, problem.objective(fit), len(problem.topology.subsystems),
            effort.searched, effort.pockets, outcome.scale,
        ),
        timing_ms=effort.timing(),
        equipment=partial(equipment_state, model, scene, buses, points),
        subsystems=partial(subsystem_table, problem, fit.excluded),
        audit=partial(shared_audit, model, scene),
        model_errors=wrong,
    )  # fmt: skip
    if has_failed(scene, outcome):
        estimate = _as_failed(model, scene, outcome, estimate, notices)
        equipment = partial(equipment_state, model, scene, estimate.buses, estimate.points)
        estimate = replace(estimate, equipment=equipment)
    if estimate.status == "ok":
        return estimate, problem.tested
    return estimate, problem.tested & ~notices.doubted[problem.layout.meters.bus]
