"""Read the snapshots of a file one by one, however the file was saved."""

import re
from collections.abc import Callable, Iterable, Iterator
from itertools import chain, islice
from pathlib import Path
from typing import Any

from gridtrim.engine.formats.historian.header import find_header
from gridtrim.engine.formats.historian.reader import ExportReader
from gridtrim.engine.formats.historian.tags import Tags
from gridtrim.engine.formats.recording_errors import RecordingErrors
from gridtrim.engine.formats.table import MAX_TITLE_LINES
from gridtrim.engine.formats.text import quoted, read_lines
from gridtrim.engine.formats.timestamps import TimestampParser, zone_named
from gridtrim.schemas.errors import InputError
from gridtrim.schemas.settings import RecordingSettings
from gridtrim.schemas.snapshots import MAX_EXPORT_BYTES, MAX_MESSAGE_BYTES
from gridtrim.schemas.times import format_time
from gridtrim.service.intake.lines import messages_in
from gridtrim.service.intake.messages import check_snapshot, quote, snapshots_in

_OPENS_JSON = re.compile(r"\s*(\{|\[\s*([\[\]{]|$))")


def time_parser(settings: RecordingSettings) -> TimestampParser:
    zone = zone_named(settings.timezone) if settings.timezone else None
    return TimestampParser(zone, settings.date_order)


class Recording:
    """An open file of snapshots: JSON Lines, which are streamed, or a historian's CSV export."""

    sort_hint = "sort the file by time, as with: jq -cs 'sort_by(.time)[]' FILE"

    def __init__(self, path: Path, settings: RecordingSettings | None = None) -> None:
        self.path, self.settings = path, settings or RecordingSettings()
        self._stamps = time_parser(self.settings)
        self._export: ExportReader | None = None
        try:
            self._size = path.stat().st_size
            self._file = path.open("rb")
        except OSError as error:
            raise InputError(f"cannot be read: {error.strerror}; check the path", path) from error

    def close(self) -> None:
        self._file.close()

    def share_read(self) -> float | None:
        """From 0 to 1, or None for a pipe."""
        if self._export:
            return self._export.share_given
        if self._file.closed:
            return 1.0
        return self._file.tell() / self._size if self._size and self._file.seekable() else None

    def snapshots(self, faults: RecordingErrors, tags: Callable[[], Tags]) -> Iterator[Any]:
        """Keeps `faults.line` current. `tags` is called only for CSV, which names no RTUs."""
        lines = read_lines(self._file, self.path, MAX_MESSAGE_BYTES, self.settings.encoding)
        head = []
        for line in islice(lines, MAX_TITLE_LINES):
            head.append(line)
            if _OPENS_JSON.match(line):
                break
        else:
            if "".join(head).strip():
                return self._from_csv(head, lines, faults, tags())
        return self._from_json(chain(head, lines), faults)

    def _from_csv(
        self, head: list[str], rest: Iterator[str], faults: RecordingErrors, tags: Tags
    ) -> Iterator[Any]:
        if self._size > MAX_EXPORT_BYTES:
            cause = f"a CSV file is limited to {MAX_EXPORT_BYTES >> 30} GiB; split it by time"
            raise InputError(cause, self.path)
        if not (header := find_header(head, tags)):
            cause = (
                f"the file starts with {quoted(''.join(head).strip())}, which is not JSON and no "
                "header; a CSV file needs the columns time, point and value, or else time and "
                "one for each point, named as in the points file"
            )
            raise InputError(cause, self.path, 1)
        self._export = ExportReader(header, tags, self._stamps, faults)
        return self._export.snapshots(chain(head[header.line :], rest))

    def _from_json(self, lines: Iterable[str], faults: RecordingErrors) -> Iterator[Any]:
        """After a mistake, the rest is only checked, so that one message lists them all."""
        for line, message in messages_in(lines):
            faults.line = line
            for snapshot in snapshots_in(message, faults.reject):
                if not self._normalise_time(snapshot, faults):
                    continue
                if not faults.is_broken:
                    yield snapshot
                    continue
                check_snapshot(snapshot, faults.reject)
                faults.check_count()
            if faults.is_broken and not self._size:  # a pipe may never end
                break
            faults.check_count()
        faults.raise_any()

    def _normalise_time(self, snapshot: Any, faults: RecordingErrors) -> bool:
        """Rewrite the snapshot's time as RFC 3339, which the intake needs. False if that fails."""
        time = snapshot.get("time") if type(snapshot) is dict else None
        if type(time) not in (str, int, float):
            return True  # `envelope` says what is wrong
        try:
            snapshot["time"] = format_time(self._stamps.seconds(str(time)))
        except ValueError as error:
            faults.reject_time(quote(time), error)
            return False
        return True
