"""Taps, phase shifters and shunts move without telling. New outliers beside one may be its doing.

Each is a hypothesis beside "bad meter", on the same penalties and in the frame in which it shows.
One that is clearly better is a finding. One that is about as good leaves a doubt.
"""

from dataclasses import replace

import numpy as np

from gridtrim.engine.baddata.pockets.groups import RELEASED
from gridtrim.engine.methods.solver import FrameSolver
from gridtrim.engine.parameter_errors.evidence import ParameterEvidence
from gridtrim.engine.parameter_errors.findings import finding_of, with_findings
from gridtrim.engine.parameter_errors.hypotheses import ParameterTest, extra_penalties
from gridtrim.engine.parameter_errors.screen import Screening, screened
from gridtrim.engine.parameter_errors.suspects import BEND, suspect_parameters
from gridtrim.engine.parameter_errors.tap_readings import MOVED, shunt_volts, tap_readings
from gridtrim.engine.problem.history import gather_evidence
from gridtrim.engine.problem.model import GridModel
from gridtrim.engine.problem.outcome import SolvedFrame
from gridtrim.engine.problem.parameter_estimates import ParameterDoubt, ParameterEstimates
from gridtrim.engine.problem.parameters import Parameter
from gridtrim.engine.problem.penalties import (
    CORRECTED_EXTRA,
    MARGIN,
    MOBILITY_EXTRAS,
    MOVED_EXTRA,
    TIE_MARGIN,
    base_penalties,
    outlier_penalties,
)
from gridtrim.engine.problem.thresholds import ALLOWED, FITS_BADLY, LARGE_JUMP, MATERIAL
from gridtrim.engine.problem.tracking import TrackingState
from gridtrim.engine.runtime.arrays import Floats, Ints, Mask, rows_of
from gridtrim.engine.runtime.budget import FrameBudget, Work

FEWEST_SEEDS = 12  # that are screened, however little is left of the frame's budget
MOST_FITS = 4  # parameters that one frame tests in the AC model
# Among this share of outliers some agree with a move by chance: it is a doubt, until a window ends.
MANY_BAD = 0.04
FEW_BAD, FEW_LEFT = 30, 10  # never many: with those that one move can make, and without them


def _lost(solved: SolvedFrame) -> Mask:
    """Rows that are no evidence: untested, of a failed RTU, or older than a change."""
    prepared, outcome = solved.prepared, solved.outcome
    lost = ~prepared.problem.tested | (outcome.cause > 0)
    if prepared.settling is not None:
        lost |= prepared.settling.stale & outcome.fit.excluded
    if ageing := prepared.problem.ageing:
        lost |= ageing.is_old & ~ageing.was_wrong & outcome.fit.excluded
    return lost


def _new_outliers(solved: SolvedFrame, previous: TrackingState | None) -> Ints:
    problem, history = solved.prepared.problem, solved.start.history
    rows = rows_of(solved.outcome.fit.excluded)
    if previous and previous.was_cut:
        return rows
    jumped = abs(problem.value[rows] - history.value[rows]) > LARGE_JUMP * problem.sigma[rows]
    return rows[rows_of((history.age[rows] == 0) | jumped)]


