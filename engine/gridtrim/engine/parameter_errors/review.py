"""Judge the parameters on each window's mean, and confirm the findings of the last."""

from dataclasses import replace

import numpy as np

from gridtrim.engine.measurements.frame import Frame
from gridtrim.engine.parameter_errors.evidence import ParameterEvidence
from gridtrim.engine.parameter_errors.findings import finding_of, with_findings
from gridtrim.engine.parameter_errors.hypotheses import ParameterTest, extra_penalties
from gridtrim.engine.parameter_errors.screen import screened
from gridtrim.engine.parameter_errors.tap_readings import with_readings
from gridtrim.engine.parameter_errors.window import mean_frame
from gridtrim.engine.problem.model import GridModel
from gridtrim.engine.problem.parameter_estimates import ParameterEstimates
from gridtrim.engine.problem.penalties import flat_evidence
from gridtrim.engine.problem.tracking import REVIEW_S, TrackingState
from gridtrim.engine.runtime.arrays import Floats
from gridtrim.engine.runtime.budget import FrameBudget, Work
from gridtrim.engine.runtime.pool import Pool

QUIET = 3.0  # normalised residuals below this call for no look
# Of `ParameterEvidence.suspicion`: half of what a parameter must save, as that is rough.
SUSPECT = 14.0
# A place takes some tens of solves, so a large grid examines few at a time.
TESTS_BY_ROWS, FEWEST_TESTS, MOST_TESTS = 100_000, 2, 12


def _budget(evidence: ParameterEvidence) -> int:
    return min(max(TESTS_BY_ROWS // len(evidence.lost), FEWEST_TESTS), MOST_TESTS)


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


def _promising(
    evidence: ParameterEvidence,
    seeds: list[int],
    extra: Floats,
    estimates: ParameterEstimates,
    pool: Pool,
) -> list[int]:
    """Those that have a finding, and those that pay for themselves in a pocket."""
    if not seeds:
        return seeds
    problem, known = evidence.problem, [finding.parameter for finding in estimates.findings]
    is_single = problem.tested & ~evidence.lost & ~problem.layout.is_certain
    is_single &= ~problem.layout.is_zero | evidence.fit.excluded
    penalties = flat_evidence(np.full(len(is_single), evidence.penalty))
    found = screened(evidence, np.array(seeds), penalties, is_single, pool)
    pays = (found.saving > evidence.penalty + extra[seeds]) | found.is_large
    return [seed for seed, is_worth in zip(seeds, pays, strict=True) if is_worth or seed in known]


def _after_window(
    model: GridModel, previous: TrackingState, time: float, budget: FrameBudget
) -> ParameterEstimates:
    """A finding is confirmed by the next window, so that passing errors of meters make none."""
    estimates, window = previous.parameters, previous.parameters.window
    if window is None or time < window.until:
        return estimates
    if previous.was_cut:
        return replace(estimates, window=None)
    budget.set_size(len(window.total), previous.spread)
    evidence, extra = mean_frame(model, previous, window), extra_penalties(model, estimates)
    if not evidence.fit.converged:
        return replace(estimates, window=None)
    seeds, suspicion = _seeds(evidence, estimates, int(abs(time) // REVIEW_S))
    corrections, done = estimates.corrections(model.settings.parameters), set[int]()
    findings = {f.parameter: f for f in estimates.findings if f.is_confirmed}
    for seed in _promising(evidence, seeds, extra, estimates, budget.pool):
        if seed in done or not budget.affords(Work.PARAMETER):
            continue
        budget.spend(Work.PARAMETER)
        test = ParameterTest(evidence, seed, extra)
        verdict = test.verdict(suspicion)
        if seed not in corrections:
            findings.pop(seed, None)
        elif verdict is None or (verdict.parameter == seed and verdict.alternatives):
            verdict = test.refinement()
        if verdict is None or verdict.parameter in done:
            continue
        new = finding_of(verdict, previous.prepared.frame.time, verdict.parameter in corrections)
        if old := next((f for f in estimates.findings if new.agrees_with(f)), None):
            new = new.after(old)
            findings.pop(old.parameter, None)
        findings[new.parameter], evidence = new, verdict.evidence
        done |= set(new.suspects)
    return replace(with_findings(model, estimates, findings), window=None)


def parameters_for_frame(
    model: GridModel, frame: Frame, previous: TrackingState | None, budget: FrameBudget
) -> ParameterEstimates:
    """The parameters that a frame starts with."""
    file = model.parameters.file
    estimates = (
        _after_window(model, previous, frame.time, budget)
        if previous
        else ParameterEstimates(file, file)
    )
    return with_readings(model, frame, estimates)
