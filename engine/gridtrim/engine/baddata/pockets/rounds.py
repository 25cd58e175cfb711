"""Rounds of pocket searches, until no pocket has a better explanation to offer."""

import numpy as np

from gridtrim.engine.baddata.context import FitContext
from gridtrim.engine.baddata.pockets.batches import (
    PocketResults,
    Suspects,
    search_pockets,
    take_changes,
)
from gridtrim.engine.baddata.pockets.explanations import (
    AFFECTED,
    ALTERNATIVE,
    BLIND,
    CAUSED,
    FREE,
    NO_CAUSE,
    REJECTED,
)
from gridtrim.engine.baddata.pockets.groups import Symptoms, with_groups
from gridtrim.engine.baddata.pockets.neighbourhood import linearised_grid, row_statistics
from gridtrim.engine.baddata.pockets.suspects import is_quiet, single_suspects
from gridtrim.engine.problem.estimate import Cause
from gridtrim.engine.problem.history import certain, unsettled
from gridtrim.engine.problem.least_squares import Fit
from gridtrim.engine.problem.outcome import Doubt, Outcome
from gridtrim.engine.problem.thresholds import CHANGED, MOST_FLIPS, POCKET_ROUNDS, UNRESOLVED
from gridtrim.engine.runtime.arrays import Ints, Mask, pointers, rows_of, spans
from gridtrim.engine.runtime.budget import Work


def _is_explained(doubt: Doubt, cause: Ints) -> bool:
    has_other = len(doubt.alternatives) or max(doubt.alternative_group, doubt.blind_group) >= 0
    return not has_other and len(doubt.chosen) == 1 and cause[doubt.chosen[0]] > 0


