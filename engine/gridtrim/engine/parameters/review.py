"""When the parameters are examined, and what becomes of the findings."""

from dataclasses import replace

import numpy as np

from gridtrim.engine.arrays import Floats, Ints, Mask
from gridtrim.engine.lts.prices import MARGIN
from gridtrim.engine.metering.frame import Frame
from gridtrim.engine.outcome import Attempt
from gridtrim.engine.parameters.evidence import Evidence
from gridtrim.engine.parameters.memory import Finding, Memory, is_applied, remembered
from gridtrim.engine.parameters.place import Place, Verdict
from gridtrim.engine.parameters.readings import MOVED, with_readings
from gridtrim.engine.parameters.table import end_buses
from gridtrim.engine.parameters.window import are_judged, mean_frame
from gridtrim.engine.scene import Model
from gridtrim.engine.tracking import REVIEW, Past

LEAST_FRAMES = REVIEW // 2  # in a window
QUIET = 3.0  # normalised residuals below this call for no look
SUSPECT = 14.0  # of `Evidence.suspicion`: half of what a parameter must save, as that is rough
LASTING = 4  # frames after which outliers beside an unmetered tap are no passing error
MOST_LASTING = 40  # more that began together are no local trouble, and pair up by chance
SIGNIFICANT = 3.0  # standard deviations from the given value, or a correction is withdrawn
# Beyond a meter's price. Taps move and impedances do not; what was wrong once may be again; and
# a reading that has just changed is likelier wrong than the meters that contradict it.
IMPEDANCE_EXTRA, CORRECTED_EXTRA, MOVED_EXTRA = MARGIN + 1, -MARGIN / 2, -MARGIN - 1
# A place takes some tens of solves, so a large grid examines few at a time.
PLACES_BY_ROWS, FEWEST_PLACES, MOST_PLACES = 100_000, 2, 12


