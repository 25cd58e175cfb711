"""Settle what time it is in the field, from RTUs whose clocks may be wrong.

A report stamped near the present goes straight on. Any other is a stray, and waits for what
follows it. If the other RTUs go on as before, its clock is wrong, and it is restamped. If most of
them agree with it, or they stay silent, time itself has jumped: a gap, or a feed that restarted.
"""

import math
from collections.abc import Callable
from statistics import median_low
from typing import Protocol

from gridtrim.schemas.settings import FrameSettings
from gridtrim.service.intake.decoder import Report

# A stamp on a frame's time belongs to that frame, though a float holds it only to a microsecond.
ROUNDING_S = 2e-6
# At most this many strays wait, and four more for each RTU.
MAX_STRAYS = 1000
# A wrong clock's error is learnt again when it has drifted this far: phase explains one scan.
DRIFT_SCANS = 1.5


class Sink(Protocol):
    def put(self, report: Report, skew: float | None) -> None:
        """Take a report, with the error of its clock if it was restamped."""

    def rewind(self) -> None:
        """Field time is about to go back."""


def frame_number(time: float, scan: float) -> int:
    return math.ceil((time - ROUNDING_S) / scan)


def agreeing(times: dict[int, float], tolerance: float) -> list[list[int]]:
    """The RTUs in groups, split wherever no time lies for a stretch of the tolerance."""
    groups: list[list[int]] = []
    last = -math.inf
    for rtu in sorted(times, key=times.__getitem__):
        if times[rtu] - last > tolerance:
            groups.append([])
        groups[-1].append(rtu)
        last = times[rtu]
    return groups


