"""When the parameters are examined, and what becomes of the findings."""

from dataclasses import replace

import numpy as np

from gridtrim.engine.measurements.frame import Frame
from gridtrim.engine.parameter_errors.evidence import ParameterEvidence
from gridtrim.engine.parameter_errors.hypotheses import ParameterTest, ParameterVerdict
from gridtrim.engine.parameter_errors.tap_readings import MOVED, with_readings
from gridtrim.engine.parameter_errors.window import mean_frame
from gridtrim.engine.problem.model import GridModel
from gridtrim.engine.problem.outcome import SolvedFrame
from gridtrim.engine.problem.parameter_estimates import (
    ParameterEstimates,
    ParameterFinding,
    is_applied,
    with_corrections,
)
from gridtrim.engine.problem.parameters import end_buses
from gridtrim.engine.problem.penalties import CORRECTED_EXTRA, IMPEDANCE_EXTRA, MOVED_EXTRA
from gridtrim.engine.problem.tracking import REVIEW_FRAMES, TrackingState
from gridtrim.engine.runtime.arrays import Floats, Ints, Mask

LEAST_FRAMES = REVIEW_FRAMES // 2  # in a window
QUIET = 3.0  # normalised residuals below this call for no look
SUSPECT = (
    14.0  # of `ParameterEvidence.suspicion`: half of what a parameter must save, as that is rough
)
LASTING = 4  # frames after which outliers beside an unmetered tap are no passing error
MOST_LASTING = 40  # more that began together are no local trouble, and pair up by chance
SIGNIFICANT = 3.0  # standard deviations from the given value, or a correction is withdrawn

# A place takes some tens of solves, so a large grid examines few at a time.
TESTS_BY_ROWS, FEWEST_TESTS, MOST_TESTS = 100_000, 2, 12


