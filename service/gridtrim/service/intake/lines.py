"""Split the lines of a JSON recording into messages."""

import json
import re
from collections.abc import Iterable, Iterator

from gridtrim.schemas.snapshots import MAX_MESSAGE_BYTES

_BETWEEN_OBJECTS = re.compile(r"[\s,\[\]]*")
_JSON = json.JSONDecoder(parse_int=float)  # only extents are wanted, and a float has no digit limit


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
