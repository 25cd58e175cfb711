"""Decide the field time, from RTUs whose clocks may be wrong.

A report stamped near the present is passed on at once. Any other is unconfirmed, and waits for the
reports that follow. If the other RTUs go on as before, its clock is wrong, and it is restamped. If
most of them agree with it, or stay silent, the field time has jumped: there was a gap, or the feed
restarted.
"""

import math
from collections.abc import Callable
from statistics import median_low
from typing import Protocol

from gridtrim.schemas.settings import FrameSettings
from gridtrim.service.intake.decoder import RtuReport

# A stamp at a frame's time belongs to that frame, but a float holds it only to a microsecond.
ROUNDING_S = 2e-6
# At most this many unconfirmed reports wait, and four more for each RTU.
MAX_UNCONFIRMED = 1000
# A wrong clock's error is measured again after this drift. An RTU's phase explains one scan.
DRIFT_SCANS = 1.5


class ReportSink(Protocol):
    """What receives the reports once their times are decided."""

    def put(self, report: RtuReport, skew: float | None) -> None:
        """Take a report, with the error of its clock if it was restamped."""

    def rewind(self) -> None:
        """Field time is about to go back."""


def frame_number(time: float, scan: float) -> int:
    return math.ceil((time - ROUNDING_S) / scan)


def agreeing_groups(times: dict[int, float], tolerance: float) -> list[list[int]]:
    """Group the RTUs by time. A gap longer than the tolerance starts a new group."""
    groups: list[list[int]] = []
    last = -math.inf
    for rtu in sorted(times, key=times.__getitem__):
        if times[rtu] - last > tolerance:
            groups.append([])
        groups[-1].append(rtu)
        last = times[rtu]
    return groups