class _MoveTest:
    """One frame's test of the parameters beside its new outliers."""

    def __init__(
        self, model: GridModel, solved: SolvedFrame, estimates: ParameterEstimates, moved: Ints
    ) -> None:
        """`moved` are the taps whose reading has just changed."""
        self.model, self.solved, self.estimates, self.moved = model, solved, estimates, moved
        self.table, self.problem, self.fit = (
            model.parameters,
            solved.prepared.problem,
            solved.outcome.fit,
        )
        self.lost, self.scale = _lost(solved), solved.outcome.scale
        self.evidence = ParameterEvidence(
            model, estimates.used, self.problem, self.fit, self.scale, self.lost
        )
        self.corrected = np.array(list(estimates.corrections(model.settings.parameters)), np.int64)

    def seeds(self, new: Ints) -> Ints:
        parameters, new = np.union1d(self.table.movable, self.corrected), new[~self.lost[new]]
        seeds = suspect_parameters(self.table, self.solved, parameters, new)
        table, meters, topology = self.table, self.problem.meters, self.problem.topology
        if not len(self.moved):
            return seeds
        poor = np.bincount(meters.bus, abs(self.fit.normalised) > FITS_BADLY * self.scale) > 0
        return np.union1d(
            seeds, self.moved[poor[table.end_buses(topology, self.moved)].any(axis=1)]
        )

    def _screened(self, seeds: Ints, budget: FrameBudget) -> tuple[Screening, Floats]:
        """Also gives each row's penalty."""
        problem, fit, outcome = self.problem, self.fit, self.solved.outcome
        noise, out, is_zero = (
            problem.sigma * self.scale,
            rows_of(fit.excluded),
            problem.layout.is_zero,
        )
        penalties = base_penalties(len(noise), len(out))
        evidence = gather_evidence(problem, self.solved.start.history, noise, *penalties)[0]
        evidence.penalty[is_zero], evidence.jump[is_zero] = penalties[0], np.nan
        evidence.reading[is_zero] = np.nan
        is_single = ~self.lost & (~is_zero | (outcome.cause == RELEASED))
        of_rows = evidence.penalty.copy()
        of_rows[out] = outlier_penalties(evidence, out, fit.residual / noise, fit.factored.variance)
        return screened(self.evidence, seeds, evidence, is_single, budget.pool), of_rows

    def _extras(self, new: Ints, base: float) -> Floats:
        """Beyond a meter's penalty. A move that explains a jump costs what a meter's jump does."""
        table, topology, bus = self.table, self.problem.topology, self.problem.meters.bus
        extra = extra_penalties(self.model, self.estimates)
        volts = shunt_volts(self.model, self.solved.prepared, self.fit.state)
        is_read = table.read[tap_readings(self.model, self.solved.prepared.frame, volts).usable]
        untold = np.setdiff1d(table.movable, is_read)
        extra[untold] = np.array(MOBILITY_EXTRAS)[table.mobility[untold]]
        extra[self.corrected] = CORRECTED_EXTRA
        had_past = new[~np.isnan(self.solved.start.history.trusted[new])]
        is_sudden = topology.near(bus[had_past], 1)[table.end_buses(topology, untold)].any(axis=1)
        extra[untold[is_sudden]] += base_penalties(len(bus), 0)[1] - base
        extra[self.moved] = MOVED_EXTRA
        return extra

    def _advantages(self, seeds: Ints, found: Screening, penalties: Floats) -> Floats:
        """Over bad meters alone, for the nearest value that each parameter can have."""
        table, value = self.table, self.estimates.used[seeds] + found.change
        position = table.position(seeds, value)
        bend = BEND * (position - self.estimates.used[seeds])
        apart = (value - position) / (np.hypot(found.sigma, bend) + 1e-30)
        # That a shunt is switched off is as likely whether the file lists its steps or not.
        is_off = (table.kind[seeds] == Parameter.SUSCEPTANCE) & (abs(value) < ALLOWED * found.sigma)
        is_off &= ~np.isin(seeds, self.corrected)
        listed = is_off * np.array(MOBILITY_EXTRAS)[table.mobility[seeds]]
        return np.asarray(found.saving - penalties - apart**2 + listed)

    def _doubt(self, seed: int, change: float, cleared: Ints, advantage: float) -> ParameterDoubt:
        problem, fit = self.problem, self.fit
        _, row, slope = self.evidence.columns(np.array([seed]))
        column = np.bincount(row, slope * change, len(problem.sigma)).astype(float)
        step, moved = fit.factored.solve(column * ~fit.excluded)
        rows = (abs(column - moved) > MATERIAL * problem.sigma) & ~problem.layout.is_zero
        sigma = self.model.voltage_sigma * self.scale
        buses = np.r_[
            problem.meters.bus[np.r_[cleared, rows_of(rows)]],
            rows_of(abs(step[:, 1]) > MATERIAL * sigma),
        ]
        return ParameterDoubt(
            seed,
            float(self.table.position(seed, self.estimates.used[seed] + change)),
            tuple(problem.meters.key[cleared].tolist()),
            tuple(np.unique(problem.topology.partition.keys[buses]).tolist()),
            bool(advantage > -TIE_MARGIN),
        )

    def run(
        self, new: Ints, seeds: Ints, budget: FrameBudget
    ) -> tuple[ParameterEstimates, list[ParameterDoubt]]:
        if len(seeds) > (most := max(budget.affords(Work.POCKET) // 4, FEWEST_SEEDS)):
            near = np.bincount(self.problem.meters.bus[new], minlength=len(self.fit.state))
            near = near[self.table.end_buses(self.problem.topology, seeds)].sum(axis=1)
            seeds = seeds[np.argsort(-near, kind="stable")[:most]]
        budget.spend(Work.POCKET, len(seeds))
        found, of_rows = self._screened(seeds, budget)
        if not (found.saving > 0).any():
            return self.estimates, []
        model, estimates, evidence = self.model, self.estimates, self.evidence
        extra = self._extras(new, evidence.penalty)
        advantage = self._advantages(seeds, found, evidence.penalty + extra[seeds])
        is_large = found.is_large | (found.cleared[:, 1] >= 0) & (
            found.saving > evidence.penalty + extra[seeds]
        )
        is_provable = self.fit.excluded.sum() <= max(MANY_BAD * len(of_rows), FEW_BAD)
        tested = rows_of(((advantage > MARGIN / 2) | is_large) & is_provable)
        findings, done = {f.parameter: f for f in estimates.findings}, set[int]()
        tested = tested[np.argsort(-advantage[tested], kind="stable")][
            : min(MOST_FITS, budget.affords(Work.PARAMETER))
        ]
        budget.spend(Work.PARAMETER, len(tested))
        for seed in seeds[tested].tolist():
            verdict = (
                None if seed in done else ParameterTest(evidence, seed, extra, of_rows).verdict()
            )
            if verdict is not None and verdict.parameter not in seeds:
                # A larger error nearby, which is for the windows to report, may hide the tap's.
                verdict = ParameterTest(verdict.evidence, seed, extra, of_rows).verdict()
            if verdict is not None and verdict.parameter in seeds:
                findings[verdict.parameter] = finding_of(
                    verdict, self.solved.prepared.frame.time, True
                )
                evidence = verdict.evidence
                done |= set(findings[verdict.parameter].suspects)
        if done and evidence.fit.excluded.sum() > max(MANY_BAD * len(of_rows), FEW_LEFT):
            evidence, done = self.evidence, set()
        doubts = []
        # Where the meters are still to be explained, the buses are in doubt already.
        for k in rows_of((advantage > -MARGIN) & self.solved.outcome.is_explained):
            cleared = found.cleared[k][found.cleared[k] >= 0]
            if len(cleared) and seeds[k] not in done and evidence.fit.excluded[cleared].all():
                doubts.append(self._doubt(int(seeds[k]), found.change[k], cleared, advantage[k]))
        return with_findings(model, estimates, findings) if done else estimates, doubts


def estimate_moves(
    solver: FrameSolver, solved: SolvedFrame, estimates: ParameterEstimates
) -> ParameterEstimates:
    """A doubt stands for as long as a meter that it would clear is left out."""
    model, previous = solver.model, solver.previous
    table, before = model.parameters, previous.parameters if previous else estimates
    moved, new, doubts = table.read[:0], _new_outliers(solved, previous), before.doubts
    if estimates.given is not before.given:
        moved = table.read[abs(estimates.given - before.given)[table.read] > MOVED]
    if doubts:
        left_out = solved.outcome.fit.excluded.copy()
        left_out[new] = False
        keys = set(solved.prepared.meters.key[left_out].tolist())
        doubts = tuple(doubt for doubt in doubts if not keys.isdisjoint(doubt.blamed))
    if len(new) or len(moved):
        test = _MoveTest(model, solved, estimates, moved)
        if len(seeds := test.seeds(new)):
            estimates, more = test.run(new, seeds, solver.budget)
            doubts = tuple({doubt.parameter: doubt for doubt in (*doubts, *more)}.values())
    return estimates if doubts == estimates.doubts else replace(estimates, doubts=doubts)
