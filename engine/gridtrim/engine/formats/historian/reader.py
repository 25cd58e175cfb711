"""Read an export row by row into compact arrays, and yield it as snapshots in time order."""

import re
from array import array
from collections.abc import Iterable, Iterator
from datetime import UTC
from itertools import pairwise
from typing import Any

import numpy as np

from gridtrim.engine.formats.historian.cells import QUALITIES, CellParser
from gridtrim.engine.formats.historian.header import ExportHeader
from gridtrim.engine.formats.historian.tags import Tags
from gridtrim.engine.formats.recording_errors import RecordingErrors
from gridtrim.engine.formats.table import rows_below
from gridtrim.engine.formats.text import quoted
from gridtrim.engine.formats.timestamps import TimestampParser
from gridtrim.engine.measurements.frame import Quality
from gridtrim.engine.runtime.arrays import Floats, Ints
from gridtrim.schemas.errors import InputError
from gridtrim.schemas.snapshots import MAX_EXPORT_READINGS
from gridtrim.schemas.times import format_time

# A historian now and then stores two values under one stamp. More mean lost seconds.
MAX_REPEATED_SHARE = 0.1
_TIME_OF_DAY = re.compile(r"\d\d?(:|\.\d\d\.\d\d$)")
_MIDNIGHT = re.compile(r"[ T]0?0:00(:00)?$")


class ExportReader:
    """The rows and readings of one CSV export, which are all read before any is yielded."""

    def __init__(
        self, header: ExportHeader, tags: Tags, stamps: TimestampParser, errors: RecordingErrors
    ) -> None:
        self._header, self._tags, self._stamps, self._errors = header, tags, stamps, errors
        self._cells = CellParser(header.delimiter, tags, errors)
        self._time_codes: dict[str, int] = {}  # the number of each distinct timestamp
        self._time_code, self._line = array("i"), array("i")  # of each row
        self._row, self._point = array("i"), array("i")  # of each reading, like the two below
        self._value, self._quality = array("d"), array("b")
        self.share_given = 0.0
        if header.is_utc:
            stamps.zone = UTC

    def snapshots(self, lines: Iterable[str]) -> Iterator[dict[str, Any]]:
        """`lines` are those below the header. Every mistake is known before the first snapshot."""
        header, errors = self._header, self._errors
        errors.line = header.line
        for name in header.unknown:
            self._reject_unknown(name)
        place = (errors.source, header.line, header.delimiter)
        for line, row in rows_below(lines, header.cells, *place, errors.mistakes):
            errors.line = line
            self._read(row)
            if max(len(self._row), len(self._line)) > MAX_EXPORT_READINGS:
                cause = f"the file is over the limit of {MAX_EXPORT_READINGS:,} readings; split it"
                raise InputError(cause, errors.source, errors.line)
            errors.check_count()
        self._cells.finish()
        time = self._times()[np.asarray(self._row)]
        order = self._order(time)
        errors.raise_any()
        yield from self._by_time_and_rtu(time, order)

    def _read(self, row: list[str]) -> None:
        header = self._header
        text = _time_text([row[column].strip() for column in header.time])
        if not self._line and not any(map(str.isdigit, "".join(row))):
            return  # a row of units below the header
        self._time_code.append(self._time_codes.setdefault(text, len(self._time_codes)))
        self._line.append(self._errors.line)
        if header.point is None:
            for column, known, quality in header.series:
                if cell := row[column].strip():
                    self._add(known, cell, "" if quality is None else row[quality])
        elif (point := self._tags.find(name := row[header.point].strip())) is None:
            self._reject_unknown(name)
        else:
            word = "" if header.quality is None else row[header.quality]
            self._add(point, row[header.value].strip(), word)

    def _reject_unknown(self, name: str) -> None:
        self._errors.reject("unknown_point", f"the point {quoted(name)} is not in the points file")

    def _add(self, point: int, cell: str, quality: str) -> None:
        self._row.append(len(self._line) - 1)
        self._point.append(point)
        self._value.append(self._cells.value(point, cell))
        self._quality.append(self._cells.quality(quality.strip()) if quality else Quality.GOOD)

    def _times(self) -> Floats:
        """The time of each row, or NaN where it cannot be read."""
        texts, codes = list(self._time_codes), np.asarray(self._time_code)
        self._stamps.settle_order(texts)
        starts = np.flatnonzero(np.diff(codes, prepend=-1))
        seconds = np.full(len(starts), np.nan)
        for run, start in enumerate(starts):
            text = texts[codes[start]]
            try:
                seconds[run] = self._stamps.seconds(text)
            except ValueError as error:
                self._errors.line = self._line[start]
                self._errors.reject_time(quoted(text), error)
        return np.repeat(seconds, np.diff(starts, append=len(codes)))

    def _order(self, time: Floats) -> Ints:
        """The readings by time, RTU and point. Repeats keep the file's order."""
        point, value = np.asarray(self._point), np.asarray(self._value)
        order = np.lexsort((point, self._tags.rtu.astype(np.int32)[point], time))
        order = order[: np.count_nonzero(~np.isnan(time))]
        repeats = np.flatnonzero((np.diff(time[order]) == 0) & (np.diff(point[order]) == 0))
        earlier, later = order[repeats], order[repeats + 1]
        if len(later := later[(value[earlier] < value[later]) | (value[earlier] > value[later])]):
            line, name = self._line[self._row[later[0]]], self._tags.names[point[later[0]]]
            cause = f"{quoted(name)} has two values at one time ({len(later):,} such readings)"
            if len(later) > MAX_REPEATED_SHARE * len(order):
                remedy = "export the times with their seconds, which a spreadsheet may drop"
                raise InputError(f"{cause}; {remedy}", self._errors.source, line)
            self._errors.remark(line, f"{cause}; the later row is used")
        return order

    def _by_time_and_rtu(self, time: Floats, order: Ints) -> Iterator[dict[str, Any]]:
        tags, point = self._tags, np.asarray(self._point)
        value, quality = np.asarray(self._value), np.asarray(self._quality)
        is_new = np.diff(time[order], prepend=-np.inf) != 0
        is_new |= np.diff(tags.rtu[point[order]], prepend=-1) != 0
        for start, stop in pairwise(np.append(np.flatnonzero(is_new), len(order))):
            readings = order[start:stop]
            first, names = readings[0], [tags.names[k] for k in point[readings].tolist()]
            qualities = dict(zip(names, quality[readings].tolist(), strict=True))
            self._errors.line, self.share_given = self._line[self._row[first]], stop / len(order)
            yield {
                "rtu": tags.rtu_names[tags.rtu[point[first]]],
                "time": format_time(float(time[first])),
                "values": dict(zip(names, value[readings].tolist(), strict=True)),
                "quality": {name: QUALITIES[code] for name, code in qualities.items() if code},
            }


def _time_text(cells: list[str]) -> str:
    """Join a date and a time column. The date may end in 00:00, and the time may have a date."""
    if len(cells) == 1:
        return cells[0]
    date, time = cells
    if not time:
        return f"{date} (no time)"
    return f"{_MIDNIGHT.sub('', date)} {time}" if _TIME_OF_DAY.match(time) else time
