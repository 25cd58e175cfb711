"""Read the messages of a snapshots file one by one, however the file was saved."""

import io
import json
import re
from collections.abc import Iterator
from pathlib import Path

from gridtrim.engine.formats.text import decode
from gridtrim.schemas.errors import InputError
from gridtrim.schemas.snapshots import MAX_MESSAGE_BYTES

_BETWEEN_OBJECTS = re.compile(r"[\s,\[\]]*")
_MAGIC_BYTES = 4  # they tell an encoding, or an archive
_JSON = json.JSONDecoder(parse_int=float)  # only extents are wanted, and a float has no digit limit


class Recording:
    """JSON Lines, streamed. A file that spreads its snapshots over lines is read whole."""

    def __init__(self, path: Path) -> None:
        self.path = path
        try:
            self._size = path.stat().st_size
            self._file = path.open("rb")
        except OSError as error:
            raise InputError(f"cannot be read: {error.strerror}; check the path", path) from error

    def close(self) -> None:
        self._file.close()

    def broken(self, line: int, cause: str) -> InputError:
        return InputError(f"{cause} (--keep-going skips such snapshots)", self.path, line)

    def share_read(self) -> float | None:
        """From 0 to 1, or None for a pipe."""
        if self._file.closed:
            return 1.0
        return self._file.tell() / self._size if self._size and self._file.seekable() else None

    def __iter__(self) -> Iterator[tuple[int, str]]:
        """Each message, after the number of the line on which it starts."""
        lines = self._lines()
        for number, line in lines:
            if _is_unfinished(line):
                yield from self._spread(number, line, lines)
            else:
                yield number, line
            break
        yield from lines

    def _lines(self) -> Iterator[tuple[int, str]]:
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
                if line := (line if line.isascii() else _recoded(line)).strip(" \t\n\x1a"):
                    yield number, line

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