class Clocks:
    def __init__(
        self, rtus: int, settings: FrameSettings, sink: Sink, calendar: Callable[[], float]
    ) -> None:
        self._rtus, self._sink, self._calendar = rtus, sink, calendar
        self._scan, self._tolerance = settings.scan_s, settings.max_skew
        self._max_age = settings.max_age
        self.present = -math.inf  # the field time that most RTUs show
        self.lead = 0.0  # of that time over the caller's clock
        self._began = self._latest = -math.inf  # the first and the last stamp that was trusted
        self._round: dict[int, float] = {}  # each RTU's first stamp in this scan
        self._leads: dict[int, float] = {}  # each RTU's latest lead in this scan
        self._last: dict[int, float] = {}  # the last stamp of each RTU ever heard
        self._skew: dict[int, float] = {}  # of the clocks that are known to be wrong
        self._lagging: set[int] = set()  # RTUs that have had the benefit of the doubt
        self._strays: list[Report] = []
        self._votes: dict[int, float] = {}  # each RTU's first stamp among the strays
        self._strays_at, self._recount = 0.0, 0

    @property
    def is_settled(self) -> bool:
        return not self._strays

    def resume(self, present: float, heard: dict[int, float]) -> None:
        """As if these RTUs had just been heard, by a clock that is not the caller's."""
        self._move(present, -math.inf)
        self._last = dict(heard)

    def admit(self, report: Report, now: float) -> None:
        rtu, time = report.rtu, report.time
        if abs(time - self.present) <= self._tolerance:
            self._trust(report)
        elif (restamp := self._known_restamp(report)) is not None:
            self._restamp(report, time := restamp, self._skew[rtu])
        else:
            self._hold(report, now)
            return
        self._leads[rtu] = time - now
        if abs(time - self._round.setdefault(rtu, time)) >= self._scan - ROUNDING_S:
            self._end_round(rtu, time, now)

    def admit_all(self, rtus: list[int], times: list[float], now: float) -> bool:
        """Note these stamps, if `admit` would just pass each on. That is left to the caller."""
        these, farthest = set(rtus), max(self.present - min(times), max(times) - self.present)
        if self._strays or farthest > self._tolerance or len(these) < len(rtus):
            return False
        if not all(
            known.isdisjoint(these)
            for known in (self._round.keys(), self._skew.keys(), self._lagging)
        ):
            return False
        stamps = dict(zip(rtus, times, strict=True))
        self._latest = times[-1]
        self._last |= stamps
        self._round |= stamps
        self._leads |= {rtu: time - now for rtu, time in stamps.items()}
        return True

    def poll(self, now: float) -> None:
        if self._strays and now - self._strays_at >= self._patience():
            self._jump(self._winners(), now)

    def last_call(self) -> None:
        """A frame's wait has run out. Strays from just the RTUs that it lacks belong to it."""
        if self._strays and all(map(self._owes_report, self._votes)):
            self._release(self._take_strays(), None)

    def drain(self, now: float) -> None:
        """Nothing more will come."""
        if self._strays and self.present == -math.inf:
            self._jump(self._winners(), now)
        self._release(self._take_strays(), None)

    def _trust(self, report: Report) -> None:
        if self._strays:
            self._release(self._take_strays(), report)
        self._latest = self._last[report.rtu] = report.time
        if self._skew or self._lagging:
            self._skew.pop(report.rtu, None)
            self._lagging.discard(report.rtu)
        self._sink.put(report, None)

    def _restamp(self, report: Report, time: float, skew: float | None = None) -> None:
        time = self._last[report.rtu] = frame_number(time, self._scan) * self._scan
        self._skew[report.rtu] = report.time - time if skew is None else skew
        self._sink.put(report._replace(time=time), self._skew[report.rtu])

    def _known_restamp(self, report: Report) -> float | None:
        """The frame of a report from a wrong clock, where that need not wait for the others."""
        rtu = report.rtu
        if rtu not in self._skew or rtu in self._votes:
            return None
        time = self._corrected(report, self._skew[rtu])
        stopped = report.time == self._last[rtu] + self._skew[rtu]
        if stopped and self._owes_report(rtu):
            self._skew[rtu] = report.time - frame_number(self._latest, self._scan) * self._scan
            return self._latest
        return None if stopped or abs(time - self.present) > DRIFT_SCANS * self._scan else time

    def _corrected(self, report: Report, skew: float) -> float:
        return round((report.time - skew) / self._scan) * self._scan

    def _owes_report(self, rtu: int) -> bool:
        """Whether the others have reached a frame in which this RTU has not reported."""
        start = (frame_number(self._latest, self._scan) - 1) * self._scan
        return self._last.get(rtu, -math.inf) <= start + ROUNDING_S

    def _end_round(self, rtu: int, time: float, now: float) -> None:
        self.present = median_low(self._round.values()) + self._scan
        self.lead = median_low(self._leads.values())
        self._round, self._leads = {rtu: time}, {rtu: time - now}
        if 2 * len(self._skew) > len(self._last):
            # The clock that was trusted first has been outvoted by RTUs that came later.
            group = max(agreeing(self._skew, self._tolerance), key=len)
            if 2 * len(group) > len(self._last):
                self._move(self.present + median_low(self._skew[rtu] for rtu in group), now)
                self._skew.clear()

    def _patience(self) -> float:
        """How long strays wait for a report that contradicts them."""
        return 1.5 * self._scan if self.present == -math.inf else self._max_age

    def _hold(self, report: Report, now: float) -> None:
        if not self._strays:
            self._strays_at, self._recount = now, 0
        self._strays.append(report)
        self._last.setdefault(report.rtu, -math.inf)
        ahead = report.time - self._skew.get(report.rtu, 0.0) > self.present
        span = report.time - self._votes.setdefault(report.rtu, report.time)
        electorate = self._rtus if self.present == -math.inf else len(self._last)
        if ahead and span >= self._patience():
            self._jump(self._winners(), now)
        elif len(self._strays) > MAX_STRAYS + 4 * self._rtus:
            self.drain(now)
        elif 2 * len(self._votes) > electorate and len(self._votes) >= self._recount:
            if 2 * len(winners := self._winners()) > electorate:
                self._jump(winners, now)
            else:  # counting again at every stray would take quadratic time
                self._recount = len(self._votes) + len(self._votes) // 16 + 1

    def _winners(self) -> list[int]:
        """The largest group of strays that agree. The calendar breaks a tie at the start."""
        near = self._calendar() if self.present == -math.inf else self.present
        groups = agreeing(self._votes, self._tolerance)
        return max(groups, key=lambda group: (len(group), -abs(self._votes[group[0]] - near)))

    def _jump(self, winners: list[int], now: float) -> None:
        """Follow these strays. A minority of clocks that are known to be wrong stays wrong."""
        before, group, votes = self.present, set(winners), self._votes
        wrong = group <= self._skew.keys() and 2 * len(group) <= len(self._last)
        skew = {rtu: self._skew[rtu] if wrong else 0.0 for rtu in group}
        self._move(median_low(votes[rtu] - skew[rtu] for rtu in group), now)
        low, high, begun = votes[winners[0]], votes[winners[-1]], False
        for report in self._take_strays():
            member = report.rtu in group and low <= report.time <= high
            begun |= member
            on_the_way = not begun and -math.inf < before < report.time < min(low, self.present)
            if member and wrong:
                self._release(self._take_strays(), None)
                self._restamp(report, self._corrected(report, skew[report.rtu]), skew[report.rtu])
            elif member or (on_the_way and report.rtu not in self._skew):
                self._trust(report)
            else:
                self.admit(report, now)

    def _move(self, time: float, now: float) -> None:
        back = time < self.present - self._tolerance
        if back:
            self._sink.rewind()
            self._last = dict.fromkeys(self._last, -math.inf)
        if back or self.present == -math.inf:
            self._began = time - self._tolerance
        self.present, self._latest, self.lead = time, time, time - now
        self._round, self._leads = {}, {}

    def _take_strays(self) -> list[Report]:
        strays, self._strays, self._votes = self._strays, [], {}
        return strays

    def _release(self, strays: list[Report], following: Report | None) -> None:
        """Pass on strays that the others have not followed."""
        lagging: set[int] = set()
        for report in strays:
            rtu = report.rtu
            caught_up = following is None or following.rtu == rtu
            lived = self._began <= report.time < self.present and rtu not in self._skew
            if lived and (caught_up or rtu not in self._lagging):
                # A time that has been lived through: more likely a delayed report than a clock.
                lagging.update(() if caught_up else (rtu,))
                self._sink.put(report, None)
            elif self._owes_report(rtu):
                self._restamp(report, self._latest)
            elif following:
                self._restamp(report, following.time)
            else:
                self._restamp(report, max(self._latest + self._scan, self._last[rtu]))
        self._lagging |= lagging