def _budget(evidence: ParameterEvidence) -> int:
    return min(max(TESTS_BY_ROWS // len(evidence.lost), FEWEST_TESTS), MOST_TESTS)


def _corrections(model: GridModel, estimates: ParameterEstimates) -> dict[int, ParameterFinding]:
    return {f.parameter: f for f in estimates.findings if is_applied(f, model.settings.parameters)}


def extra_penalties(model: GridModel, estimates: ParameterEstimates) -> Floats:
    extra = np.full(len(estimates.used), IMPEDANCE_EXTRA)
    extra[: 2 * model.parameters.branches] = 0.0
    extra[list(_corrections(model, estimates))] = CORRECTED_EXTRA
    return extra


def _finding(verdict: ParameterVerdict, time: float, is_confirmed: bool) -> ParameterFinding:
    parameter, evidence, sigma = verdict.parameter, verdict.evidence, float(verdict.sigma)
    blamed = tuple(evidence.problem.meters.key[verdict.blamed].tolist())
    value = float(evidence.values[parameter])
    return ParameterFinding(
        parameter, value, sigma, sigma**-2, time, is_confirmed, verdict.alternatives, blamed
    )


def _with_findings(
    model: GridModel, estimates: ParameterEstimates, findings: dict[int, ParameterFinding]
) -> ParameterEstimates:
    """Less those that have come back to the given value."""
    table = model.parameters

    def stands(finding: ParameterFinding) -> bool:
        at, given = finding.parameter, estimates.given[finding.parameter]
        is_other_step = abs(table.position(at, finding.value) - given) > table.step[at] / 2
        return bool(is_other_step and abs(finding.value - given) > SIGNIFICANT * finding.sigma)

    standing = tuple(findings[at] for at in sorted(findings) if stands(findings[at]))
    return with_corrections(table, estimates.given, standing, model.settings.parameters)


def _seeds(
    evidence: ParameterEvidence, estimates: ParameterEstimates, turn: int
) -> tuple[list[int], Floats | None]:
    """The parameters to test: known findings, in turn if they are many, and then new suspects."""
    fit, budget, known = evidence.fit, _budget(evidence), [f.parameter for f in estimates.findings]
    if not known and abs(fit.normalised).max() < QUIET * evidence.noise:
        return [], None
    suspicion = evidence.suspicion(turn)
    new = np.flatnonzero(suspicion > SUSPECT)
    new = new[np.argsort(-suspicion[new], kind="stable")]
    waiting = [f.parameter for f in estimates.findings if not f.is_confirmed][:budget]
    turns = np.roll(np.array(known, np.int64), -turn * budget)[:budget].tolist()
    return list(dict.fromkeys([*waiting, *turns, *new[:budget].tolist()])), suspicion


def _after_window(model: GridModel, previous: TrackingState) -> ParameterEstimates:
    """Judge the window's mean, midway between the frames that review the outliers.

    A finding is confirmed by the next window, so that passing errors of meters make none.
    """
    estimates, window = previous.parameters, previous.parameters.window
    if (
        previous.frames % REVIEW_FRAMES != REVIEW_FRAMES // 2
        or window is None
        or window.frames < LEAST_FRAMES
    ):
        return estimates
    evidence, extra = mean_frame(model, previous, window), extra_penalties(model, estimates)
    if not evidence.fit.converged:
        return replace(estimates, window=None)
    seeds, suspicion = _seeds(evidence, estimates, previous.frames // REVIEW_FRAMES)
    corrections, done = _corrections(model, estimates), set[int]()
    findings = {f.parameter: f for f in estimates.findings if f.is_confirmed}
    for seed in seeds:
        if seed in done:
            continue
        test = ParameterTest(evidence, seed, extra)
        verdict = test.verdict(suspicion)
        if seed not in corrections:
            findings.pop(seed, None)
        elif verdict is None or (verdict.parameter == seed and verdict.alternatives):
            verdict = test.refinement()
        if verdict is None or verdict.parameter in done:
            continue
        new = _finding(verdict, previous.prepared.frame.time, verdict.parameter in corrections)
        if old := next((f for f in estimates.findings if new.agrees_with(f)), None):
            new = new.after(old)
            findings.pop(old.parameter, None)
        findings[new.parameter], evidence = new, verdict.evidence
        done |= set(new.suspects)
    return _with_findings(model, estimates, findings)


def parameters_for_frame(
    model: GridModel, frame: Frame, previous: TrackingState | None
) -> ParameterEstimates:
    """The parameters that a frame starts with."""
    file = model.parameters.file
    return with_readings(
        model, frame, _after_window(model, previous) if previous else ParameterEstimates(file, file)
    )


def _suspect_taps(
    model: GridModel, solved: SolvedFrame, estimates: ParameterEstimates, moved: Mask
) -> Ints:
    """The taps and corrections that this frame casts doubt on, the worst first."""
    table, problem, fit = model.parameters, solved.prepared.problem, solved.outcome.fit
    age, n = solved.start.history.age, len(fit.state)
    new, lasting = fit.excluded & (age == 0), fit.excluded & (age == LASTING - 1)
    watched = np.r_[table.read, np.array(list(_corrections(model, estimates)), np.int64)]

    def beside(parameters: Ints, rows: Mask, least: int) -> Ints:
        at = np.bincount(problem.meters.bus[rows], minlength=n)
        count = at[end_buses(problem.topology, parameters)].sum(axis=1)
        return parameters[np.argsort(-count, kind="stable")[: np.count_nonzero(count >= least)]]

    found = [watched[:0]]
    if moved.any():
        poor = abs(fit.normalised) > QUIET * solved.outcome.scale
        found.append(beside(table.read[moved], poor, 1))
    if len(watched) and new.any():
        found.append(beside(watched, new, 2))
    if 0 < np.count_nonzero(lasting) <= MOST_LASTING:
        found.append(beside(np.flatnonzero(table.is_free[: 2 * table.branches]), lasting, 2))
    return np.concatenate(found)


def estimate_taps(
    model: GridModel,
    solved: SolvedFrame,
    estimates: ParameterEstimates,
    previous: TrackingState | None,
) -> ParameterEstimates:
    """Test the taps on this frame alone, since they can move from one frame to the next."""
    table, fit = model.parameters, solved.outcome.fit
    before = previous.parameters if previous else None
    is_read = len(table.read) > 0 and (before is None or estimates.given is not before.given)
    if not (is_read or np.count_nonzero(fit.excluded)):
        return estimates
    was = before.given[table.read] if before else np.inf
    moved = abs(estimates.given[table.read] - was) > MOVED
    # Readings from before a switching are no evidence.
    if solved.start.is_settling or not len(seeds := _suspect_taps(model, solved, estimates, moved)):
        return estimates
    problem, extra = solved.prepared.problem, extra_penalties(model, estimates)
    evidence = ParameterEvidence(
        model, estimates.used, problem, fit, solved.outcome.scale, ~problem.tested
    )
    extra[table.read[moved]] = MOVED_EXTRA
    findings, found = {f.parameter: f for f in estimates.findings}, set[int]()
    for seed in list(dict.fromkeys(seeds.tolist()))[: _budget(evidence)]:
        verdict = None if seed in found else ParameterTest(evidence, seed, extra).verdict()
        if verdict is not None and verdict.parameter not in seeds:
            # A larger error nearby, which is for the windows to report, may hide the tap's.
            verdict = ParameterTest(verdict.evidence, seed, extra).verdict()
        if verdict is not None and verdict.parameter in seeds:
            findings[verdict.parameter] = _finding(verdict, solved.prepared.frame.time, True)
            evidence = verdict.evidence
            found |= {verdict.parameter, *verdict.alternatives}
    return _with_findings(model, estimates, findings) if found else estimates
