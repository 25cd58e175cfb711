"""Each point's newest value, written in bulk."""

import copy
from array import array

import numpy as np

from gridtrim.engine.measurements.frame import Frame, Quality
from gridtrim.engine.measurements.points import Kind, Points
from gridtrim.engine.runtime.arrays import Floats, Ints
from gridtrim.service.intake.decoder import QUALITY_ONLY, ROW_BYTES, Report, Reports
from gridtrim.service.intake.kept import Kept, matched

# A scale and an offset may leave rounding in a status that is meant as 0 or 1.
STATUS_TOLERANCE = 1e-9


class Batch:
    """Reports end to end, in flat arrays that the garbage collector never walks."""

    def __init__(self) -> None:
        self.rtus, self.counts, self.rows = array("q"), array("q"), array("q")
        self.times, self.values = array("d"), array("d")
        self._qualified, self._quality = array("q"), array("q")

    @property
    def size(self) -> int:
        return len(self.rows) + len(self.rtus)

    def add(self, report: Report) -> None:
        rtu, time, rows, values, quality = report
        if quality:
            self._qualified.extend(range(len(self.rows), len(self.rows) + len(quality)))
            self._quality.fromlist(quality)
        self.rtus.append(rtu)
        self.times.append(time)
        self.counts.append(len(rows) // ROW_BYTES)
        self.rows.frombytes(rows)
        self.values.frombytes(values)

    def add_all(self, reports: Reports) -> None:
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


class HeldValues:
    def __init__(self, points: Points) -> None:
        self._points, size = points, len(points.name)
        self._analog, self._status = points.analog, points.kind == Kind.STATUS
        self._values = np.full(size, np.nan)
        self._quality = np.full(size, Quality.INVALID, np.int64)
        self._sampled, self._reported = np.full(size, -np.inf), np.full(size, -np.inf)
        self._heard = np.full(len(points.rtu_names), -np.inf)

    def apply(self, batch: Batch) -> None:
        rows, times, values, quality = batch.columns()
        np.maximum.at(self._heard, np.asarray(batch.rtus), np.asarray(batch.times))
        np.maximum.at(self._heard, self._points.rtu[rows], times)  # one RTU may relay another's
        newer, valued = times >= self._reported[rows], quality < QUALITY_ONLY
        for kind, write in (
            (self._analog, self._write_analogs),
            (self._status, self._write_statuses),
        ):
            chosen = newer & valued & kind[rows]
            write(rows[chosen], times[chosen], values[chosen], quality[chosen])
        chosen = (
            ~valued & (times >= self._reported[rows]) & (self._quality[rows] != Quality.INVALID)
        )
        self._quality[rows[chosen]] = quality[chosen] - QUALITY_ONLY

    def _write_analogs(self, rows: Ints, times: Floats, values: Floats, quality: Ints) -> None:
        valid = np.isfinite(values) & (quality != Quality.INVALID)
        # Where a row is repeated, numpy keeps the last assignment.
        self._values[rows] = np.where(valid, values, np.nan)
        self._quality[rows] = np.where(valid, quality, Quality.INVALID)
        self._sampled[rows] = self._reported[rows] = times

    def _write_statuses(self, rows: Ints, times: Floats, values: Floats, quality: Ints) -> None:
        with np.errstate(over="ignore", invalid="ignore"):
            level = self._points.scale[rows] * values + self._points.offset[rows]
            valid = np.minimum(abs(level), abs(level - 1)) <= STATUS_TOLERANCE
        valid &= quality != Quality.INVALID
        self._quality[rows] = np.where(valid, quality, Quality.INVALID)
        self._reported[rows] = times
        order = np.flatnonzero(valid)[np.argsort(rows[valid], kind="stable")]
        rows, times, values = rows[order], times[order], values[order]
        before = self._values[rows]
        repeated = np.flatnonzero(rows[1:] == rows[:-1])
        before[repeated + 1] = values[repeated]
        changed = abs((values - before) * self._points.scale[rows]) > 0.5  # never, from NaN
        self._sampled[rows[changed]] = times[changed]
        self._values[rows] = values

    def expire(self, before: float) -> None:
        """Lose the analogs of the RTUs that have been silent since before this time."""
        silent = self._heard < before
        if silent.any():
            lost = silent[self._points.rtu] & self._analog
            self._values[lost], self._quality[lost] = np.nan, Quality.INVALID
            self._sampled[lost] = -np.inf

    def rewind(self) -> None:
        """Field time starts again: of all that was known, only the statuses still hold."""
        for times in (self._heard, self._reported, self._sampled):
            times[:] = -np.inf
        self.expire(np.inf)

    def copy(self) -> "HeldValues":
        return copy.deepcopy(self, {id(self._points): self._points})

    def kept(self, closed: float | None, present: float | None) -> Kept:
        """It shares these arrays."""
        names = self._points.name, self._points.rtu_names
        times = self._sampled, self._reported, self._heard
        return Kept(*names, self._status, self._values, self._quality, *times, closed, present)

    def adopt(self, kept: Kept, until: float) -> None:
        """Take what is no older than ours. What is after `until` is from before a rewind."""
        rows, theirs = matched(self._points.name, kept.names)
        is_future = kept.reported[theirs] > until
        reported = np.where(is_future, -np.inf, kept.reported[theirs])
        taken = (reported >= self._reported[rows]) & (self._status[rows] == kept.is_status[theirs])
        taken &= self._status[rows] | ~is_future
        rows, theirs = rows[taken], theirs[taken]
        self._values[rows], self._quality[rows] = kept.values[theirs], kept.quality[theirs]
        self._reported[rows] = reported[taken]
        self._sampled[rows] = np.minimum(kept.sampled[theirs], reported[taken])
        rtus, theirs = matched(self._points.rtu_names, kept.rtu_names)
        heard = np.where(kept.heard[theirs] > until, -np.inf, kept.heard[theirs])
        self._heard[rtus] = np.maximum(self._heard[rtus], heard)

    def heard(self) -> dict[int, float]:
        return {rtu: time for rtu, time in enumerate(self._heard.tolist()) if time > -np.inf}

    def frame(self, time: float) -> Frame:
        return Frame(time, self._values.copy(), self._quality.copy(), self._sampled.copy())
