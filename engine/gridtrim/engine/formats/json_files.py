"""Parse and write JSON files, and find the line and the name of a value in one."""

import json
import re
from collections import Counter
from collections.abc import Container, Iterator
from typing import Any

import orjson

from gridtrim.engine.formats.text import quoted
from gridtrim.schemas.errors import InputError

JsonPath = tuple[str | int, ...]  # keys and indices, from the top of the document

_BETWEEN = re.compile(r"[\s,:]*")
_DECODER = json.JSONDecoder()
_SURROGATE = re.compile(r"\\u[dD][89a-fA-F]")
_ESCAPE = re.compile(r"\\(?:ud[89ab]..\\ud[c-f]..|(ud[89a-f]..)|.)", re.IGNORECASE)


def _check_characters(text: str, source: object) -> None:
    """Refuse an escaped half of a surrogate pair, which could not be written out as UTF-8."""
    escapes = _ESCAPE.finditer(text) if _SURROGATE.search(text) else ()
    if surrogate := next((escape for escape in escapes if escape[1]), None):
        line = text.count("\n", 0, surrogate.start()) + 1
        raise InputError(f"{quoted(surrogate[0])} is half of a character; remove it", source, line)


def parse_json(text: str, source: object) -> Any:
    def members(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        found = dict(pairs)
        if len(found) < len(pairs):
            key = Counter(key for key, _ in pairs).most_common(1)[0][0]
            owner = quoted(found["name"]) if isinstance(found.get("name"), str) else "an object"
            raise InputError(f"{owner} has the key {quoted(key)} twice; remove one", source)
        return found

    _check_characters(text, source)
    try:
        return json.loads(text, object_pairs_hook=members)
    except json.JSONDecodeError as error:
        cause = f"this is not valid JSON: {error.msg.lower()} (column {error.colno})"
        raise InputError(cause, source, error.lineno) from None
    except (RecursionError, ValueError):
        cause = "the JSON is nested too deeply, or has a number that is too long"
        raise InputError(cause, source) from None


def json_by_lines(members: dict[str, Any], tables: Container[str]) -> bytes:
    """An object with one line for each member, and for each item of the members in `tables`."""
    lines = []
    for key, value in members.items():
        if key in tables:
            text = b"[\n    %b\n  ]" % b",\n    ".join(map(orjson.dumps, value))
        else:
            text = orjson.dumps(value)
        lines.append(b'"%b": %b' % (key.encode(), text))
    return b"{\n  %b\n}\n" % b",\n  ".join(lines)


class LineFinder:
    """A JSON text, and the offsets of the members of each container scanned so far."""

    def __init__(self, text: str) -> None:
        self._text = text
        self._members: dict[int, dict[str | int, int]] = {}

    def line(self, path: JsonPath) -> int:
        """The line of the value at this path, or of its nearest ancestor that exists."""
        at = self._skip(0)
        for step in path:
            if at not in self._members:
                self._members[at] = dict(self._walk(at))
            at = self._members[at].get(step, at)
        return self._text.count("\n", 0, at) + 1

    def _skip(self, at: int) -> int:
        match = _BETWEEN.match(self._text, at)
        return match.end() if match else at

    def _walk(self, at: int) -> Iterator[tuple[str | int, int]]:
        opening, index = self._text[at], 0
        at = self._skip(at + 1)
        while opening in "[{" and self._text[at] not in "]}":
            key: str | int = index
            if opening == "{":
                key, end = _DECODER.raw_decode(self._text, at)
                at = self._skip(end)
            yield key, at
            at, index = self._skip(_DECODER.raw_decode(self._text, at)[1]), index + 1


def describe_path(document: Any, path: JsonPath) -> str:
    """The path as a message shows it: `loads['Mill'].node`. A nameless entry shows its index."""
    words, value = "", document
    for step in path:
        if isinstance(step, int):
            value = value[step]
            name = value.get("name") if isinstance(value, dict) else None
            words += f"[{quoted(name) if isinstance(name, str) else step}]"
        else:
            value = value.get(step) if isinstance(value, dict) else None
            words += f".{step if step.isidentifier() else quoted(step)}"
    return words.removeprefix(".")
