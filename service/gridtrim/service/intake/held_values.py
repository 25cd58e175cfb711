"""Hold each point's newest value from one frame to the next."""

import copy
from array import array
from typing import NamedTuple

import numpy as np

from gridtrim.engine.measurements.frame import Frame, Quality
from gridtrim.engine.measurements.points import Kind, Points
from gridtrim.engine.runtime.arrays import Floats, Ints
from gridtrim.service.intake.checkpoint import BufferCheckpoint, match_names
from gridtrim.service.intake.decoder import QUALITY_ONLY, ROW_BYTES, RtuReport, RtuReports

# A scale and an offset may leave rounding in a status that is meant as 0 or 1.
STATUS_TOLERANCE = 1e-9


class FrameReadings:
    """The readings of one frame, in flat arrays that the garbage collector need not scan."""

    def __init__(self) -> None:
        self.rtus, self.counts, self.rows = array("q"), array("q"), array("q")
        self.times, self.values = array("d"), array("d")
        self._qualified, self._quality = array("q"), array("q")

    @property
    def size(self) -> int:
        return len(self.rows) + len(self.rtus)

    def add(self, report: RtuReport) -> None:
        rtu, time, rows, values, quality = report
        if quality:
            self._qualified.extend(range(len(self.rows), len(self.rows) + len(quality)))
            self._quality.fromlist(quality)
        self.rtus.append(rtu)
        self.times.append(time)
        self.counts.append(len(rows) // ROW_BYTES)
        self.rows.frombytes(rows)
        self.values.frombytes(values)

    def add_all(self, reports: RtuReports) -> None:
        self.rtus.fromlist(reports.rtus)
        self.times.fromlist(reports.times)
        self.counts.fromlist(reports.counts)
        self.rows.frombytes(reports.rows)
        self.values.frombytes(reports.values)

    def columns(self) -> tuple[Ints, Floats, Floats, Ints]:
        """Row, time, value and quality of each reading, oldest first; ties in order of arrival."""
        rows, values = np.asarray(self.rows), np.asarray(self.values)
        stamps = np.asarray(self.times)
        times = np.repeat(stamps, self.counts)
        quality = np.zeros(len(rows), np.int64)
        quality[np.asarray(self._qualified)] = self._quality
        if (stamps[1:] >= stamps[:-1]).all():
            return rows, times, values, quality
        order = np.argsort(times, kind="stable")
        return rows[order], times[order], values[order], quality[order]


class ScanRows(NamedTuple):
    """The points that a scan holds, sorted out once for all the scans that hold the same."""

    rows: Ints
    position: Ints | None  # of each point in the scan; None if it is all the points, in order
    statuses: Ints  # the rows of those in the scan
    others: Ints  # the rows of all points but the analogs in the scan
    heard: Ints  # RTUs
    polled: Ints

    @classmethod
    def of(cls, points: Points, rows: Ints) -> "ScanRows":
        position, given = np.zeros(size := len(points.name), np.int64), np.zeros(size, bool)
        position[rows], given[rows] = np.arange(len(rows)), True
        is_plain = np.array_equal(rows, np.arange(size))
        statuses = np.flatnonzero(given & (points.kind == Kind.STATUS))
        heard, polled = (np.unique(points.rtu[k]) for k in (given, given & points.is_meter))
        others = np.flatnonzero(~(given & points.analog))
        return cls(rows, None if is_plain else position, statuses, others, heard, polled)


class HeldValues:
    """Each point's newest value, quality and times, and when each RTU was last heard and polled."""

    def __init__(self, points: Points) -> None:
        self._points, size = points, len(points.name)
        self._analog, self._status = points.analog, points.kind == Kind.STATUS
        self._values = np.full(size, np.nan)
        self._quality = np.full(size, Quality.INVALID, np.int64)
        self._sampled, self._reported = np.full(size, -np.inf), np.full(size, -np.inf)
        self._heard = np.full(len(points.rtu_names), -np.inf)
        self._polled = self._heard.copy()
        self._scanned = points.is_meter

    def apply(self, readings: FrameReadings) -> None:
        rows, times, values, quality = readings.columns()
        np.maximum.at(self._heard, np.asarray(readings.rtus), np.asarray(readings.times))
        np.maximum.at(self._heard, self._points.rtu[rows], times)  # one RTU may relay another's
        self._note_polls(readings)
        newer, valued = times >= self._reported[rows], quality < QUALITY_ONLY
        writers = (self._analog, self._write_analogs), (self._status, self._write_statuses)
        for kind, write in writers:
            chosen = newer & valued & kind[rows]
            write(rows[chosen], times[chosen], values[chosen], quality[chosen])
        chosen = ~valued & (times >= self._reported[rows])
        chosen &= self._quality[rows] != Quality.INVALID
        self._quality[rows[chosen]] = quality[chosen] - QUALITY_ONLY

    def apply_scan(self, time: float, scan: ScanRows, values: Floats, quality: Ints | None) -> None:
        """As `apply`, and quicker, for readings that share a time which is later than any other."""
        if not len(values):
            return
        self._heard[scan.heard] = self._polled[scan.polled] = time
        if scan.position is not None:
            values = values.take(scan.position)
            quality = None if quality is None else quality.take(scan.position)
        rows, codes = scan.statuses, 0 if quality is None else quality
        news = (self._values, values), (self._quality, codes), (self._sampled, time)
        for held, new in news:  # on every point but a few, this is quicker than a mask
            kept = held[scan.others]
            held[:] = new
            held[scan.others] = kept
        self._reported[scan.rows if scan.position is not None else slice(None)] = time
        if quality is not None or not np.isfinite(values).all():
            invalid = ~np.isfinite(values) | (self._quality == Quality.INVALID)
            invalid[scan.others] = False
            self._values[invalid], self._quality[invalid] = np.nan, Quality.INVALID
        given = np.zeros(len(rows), np.int64) if quality is None else quality[rows]
        is_news = (values[rows] != self._values[rows]) | (given != self._quality[rows])
        if len(rows := rows[is_news]):
            self._write_statuses(rows, np.full(len(rows), time), values[rows], given[is_news])

    def _note_polls(self, readings: FrameReadings) -> None:
        """A snapshot with analogs, or an empty one, answers a poll. Statuses and taps do not."""
        rows, counts = np.asarray(readings.rows), np.asarray(readings.counts)
        times, scanned = np.asarray(readings.times), self._scanned[rows]
        snapshots = np.repeat(np.arange(len(counts)), counts)[scanned]
        is_poll = counts == 0
        is_poll[snapshots] = True
        np.maximum.at(self._polled, np.asarray(readings.rtus)[is_poll], times[is_poll])
        np.maximum.at(self._polled, self._points.rtu[rows[scanned]], times[snapshots])  # if relayed

    def _write_analogs(self, rows: Ints, times: Floats, values: Floats, quality: Ints) -> None:
        valid = np.isfinite(values) & (quality != Quality.INVALID)
        # Where a row is repeated, numpy keeps the last assignment.
        self._values[rows] = np.where(valid, values, np.nan)
        self._quality[rows] = np.where(valid, quality, Quality.INVALID)
        self._sampled[rows] = self._reported[rows] = times

    def _write_statuses(self, rows: Ints, times: Floats, values: Floats, quality: Ints) -> None:
        with np.errstate(over="ignore", invalid="ignore"):
            level = self._points.scaled(values, rows)
            valid = np.minimum(abs(level), abs(level - 1)) <= STATUS_TOLERANCE
        valid &= quality != Quality.INVALID
        self._quality[rows] = np.where(valid, quality, Quality.INVALID)
        self._reported[rows] = times
        order = np.flatnonzero(valid)[np.argsort(rows[valid], kind="stable")]
        rows, times, values, level = rows[order], times[order], values[order], level[order]
        before = self._points.scaled(self._values[rows], rows)
        repeated = np.flatnonzero(rows[1:] == rows[:-1])
        before[repeated + 1] = level[repeated]
        changed = abs(level - before) > 0.5  # a first report, after NaN, is no change
        self._sampled[rows[changed]] = times[changed]
        self._values[rows] = values

    def expire(self, before: Floats | float) -> None:
        """Drop the analogs of the RTUs that have been silent since before these times."""
        silent = self._heard < before
        if silent.any():
            lost = silent[self._points.rtu] & self._analog
            self._values[lost], self._quality[lost] = np.nan, Quality.INVALID
            self._sampled[lost] = -np.inf

    def rewind(self) -> None:
        """Field time went back: forget everything but the statuses."""
        for times in (self._heard, self._polled, self._reported, self._sampled):
            times[:] = -np.inf
        self.expire(np.inf)

    def copy(self) -> "HeldValues":
        return copy.deepcopy(self, {id(self._points): self._points})

    def checkpoint(self, closed: float | None, present: float | None) -> BufferCheckpoint:
        """The checkpoint shares this object's arrays."""
        names = self._points.name, self._points.rtu_names
        times = self._sampled, self._reported, self._heard, self._polled
        return BufferCheckpoint(
            *names, self._status, self._values, self._quality, *times, closed, present
        )

    def adopt(self, checkpoint: BufferCheckpoint, until: float) -> None:
        """Take the values that are no older than ours. Times after `until` predate a rewind."""
        rows, theirs = match_names(self._points.name, checkpoint.names)
        is_future = checkpoint.reported[theirs] > until
        reported = np.where(is_future, -np.inf, checkpoint.reported[theirs])
        taken = reported >= self._reported[rows]
        taken &= self._status[rows] == checkpoint.is_status[theirs]
        taken &= self._status[rows] | ~is_future
        rows, theirs = rows[taken], theirs[taken]
        self._values[rows] = checkpoint.values[theirs]
        self._quality[rows] = checkpoint.quality[theirs]
        self._reported[rows] = reported[taken]
        self._sampled[rows] = np.minimum(checkpoint.sampled[theirs], reported[taken])
        rtus, theirs = match_names(self._points.rtu_names, checkpoint.rtu_names)
        for ours, stored in ((self._heard, checkpoint.heard), (self._polled, checkpoint.polled)):
            times = np.where(stored[theirs] > until, -np.inf, stored[theirs])
            ours[rtus] = np.maximum(ours[rtus], times)

    def heard(self) -> dict[int, float]:
        return {rtu: time for rtu, time in enumerate(self._heard.tolist()) if time > -np.inf}

    def frame(self, time: float) -> Frame:
        values, quality, sampled = self._values.copy(), self._quality.copy(), self._sampled.copy()
        return Frame(time, values, quality, sampled, polled=self._polled.copy())