class RtuClocks:
    """The present field time, the error of each wrong clock, and the unconfirmed reports."""

    def __init__(
        self, rtus: int, settings: FrameSettings, sink: ReportSink, calendar: Callable[[], float]
    ) -> None:
        self._rtus, self._sink, self._calendar = rtus, sink, calendar
        self._scan, self._tolerance = settings.scan_s, settings.max_skew
        self._max_age = settings.max_age
        self.present = -math.inf  # the field time that most RTUs show
        self.lead = 0.0  # how far that time is ahead of the caller's clock
        self._began = self._latest = -math.inf  # the first and the last stamp that was trusted
        self._round: dict[int, float] = {}  # each RTU's first stamp in this scan
        self._leads: dict[int, float] = {}  # each RTU's latest lead in this scan
        self._last: dict[int, float] = {}  # the last stamp of each RTU ever heard
        self._skew: dict[int, float] = {}  # of the clocks that are known to be wrong
        self._lagging: set[int] = set()  # RTUs of which an old stamp was taken as a delay
        self._unconfirmed: list[RtuReport] = []
        self._votes: dict[int, float] = {}  # each RTU's first unconfirmed stamp
        self._unconfirmed_since, self._recount = 0.0, 0

    @property
    def is_settled(self) -> bool:
        return not self._unconfirmed

    def resume(self, present: float, heard: dict[int, float]) -> None:
        """Start at this field time, with each RTU's last stamp. The lead is not known yet."""
        self._move(present, -math.inf)
        self._last = dict(heard)

    def admit(self, report: RtuReport, now: float) -> None:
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
        """Record these stamps if all can be trusted. The caller then passes the reports on."""
        these, farthest = set(rtus), max(self.present - min(times), max(times) - self.present)
        if self._unconfirmed or farthest > self._tolerance or len(these) < len(rtus):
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
        """Accept a jump in time that no report has contradicted for long enough."""
        if self._unconfirmed and now - self._unconfirmed_since >= self._max_wait():
            self._jump(self._largest_group(), now)

    def release_overdue(self) -> None:
        """Give an overdue frame the unconfirmed reports, if all are from RTUs that it lacks."""
        if self._unconfirmed and all(map(self._is_awaited, self._votes)):
            self._release(self._take_unconfirmed(), None)

    def drain(self, now: float) -> None:
        """Pass on every unconfirmed report."""
        if self._unconfirmed and self.present == -math.inf:
            self._jump(self._largest_group(), now)
        self._release(self._take_unconfirmed(), None)

    def _trust(self, report: RtuReport) -> None:
        if self._unconfirmed:
            self._release(self._take_unconfirmed(), report)
        self._latest = self._last[report.rtu] = report.time
        if self._skew or self._lagging:
            self._skew.pop(report.rtu, None)
            self._lagging.discard(report.rtu)
        self._sink.put(report, None)

    def _restamp(self, report: RtuReport, time: float, skew: float | None = None) -> None:
        time = self._last[report.rtu] = frame_number(time, self._scan) * self._scan
        self._skew[report.rtu] = report.time - time if skew is None else skew
        self._sink.put(report._replace(time=time), self._skew[report.rtu])

    def _known_restamp(self, report: RtuReport) -> float | None:
        """The corrected time of a report, if its clock's known error still explains its stamp."""
        rtu = report.rtu
        if rtu not in self._skew or rtu in self._votes:
            return None
        time = self._corrected(report, self._skew[rtu])
        stopped = report.time == self._last[rtu] + self._skew[rtu]
        if stopped and self._is_awaited(rtu):
            self._skew[rtu] = report.time - frame_number(self._latest, self._scan) * self._scan
            return self._latest
        return None if stopped or abs(time - self.present) > DRIFT_SCANS * self._scan else time

    def _corrected(self, report: RtuReport, skew: float) -> float:
        return round((report.time - skew) / self._scan) * self._scan

    def _is_awaited(self, rtu: int) -> bool:
        """Whether the others have reached a frame in which this RTU has not reported."""
        start = (frame_number(self._latest, self._scan) - 1) * self._scan
        return self._last.get(rtu, -math.inf) <= start + ROUNDING_S

    def _end_round(self, rtu: int, time: float, now: float) -> None:
        self.present = median_low(self._round.values()) + self._scan
        self.lead = median_low(self._leads.values())
        self._round, self._leads = {rtu: time}, {rtu: time - now}
        if 2 * len(self._skew) > len(self._last):
            # The clock that was trusted first has been outvoted by RTUs that came later.
            group = max(agreeing_groups(self._skew, self._tolerance), key=len)
            if 2 * len(group) > len(self._last):
                self._move(self.present + median_low(self._skew[rtu] for rtu in group), now)
                self._skew.clear()

    def _max_wait(self) -> float:
        """How long unconfirmed reports wait for one that contradicts them."""
        return 1.5 * self._scan if self.present == -math.inf else self._max_age

    def _hold(self, report: RtuReport, now: float) -> None:
        if not self._unconfirmed:
            self._unconfirmed_since, self._recount = now, 0
        self._unconfirmed.append(report)
        self._last.setdefault(report.rtu, -math.inf)
        ahead = report.time - self._skew.get(report.rtu, 0.0) > self.present
        span = report.time - self._votes.setdefault(report.rtu, report.time)
        voters = self._rtus if self.present == -math.inf else len(self._last)
        if ahead and span >= self._max_wait():
            self._jump(self._largest_group(), now)
        elif len(self._unconfirmed) > MAX_UNCONFIRMED + 4 * self._rtus:
            self.drain(now)
        elif 2 * len(self._votes) > voters and len(self._votes) >= self._recount:
            if 2 * len(leaders := self._largest_group()) > voters:
                self._jump(leaders, now)
            else:  # counting again at every report would take quadratic time
                self._recount = len(self._votes) + len(self._votes) // 16 + 1

    def _largest_group(self) -> list[int]:
        """The most RTUs whose unconfirmed stamps agree. At the start, the calendar breaks a tie."""
        near = self._calendar() if self.present == -math.inf else self.present
        groups = agreeing_groups(self._votes, self._tolerance)
        return max(groups, key=lambda group: (len(group), -abs(self._votes[group[0]] - near)))

    def _jump(self, leaders: list[int], now: float) -> None:
        """Move the present to these RTUs' time. A minority of known wrong clocks stays wrong."""
        before, group, votes = self.present, set(leaders), self._votes
        wrong = group <= self._skew.keys() and 2 * len(group) <= len(self._last)
        skew = {rtu: self._skew[rtu] if wrong else 0.0 for rtu in group}
        self._move(median_low(votes[rtu] - skew[rtu] for rtu in group), now)
        low, high, begun = votes[leaders[0]], votes[leaders[-1]], False
        for report in self._take_unconfirmed():
            member = report.rtu in group and low <= report.time <= high
            begun |= member
            on_the_way = not begun and -math.inf < before < report.time < min(low, self.present)
            if member and wrong:
                self._release(self._take_unconfirmed(), None)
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

    def _take_unconfirmed(self) -> list[RtuReport]:
        reports, self._unconfirmed, self._votes = self._unconfirmed, [], {}
        return reports

    def _release(self, reports: list[RtuReport], following: RtuReport | None) -> None:
        """Pass on unconfirmed reports whose time the other RTUs did not follow."""
        lagging: set[int] = set()
        for report in reports:
            rtu = report.rtu
            caught_up = following is None or following.rtu == rtu
            is_past = self._began <= report.time < self.present and rtu not in self._skew
            if is_past and (caught_up or rtu not in self._lagging):
                # This time has already passed here, so a delay is likelier than a wrong clock.
                lagging.update(() if caught_up else (rtu,))
                self._sink.put(report, None)
            elif self._is_awaited(rtu):
                self._restamp(report, self._latest)
            elif following:
                self._restamp(report, following.time)
            else:
                self._restamp(report, max(self._latest + self._scan, self._last[rtu]))
        self._lagging |= lagging
