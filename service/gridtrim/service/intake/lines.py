"""Cut a recording's bytes into lines, and lines of JSON into messages."""

import io
import json
import re
from collections.abc import Iterable, Iterator
from pathlib import Path

from gridtrim.engine.formats.text import decode
from gridtrim.schemas.errors import InputError
from gridtrim.schemas.snapshots import MAX_MESSAGE_BYTES

_BETWEEN_OBJECTS = re.compile(r"[\s,\[\]]*")
_MAGIC_BYTES = 4  # they tell an encoding, or an archive
_JSON = json.JSONDecoder(parse_int=float)  # only extents are wanted, and a float has no digit limit


def lines_of(file: io.BufferedReader, path: Path) -> Iterator[str]:
    head = file.peek(_MAGIC_BYTES)[:_MAGIC_BYTES]
    encoding = json.detect_encoding(head)
    if encoding == "utf-8" and not head.decode("latin-1").strip().isprintable():
        decode(head, path)  # refuses an archive or a workbook by name
    errors = "surrogateescape" if encoding.startswith("utf-8") else "replace"
    with io.TextIOWrapper(file, encoding, errors) as text:
        for number, line in enumerate(iter(lambda: text.readline(MAX_MESSAGE_BYTES), ""), 1):
            if len(line) == MAX_MESSAGE_BYTES:
                cause = f"the line is over {MAX_MESSAGE_BYTES >> 20} MiB"
                raise InputError(f"{cause}; write one snapshot on each", path, number)
            yield (line if line.isascii() else _recoded(line)).replace("\x1a", "")


def messages_in(text: Iterable[str]) -> Iterator[tuple[int, str]]:
    """Each message, with the number of the line on which it starts."""
    stripped = enumerate((line.strip(" \t\n") for line in text), 1)
    lines = (entry for entry in stripped if entry[1])
    for number, line in lines:
        if _is_unfinished(line):
            yield from _indented_objects(number, line, lines)
        else:
            yield number, line
        break
    yield from lines


def _indented_objects(
    first: int, opening: str, lines: Iterator[tuple[int, str]]
) -> Iterator[tuple[int, str]]:
    """Split indented JSON into its objects. After a broken object, yield line by line."""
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
