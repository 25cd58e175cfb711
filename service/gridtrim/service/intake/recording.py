"""Read the snapshots of a file one by one, however the file was saved."""

import io
import json
import re
from collections.abc import Callable, Iterable, Iterator
from itertools import chain, islice
from pathlib import Path
from typing import Any

from gridtrim.engine.formats.faults import Faults
from gridtrim.engine.formats.historian.header import find_header
from gridtrim.engine.formats.historian.reader import Export
from gridtrim.engine.formats.historian.tags import Tags
from gridtrim.engine.formats.stamps import Stamps, zone_named
from gridtrim.engine.formats.table import MAX_TITLE_LINES
from gridtrim.engine.formats.text import decode, shown
from gridtrim.schemas.errors import InputError
from gridtrim.schemas.settings import TimeSpelling
from gridtrim.schemas.snapshots import MAX_EXPORT_BYTES, MAX_MESSAGE_BYTES
from gridtrim.schemas.times import format_time
from gridtrim.service.intake.messages import Refusal, envelope, quote, snapshots_in

_OPENS_JSON = re.compile(r"\s*(\{|\[\s*([\[\]{]|$))")
_BETWEEN_OBJECTS = re.compile(r"[\s,\[\]]*")
_MAGIC_BYTES = 4  # they tell an encoding, or an archive
_JSON = json.JSONDecoder(parse_int=float)  # only extents are wanted, and a float has no digit limit


class Recording:
    """JSON Lines, which are streamed, or a historian's CSV export."""

    def __init__(self, path: Path, spelling: TimeSpelling | None = None) -> None:
        self.path, spelling = path, spelling or TimeSpelling()
        zone = zone_named(spelling.timezone) if spelling.timezone else None
        self._stamps = Stamps(zone, spelling.date_order)
        self._export: Export | None = None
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

    def snapshots(self, faults: Faults, tags: Callable[[], Tags]) -> Iterator[Any]:
        """`faults` follows the line. `tags` is asked only for a CSV file, which names no RTUs."""
        lines, head = self._lines(), []
        for line in islice(lines, MAX_TITLE_LINES):
            head.append(line)
            if _OPENS_JSON.match(line):
                break
        else:
            if "".join(head).strip():
                return self._from_csv(head, lines, faults, tags())
        return self._from_json(chain(head, lines), faults)

    def _from_csv(
        self, head: list[str], rest: Iterator[str], faults: Faults, tags: Tags
    ) -> Iterator[Any]:
        if self._size > MAX_EXPORT_BYTES:
            cause = f"a CSV file is limited to {MAX_EXPORT_BYTES >> 30} GiB; split it by time"
            raise InputError(cause, self.path)
        if not (header := find_header(head, tags)):
            cause = (
                f"the file starts with {shown(''.join(head).strip())}, which is not JSON and no "
                "header; a CSV file needs the columns time, point and value, or else time and "
                "one for each point, named as in the points file"
            )
            raise InputError(cause, self.path, 1)
        self._export = Export(header, tags, self._stamps, faults)
        return self._export.snapshots(chain(head[header.line :], rest))

    def _from_json(self, lines: Iterable[str], faults: Faults) -> Iterator[Any]:
        """After a mistake, the rest is only checked, so that one message lists them all."""
        for line, message in self._messages(lines):
            faults.line = line
            for snapshot in snapshots_in(message, faults.reject):
                if not self._respell_time(snapshot, faults):
                    continue
                if not faults.is_broken:
                    yield snapshot
                    continue
                try:
                    envelope(snapshot)
                except Refusal as refusal:
                    faults.reject(refusal.reason, str(refusal))
                faults.check_count()
            if faults.is_broken and not self._size:  # a pipe may never end
                break
            faults.check_count()
        faults.raise_any()

    def _respell_time(self, snapshot: Any, faults: Faults) -> bool:
        """Put its time in RFC 3339, as the bus wants it. False if that fails."""
        time = snapshot.get("time") if type(snapshot) is dict else None
        if type(time) not in (str, int, float):
            return True  # `envelope` says what is wrong
        try:
            snapshot["time"] = format_time(self._stamps.seconds(str(time)))
        except ValueError as error:
            faults.reject_time(quote(time), error)
            return False
        return True

    def _messages(self, text: Iterable[str]) -> Iterator[tuple[int, str]]:
        """Each message, after the number of the line on which it starts."""
        stripped = enumerate((line.strip(" \t\n") for line in text), 1)
        lines = (entry for entry in stripped if entry[1])
        for number, line in lines:
            if _is_unfinished(line):
                yield from self._spread(number, line, lines)
            else:
                yield number, line
            break
        yield from lines

    def _lines(self) -> Iterator[str]:
        head = self._file.peek(_MAGIC_BYTES)[:_MAGIC_BYTES]
        encoding = json.detect_encoding(head)
        if encoding == "utf-8" and not head.decode("latin-1").strip().isprintable():
            decode(head, self.path)  # refuses an archive or a workbook by name
        errors = "surrogateescape" if encoding.startswith("utf-8") else "replace"
        with io.TextIOWrapper(self._file, encoding, errors) as text:
            for number, line in enumerate(iter(lambda: text.readline(MAX_MESSAGE_BYTES), ""), 1):
                if len(line) == MAX_MESSAGE_BYTES:
                    cause = f"the line is over {MAX_MESSAGE_BYTES >> 20} MiB"
                    raise InputError(f"{cause}; write one snapshot on each", self.path, number)
                yield (line if line.isascii() else _recoded(line)).replace("\x1a", "")

    def _spread(
        self, first: int, opening: str, lines: Iterator[tuple[int, str]]
    ) -> Iterator[tuple[int, str]]:
        """The objects of indented JSON. From the first that is broken, it goes on line by line."""
        kept, size = [(first, opening)], 0
        for entry in lines:
            kept.append(entry)
            if (size := size + len(entry[1])) > MAX_MESSAGE_BYTES:
                break
        text, start, row = "\n".join(line for _, line in kept), 0, 0
        while size <= MAX_MESSAGE_BYTES:
            begin = start + len(_BETWEEN_OBJECTS.match(text, start)[0])  # type: ignore[index]
            row += text.count("\n", start, begin)
            if begin == len(text):
                return
            try:
                start = _JSON.raw_decode(text, begin)[1]
            except (ValueError, RecursionError):
                break
            yield kept[row][0], text[begin:start]
            row += text.count("\n", begin, start)
        yield from kept[row:]


def _is_unfinished(line: str) -> bool:
    return line.count("{") + line.count("[") > line.count("}") + line.count("]")


def _recoded(line: str) -> str:
    """A line that is not UTF-8 is in the Windows code page; failing that, it is bad JSON."""
    try:
        return decode(line.encode("utf-8", "surrogateescape"), None)
    except InputError:
        return line
