"""Judge the parameters on each window's mean, and confirm the findings of the last.

That is done between frames, on a thread of its own. It depends on the tracking state alone, and
the next frame always starts from its result, so a replay is exact.
"""

from concurrent.futures import Future, ThreadPoolExecutor, wait
from dataclasses import replace

import numpy as np

from gridtrim.engine.measurements.frame import NO_ENTRIES, Frame
from gridtrim.engine.parameter_errors.evidence import ParameterEvidence
from gridtrim.engine.parameter_errors.findings import finding_of, with_findings
from gridtrim.engine.parameter_errors.hypotheses import ParameterTest, extra_penalties
from gridtrim.engine.parameter_errors.screen import screened
from gridtrim.engine.parameter_errors.tap_readings import (
    has_same_readings,
    metered_volts,
    shunt_volts,
    with_entered_taps,
    with_readings,
)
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
GAP_WORK = 1e6  # what fits between two frames of a 2 s scan. One test is always made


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


def _is_due(previous: TrackingState) -> bool:
    window = previous.parameters.window
    return window is not None and previous.prepared.frame.time >= window.until


def _after_window(model: GridModel, previous: TrackingState) -> ParameterEstimates:
    """A finding is confirmed by the next window, so that passing errors of meters make none."""
    estimates, window = previous.parameters, previous.parameters.window
    if window is None or previous.was_cut:
        return replace(estimates, window=None)
    time, budget = previous.prepared.frame.time, FrameBudget(Pool(1), GAP_WORK)
    budget.set_size(len(window.total), previous.spread)
    evidence, extra = mean_frame(model, previous, window), extra_penalties(model, estimates)
    if not evidence.fit.converged:
        return replace(estimates, window=None)
    seeds, suspicion = _seeds(evidence, estimates, int(abs(time) // REVIEW_S))
    corrections, done = estimates.corrections(model.settings.parameters), set[int]()
    findings = {f.parameter: f for f in estimates.findings if f.is_confirmed}
    for seed in _promising(evidence, seeds, extra, estimates, budget.pool):
        if seed in done or budget.left <= 0:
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
        new = finding_of(verdict, time, verdict.parameter in corrections)
        if old := next((f for f in estimates.findings if new.agrees_with(f)), None):
            new = new.after(old)
            findings.pop(old.parameter, None)
        findings[new.parameter], evidence = new, verdict.evidence
        done |= set(new.suspects)
    return replace(with_findings(model, estimates, findings), window=None)


class ParameterReview:
    """The thread that judges each full window, and its latest job."""

    def __init__(self, model: GridModel) -> None:
        self._model, self._thread = model, ThreadPoolExecutor(1, "gridtrim-parameters")
        self._job: tuple[TrackingState, Future[ParameterEstimates]] | None = None

    def start(self, previous: TrackingState | None) -> None:
        """Call it whenever the tracking state has changed."""
        self._job = None
        if previous and _is_due(previous):
            self._job = previous, self._thread.submit(_after_window, self._model, previous)

    def wait(self) -> None:
        if self._job:
            wait([self._job[1]])

    def for_frame(self, frame: Frame, previous: TrackingState | None) -> ParameterEstimates:
        """The parameters that a frame starts with."""
        model, file = self._model, self._model.parameters.file
        estimates = previous.parameters if previous else ParameterEstimates(file, file)
        review = self._job[1] if self._job and self._job[0] is previous else None
        estimates = review.result() if review else estimates
        before = previous.prepared.frame if previous else None
        entered = before.entries if before else NO_ENTRIES
        estimates = with_entered_taps(model, frame.entries, entered, estimates)
        if before and not review and has_same_readings(model, frame, before):
            return estimates
        if not len(model.parameters.readers):
            return estimates
        if previous is None:
            return with_readings(model, frame, estimates, metered_volts(model, frame))
        volts = shunt_volts(model, previous.prepared, previous.state)
        return with_readings(model, frame, estimates, volts)

    def close(self) -> None:
        self._thread.shutdown(cancel_futures=True)