class PocketSearch:
    """The fit so far, the rows that still need a search, and the doubts that stand."""

    def __init__(self, context: FitContext, fit: Fit) -> None:
        self.context, self.fit, self.layout = context, fit, context.problem.layout
        context.update_penalties(fit.excluded)
        held = fit.excluded & context.excluded
        self.cause = context.history.cause * held
        changed = context.start.has_changed(self.layout.meters.bus)
        self.wanted = unsettled(context.history, held, fit.residual, fit.normalised, changed)
        self.wanted |= context.start.is_review
        self.clear = ~self.wanted & ~np.isnan(context.history.settled)
        self.flipped = np.zeros(len(self.cause), bool)  # by the last round
        self.is_cut = False  # the last round left suspects for the next
        self.flips = np.zeros(len(self.cause), np.int64)
        self.doubts: list[Doubt] = []
        self.unfinished = np.zeros(len(self.cause), bool)
        if (retested := context.start.retested) is not None:
            if base := context.start.base:
                self._go_on_from(base)
            self._want(retested[self.layout.meters.bus])

    def _go_on_from(self, base: Outcome) -> None:
        """What was found in this frame on another model stands, where the fit is the same."""
        self.wanted, self.clear = np.zeros_like(self.wanted), base.clear.copy()
        self.doubts, self.unfinished[base.unfinished] = base.doubts, True
        fit, self.fit = self.fit, base.fit
        self._refit(fit)
        self.wanted[base.unsearched], self.flips[:] = True, 0

    def _want(self, rows: Mask) -> None:
        self.wanted |= rows
        self.clear &= ~self.wanted
        self.unfinished &= ~self.wanted
        self.doubts = [doubt for doubt in self.doubts if not self.wanted[doubt.seed]]

    def run(self) -> Outcome:
        context = self.context
        for _ in range(POCKET_ROUNDS):
            if not context.budget.affords(Work.ROUND):
                self.is_cut = True
                break
            changed = self._round()
            context.budget.charge("pockets")
            if changed is not None:
                self._refit(context.refit(changed, self.fit))
            elif not self.fit.converged and self.fit.iterations == 1:
                self._refit(context.continued(self.fit.excluded, self.fit))
            elif not self.is_cut:
                break
        else:
            self.unfinished |= self.flipped
            rows = rows_of(self.flipped)
            out = self.fit.excluded[rows]
            self.doubts += [Doubt(int(row), rows, rows[out], rows[~out]) for row in rows[:1]]
        fit = (
            self.fit if self.fit.converged else context.converged(self.fit.excluded, self.fit.state)
        )
        high = rows_of(fit.normalised**2 > UNRESOLVED * context.scale**2 * context.evidence.penalty)
        unresolved = high[~(fit.excluded[high] | self.layout.is_zero[high])]
        cause = self._shared_causes() if np.count_nonzero(self.cause) else self.cause
        # That a meter of a failed RTU may happen to be right is no reason for doubt.
        doubts = [d for d in self.doubts if not _is_explained(d, cause)]
        is_left = self.is_cut or context.start.focus is not None
        unsearched = self._unsearched() if is_left else unresolved[:0]
        open_rows = unresolved, rows_of(self.unfinished), unsearched
        return Outcome(
            fit, cause, self.clear, doubts, *open_rows, context.found_by, shown_scale=context.scale
        )

    def _unsearched(self) -> Ints:
        """The rows that fit badly, and the new outliers that their own jump does not prove."""
        context, fit = self.context, self.fit
        error, normalised = fit.residual / context.noise, fit.normalised / context.scale
        is_proven = certain(fit.excluded, context.evidence.jump, error, normalised)
        is_proven |= (self.cause != 0) | (~np.isnan(context.history.settled) & context.excluded)
        return rows_of(self.wanted & (context.suspects(fit) | (fit.excluded & ~is_proven)))

    def _affordable(self, singles: Ints, is_certain: Mask) -> Ints:
        """If not all, those with the fewest others around: a hopeless area starves no other."""
        most, topology = (
            self.context.budget.affords(Work.POCKET) // 2 + 1,
            self.context.problem.topology,
        )
        is_free = is_certain[singles]  # they get no pocket of their own
        self.is_cut = len(singles) - int(np.count_nonzero(is_free)) > most
        if not self.is_cut:
            return singles
        bus, ends = self.layout.meters.bus[singles], topology.incidence.bus
        own = np.bincount(bus, minlength=len(topology.island))
        around = own + np.bincount(ends, own[ends[np.arange(len(ends)) ^ 1]], len(own))
        order = np.argsort(around[bus] * ~is_free, kind="stable")
        return np.sort(singles[order[: most + np.count_nonzero(is_free)]])

    def _shared_causes(self) -> Ints:
        """Every power meter that is left out of a failed RTU has that RTU's cause."""
        meters, caused = self.layout.meters, np.flatnonzero(self.cause)
        of_group = np.zeros(len(meters.groups.start), np.int64)
        of_group[meters.groups.of_row[caused]] = self.cause[caused]
        return np.where(
            self.fit.excluded & meters.is_power, of_group[meters.groups.of_row], self.cause
        )

    def _refit(self, fit: Fit) -> None:
        """Take the new fit, and search again wherever it differs from the last."""
        meters, topology = self.layout.meters, self.context.problem.topology
        changed = abs(fit.normalised - self.fit.normalised) > CHANGED * self.context.scale
        self.flipped = fit.excluded != self.fit.excluded
        self.flips += self.flipped
        near = topology.near(meters.bus[self.flipped], 1)[meters.bus]
        self._want(changed | near)
        self.fit = fit
        self.context.update_penalties(fit.excluded)

    def _round(self) -> Mask | None:
        """Search the wanted places. Gives the rows to exclude, if any pocket has a change."""
        context, fit, layout = self.context, self.fit, self.layout
        wanted = context.in_focus(self.wanted)
        if is_quiet(context.evidence, fit.normalised, context.scale, fit.excluded, wanted):
            self.is_cut = False
            return None
        context.budget.spend(Work.ROUND)
        problem, meters = context.problem, layout.meters
        grid = linearised_grid(problem, fit)
        is_single = problem.tested & ~layout.is_zero & (self.cause == 0)
        stats = row_statistics(
            problem, fit, context.scale, is_single, context.evidence.jump, context.history.age
        )
        singles = single_suspects(grid, stats, context.evidence, wanted)
        singles = self._affordable(singles, stats.certain)
        change = (problem.value - context.history.trusted) / context.noise
        symptoms = Symptoms(problem.tested, ~meters.is_power, change, context.stuck, self.cause)
        groups = meters.groups
        if "causes" in context.without:
            groups = groups._replace(start=groups.start[:1])
        suspects, free_cause = with_groups(
            grid,
            stats,
            context.evidence,
            symptoms,
            groups,
            singles,
            context.penalty,
            context.clean_penalty,
        )
        self.wanted[singles], self.clear[singles] = False, True
        if not len(free_cause):
            return None
        found = search_pockets(grid, stats, context.evidence, suspects, context.budget)
        self._stop_cycles(found)
        self._note(suspects, found)
        return self._change(suspects, free_cause, found) if found.gain.any() else None

    def _stop_cycles(self, found: PocketResults) -> None:
        """A change that would undo a verdict yet again is a doubt, unless it mends a misfit."""
        differs = (found.flags & REJECTED > 0) != self.fit.excluded[found.rows]
        pocket = np.repeat(np.arange(len(found.size)), found.size)
        again = differs & (self.flips[found.rows] >= MOST_FLIPS)
        if not (again := again & (found.gain[pocket] < self.context.penalty)).any():
            return
        found.gain[pocket[again]] = 0.0
        found.is_clear[pocket[again]] = False
        own = np.isin(pocket, pocket[again])
        flags = REJECTED * self.fit.excluded[found.rows] + (ALTERNATIVE | AFFECTED) * differs
        found.flags[own] = flags[own]

    def _note(self, suspects: Suspects, found: PocketResults) -> None:
        """Record the doubts of the pockets that change nothing. The others are searched again."""
        start, seeds = pointers(found.size), suspects.rows[suspects.start[:-1]]
        changing = found.gain > 0
        self.wanted[suspects.rows[spans(suspects.start, np.flatnonzero(changing))]] = True
        self.clear[found.rows[spans(start, np.flatnonzero(~found.is_clear))]] = False
        decisive = suspects.group < 0  # a group has a small budget, which noise alone uses up
        self.unfinished[seeds[~found.complete & ~changing & decisive]] = True
        doubting = (
            np.searchsorted(start, np.flatnonzero(found.flags & (AFFECTED | BLIND)), "right") - 1
        )
        for k in np.unique(doubting[~changing[doubting]]):
            rows, flags = (column[start[k] : start[k + 1]] for column in (found.rows, found.flags))
            group, alternative = int(suspects.group[k]), flags & (ALTERNATIVE | REJECTED)
            self.clear[rows] = False
            doubt = Doubt(
                seed=int(seeds[k]),
                affected=rows[flags & (AFFECTED | BLIND) > 0],
                chosen=rows[alternative == ALTERNATIVE | REJECTED],
                alternatives=rows[alternative == ALTERNATIVE],
                alternative_group=group
                if found.alternative_cause[k] not in (NO_CAUSE, found.cause[k])
                else -1,
                blind_group=group if (flags & BLIND).any() else -1,
                lead=float(found.lead[k]),
            )
            self.doubts.append(doubt)

    def _change(self, suspects: Suspects, free_cause: Ints, found: PocketResults) -> Mask:
        taken = np.flatnonzero(take_changes(found, self.fit.excluded))
        entries, pocket = spans(pointers(found.size), taken), np.repeat(taken, found.size[taken])
        rows, flags, excluded = found.rows[entries], found.flags[entries], self.fit.excluded.copy()
        excluded[rows] = flags & REJECTED > 0
        scaled = np.where(found.is_reversed, Cause.RTU_REVERSED, Cause.RTU_SCALED)
        cause = np.where(found.cause == FREE, free_cause, scaled)
        self.cause = self.cause.copy()
        self.cause[suspects.rows[spans(suspects.start, taken)]] = 0
        self.cause[rows[flags & CAUSED > 0]] = cause[pocket[flags & CAUSED > 0]]
        return excluded
