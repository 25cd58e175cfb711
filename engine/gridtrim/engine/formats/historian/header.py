"""Find an export's header, and what each of its columns holds."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field

from gridtrim.engine.formats.historian import words
from gridtrim.engine.formats.historian.tags import Tags
from gridtrim.engine.formats.table import header_candidates

# As in "Time (UTC)", "time_ms" and "Value [MW]".
_UNIT_SUFFIX = re.compile(r"[(\[].*|[\s_](utc|gmt|local|ms|s)$|(?<=[a-z])utc$", re.IGNORECASE)
_UTC = re.compile(r"(utc|gmt)\W*$", re.IGNORECASE)
_QUALITY_OF = re.compile(r"(.+?)[\s._:(]{1,3}(?:quality|qual|status)\)?", re.IGNORECASE)


@dataclass(frozen=True)
class ExportHeader:
    """The header's line and the role of each column.

    A long export has one reading in each row. A wide export has one column for each point.
    """

    line: int
    delimiter: str
    cells: list[str]
    time: list[int]  # one column, or the date's and the time's
    point: int | None = None  # with `value` and `quality`, the columns of a long export
    value: int = -1
    quality: int | None = None
    # For each point of a wide export: its column, its row in the points, its quality's column.
    series: list[tuple[int, int, int | None]] = field(default_factory=list)
    unknown: list[str] = field(default_factory=list)

    @property
    def is_utc(self) -> bool:
        return any(_UTC.search(self.cells[column]) for column in self.time)


def find_header(lines: Sequence[str], tags: Tags) -> ExportHeader | None:
    """The best header among these lines: a time with a point and a value, else with most points."""
    found = [h for candidate in header_candidates(lines) if (h := _header(*candidate, tags))]
    return max(found, key=lambda h: (h.point is not None, len(h.series)), default=None)


def _header(line: int, delimiter: str, cells: list[str], tags: Tags) -> ExportHeader | None:
    names = [cell.strip() for cell in cells]
    rows = list(map(tags.find, names))
    keys = [words.word(_UNIT_SUFFIX.sub("", name[:100])) for name in names]

    def column(known: Sequence[str]) -> int | None:
        return next((keys.index(key) for key in known if key in keys), None)

    time = [k for k in (column(words.DATE), column(words.TIME)) if k is not None]
    point, value = column(words.POINT), column(words.VALUE)
    if time and point is not None and value is not None:
        return ExportHeader(line, delimiter, cells, time, point, value, column(words.QUALITY))
    if not time and names[:1] == [""]:  # pandas leaves its index unnamed
        time = [0]
    others = {k for k, row in enumerate(rows) if row is None and names[k]} - set(time)
    matches = ((k, _QUALITY_OF.fullmatch(names[k][:300])) for k in others)
    qualities = {tags.find(match[1]): k for k, match in matches if match}
    known = ((k, row) for k, row in enumerate(rows) if row is not None and names[k])
    series = [(k, row, qualities.get(row)) for k, row in known]
    unknown = [names[k] for k in sorted(others - {quality for _, _, quality in series})]
    if not (time and series):
        return None
    return ExportHeader(line, delimiter, cells, time, series=series, unknown=unknown)