def _budget(evidence: Evidence) -> int:
    return min(max(PLACES_BY_ROWS // len(evidence.lost), FEWEST_PLACES), MOST_PLACES)


def _corrections(model: Model, memory: Memory) -> dict[int, Finding]:
    return {f.parameter: f for f in memory.findings if is_applied(f, model.settings.parameters)}


def extra_prices(model: Model, memory: Memory) -> Floats:
    extra = np.full(len(memory.used), IMPEDANCE_EXTRA)
    extra[: 2 * model.parameters.branches] = 0.0
    extra[list(_corrections(model, memory))] = CORRECTED_EXTRA
    return extra


def _finding(verdict: Verdict, time: float, is_confirmed: bool) -> Finding:
    parameter, evidence, sigma = verdict.parameter, verdict.evidence, float(verdict.sigma)
    blamed = tuple(evidence.problem.layout.meters.key[verdict.blamed].tolist())
    value = float(evidence.values[parameter])
    return Finding(parameter, value, sigma, sigma**-2, time, is_confirmed, verdict.rivals, blamed)


def _with_findings(model: Model, memory: Memory, findings: dict[int, Finding]) -> Memory:
    """Less those that have come back to the given value."""
    table = model.parameters

    def stands(finding: Finding) -> bool:
        at, given = finding.parameter, memory.given[finding.parameter]
        is_other_step = abs(table.position(at, finding.value) - given) > table.step[at] / 2
        return bool(is_other_step and abs(finding.value - given) > SIGNIFICANT * finding.sigma)

    standing = tuple(findings[at] for at in sorted(findings) if stands(findings[at]))
    return remembered(table, memory.given, standing, model.settings.parameters)


def _seeds(evidence: Evidence, memory: Memory, turn: int) -> tuple[list[int], Floats | None]:
    """The findings, by turns if they are many, and then the new suspects."""
    fit, budget, known = evidence.fit, _budget(evidence), [f.parameter for f in memory.findings]
    if not known and abs(fit.normalised).max() < QUIET * evidence.noise:
        return [], None
    suspicion = evidence.suspicion(turn)
    new = np.flatnonzero(suspicion > SUSPECT)
    new = new[np.argsort(-suspicion[new], kind="stable")]
    waiting = [f.parameter for f in memory.findings if not f.is_confirmed][:budget]
    turns = np.roll(np.array(known, np.int64), -turn * budget)[:budget].tolist()
    return list(dict.fromkeys([*waiting, *turns, *new[:budget].tolist()])), suspicion


def _after_window(model: Model, past: Past) -> Memory:
    """Judge the window's mean, midway between the frames that review the outliers.

    A finding is confirmed by the next window, so that passing errors of meters make none.
    """
    memory, window = past.parameters, past.parameters.window
    if past.frames % REVIEW != REVIEW // 2 or window is None or window.frames < LEAST_FRAMES:
        return memory
    evidence, extra = mean_frame(model, past, window), extra_prices(model, memory)
    if not evidence.fit.converged:
        return replace(memory, window=None)
    seeds, suspicion = _seeds(evidence, memory, past.frames // REVIEW)
    corrections, done = _corrections(model, memory), set[int]()
    findings = {f.parameter: f for f in memory.findings if f.is_confirmed}
    for seed in seeds:
        if seed in done:
            continue
        place = Place(evidence, seed, extra)
        verdict = place.verdict(suspicion)
        if seed not in corrections:
            findings.pop(seed, None)
        elif verdict is None or (verdict.parameter == seed and verdict.rivals):
            verdict = place.refinement()
        if verdict is None or verdict.parameter in done:
            continue
        new = _finding(verdict, past.scene.frame.time, verdict.parameter in corrections)
        if old := next((f for f in memory.findings if new.agrees_with(f)), None):
            new = new.after(old)
            findings.pop(old.parameter, None)
        findings[new.parameter], evidence = new, verdict.evidence
        done |= set(new.suspects)
    return _with_findings(model, memory, findings)


def before_frame(model: Model, frame: Frame, past: Past | None) -> Memory:
    """The parameters that a frame starts with."""
    file = model.parameters.file
    return with_readings(model, frame, _after_window(model, past) if past else Memory(file, file))


def _troubled(model: Model, attempt: Attempt, memory: Memory, moved: Mask) -> Ints:
    """The taps and corrections that this frame casts doubt on, the worst first."""
    table, problem, fit = model.parameters, attempt.scene.problem, attempt.outcome.fit
    age, n = attempt.start.history.age, len(fit.state)
    new, lasting = fit.excluded & (age == 0), fit.excluded & (age == LASTING - 1)
    watched = np.r_[table.read, np.array(list(_corrections(model, memory)), np.int64)]

    def beside(parameters: Ints, rows: Mask, least: int) -> Ints:
        at = np.bincount(problem.layout.meters.bus[rows], minlength=n)
        count = at[end_buses(problem.topology, parameters)].sum(axis=1)
        return parameters[np.argsort(-count, kind="stable")[: np.count_nonzero(count >= least)]]

    found = [watched[:0]]
    if moved.any():
        poor = abs(fit.normalised) > QUIET * attempt.outcome.scale
        found.append(beside(table.read[moved], poor, 1))
    if len(watched) and new.any():
        found.append(beside(watched, new, 2))
    if 0 < np.count_nonzero(lasting) <= MOST_LASTING:
        found.append(beside(np.flatnonzero(table.is_free[: 2 * table.branches]), lasting, 2))
    return np.concatenate(found)


def at_once(model: Model, attempt: Attempt, memory: Memory, before: Memory | None) -> Memory:
    """Judge by this frame alone what can change from one frame to the next: taps."""
    table, fit = model.parameters, attempt.outcome.fit
    is_read = len(table.read) > 0 and (before is None or memory.given is not before.given)
    if not (is_read or np.count_nonzero(fit.excluded)) or not are_judged(model):
        return memory
    was = before.given[table.read] if before else np.inf
    moved = abs(memory.given[table.read] - was) > MOVED
    # Readings from before a switching are no evidence.
    if attempt.start.is_settling or not len(seeds := _troubled(model, attempt, memory, moved)):
        return memory
    problem, extra = attempt.scene.problem, extra_prices(model, memory)
    evidence = Evidence(model, memory.used, problem, fit, attempt.outcome.scale, ~problem.tested)
    extra[table.read[moved]] = MOVED_EXTRA
    findings, found = {f.parameter: f for f in memory.findings}, set[int]()
    for seed in list(dict.fromkeys(seeds.tolist()))[: _budget(evidence)]:
        verdict = None if seed in found else Place(evidence, seed, extra).verdict()
        if verdict is not None and verdict.parameter not in seeds:
            # A larger error nearby, which is for the windows to report, may hide the tap's.
            verdict = Place(verdict.evidence, seed, extra).verdict()
        if verdict is not None and verdict.parameter in seeds:
            findings[verdict.parameter] = _finding(verdict, attempt.scene.frame.time, True)
            evidence = verdict.evidence
            found |= {verdict.parameter, *verdict.rivals}
    return _with_findings(model, memory, findings) if found else memory
