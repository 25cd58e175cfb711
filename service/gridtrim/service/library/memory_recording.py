"""Snapshots, or a table of readings, that a caller holds in memory, for a replay."""

import csv
import io
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from itertools import count
from typing import Any

import numpy as np

from gridtrim.engine.formats.historian.header import find_header
from gridtrim.engine.formats.historian.reader import ExportReader
from gridtrim.engine.formats.historian.tags import Tags
from gridtrim.engine.formats.measurement_files import TIME
from gridtrim.engine.formats.memory_models import wrong_type
from gridtrim.engine.formats.memory_tables import (
    MemoryTable,
    cell_text,
    is_missing,
    table_of_columns,
)
from gridtrim.engine.formats.recording_errors import RecordingErrors
from gridtrim.engine.measurements.points import Points
from gridtrim.schemas.errors import InputError
from gridtrim.schemas.settings import ReplaySettings
from gridtrim.schemas.snapshots import Snapshot
from gridtrim.schemas.times import format_time, parse_time
from gridtrim.service.intake.messages import quote
from gridtrim.service.intake.recording import time_parser
from gridtrim.service.library.arguments import NO_ZONE, is_naive, seconds_of

_SNAPSHOT = 'dicts with "rtu", "time" and "values"'
_ACCEPTED = (
    f"a path, an iterable of {_SNAPSHOT}, a DataFrame or a dict of columns, "
    "or an array with a row for each frame and a column for each point"
)


class MemoryRecording:
    """An iterable of snapshots, or a table that is read as a historian's export would be."""

    path, sort_hint = "snapshots", "sort the snapshots by time"

    def __init__(self, source: Any, points: Points, settings: ReplaySettings) -> None:
        self._parser = time_parser(settings)
        if isinstance(source, Snapshot) or (isinstance(source, Mapping) and "values" in source):
            source = [source]
        self._source, self._table = source, table_of_columns(source, self.path)
        if self._table is None and isinstance(source, np.ndarray):
            self._table = self._of_array(source, points, settings.scan_s)
        if isinstance(source, bytes) or not isinstance(source, Iterable):
            raise wrong_type(source, self.path, _ACCEPTED)

    def snapshots(self, faults: RecordingErrors, tags: Callable[[], Tags]) -> Iterator[Any]:
        if self._table is None:
            return self._from_snapshots(faults)
        if not (header := find_header([_line(self._table.header)], known := tags())):
            cause = (
                "a table needs the columns time, point and value, or else time and one for each "
                f"point, named as in the points; this has {quote(self._table.header)}"
            )
            raise InputError(cause, self.path)
        reader = ExportReader(header, known, self._parser, faults)
        return reader.snapshots(self._lines(self._table.rows, header.time[0]))

    def share_read(self) -> None:
        """It is not known."""

    def close(self) -> None:
        """Nothing is open."""

    def _of_array(self, array: Any, points: Points, scan_s: float) -> MemoryTable:
        if array.ndim != 2 or array.shape[1] != len(points.name):
            cause = f"the array has the shape {array.shape}; give (frames, {len(points.name)})"
            raise InputError(f"{cause}, with the columns in the order of the points", self.path)
        times = (format_time(k * scan_s) for k in count(int(parse_time(TIME) // scan_s)))
        rows = ([time, *row.tolist()] for time, row in zip(times, array, strict=False))
        return MemoryTable(["time", *points.name], rows)

    def _lines(self, rows: Iterable[Sequence[Any]], time: int) -> Iterator[str]:
        for row in rows:
            if self._parser.zone is None and is_naive(row[time]):
                raise InputError(f"the time {row[time]} {NO_ZONE}", self.path)
            yield _line(map(cell_text, row))

    def _from_snapshots(self, faults: RecordingErrors) -> Iterator[Any]:
        """An iterable may never end, so the first mistake stops it."""
        for faults.line, given in enumerate(self._source, 1):
            faults.raise_any()
            if not isinstance(given, Mapping | Snapshot):
                faults.reject("bad_snapshot", f"got {type(given).__name__}; give {_SNAPSHOT}")
                continue
            snapshot = {key: _plain_table(value) for key, value in dict(given).items()}
            try:
                snapshot["time"] = format_time(seconds_of(snapshot.get("time"), self._parser))
            except ValueError as error:
                faults.reject_time(quote(snapshot.get("time")), error)
            else:
                yield snapshot
        faults.raise_any()


def _line(cells: Iterable[str]) -> str:
    csv.writer(text := io.StringIO(), lineterminator="\n").writerow(cells)
    return text.getvalue()


def _plain_table(value: Any) -> Any:
    """A dict or a Series as a dict of Python's own numbers."""
    if hasattr(value, "items"):
        return {str(name): _plain(cell) for name, cell in value.items()}
    return _plain(value) if isinstance(value, np.number | np.str_) else value


def _plain(value: Any) -> Any:
    if isinstance(value, np.generic):
        return value.item()
    return None if is_missing(value) else value
