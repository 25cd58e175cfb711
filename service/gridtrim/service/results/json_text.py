"""Serialise JSON, and join parts that are already serialised."""

from collections.abc import Sequence
from typing import Any

import orjson

TABLES = ("buses", "branches", "generators", "loads")


def dumps(document: Any) -> bytes:
    return orjson.dumps(document, option=orjson.OPT_SERIALIZE_NUMPY)


def merge_objects(*objects: bytes) -> bytes:
    """One JSON object with the members of all these. None of them may be empty."""
    return b"{%b}" % b",".join(memoryview(text)[1:-1] for text in objects)


def with_state(before: bytes, tables: Sequence[list[bytes]], after: bytes = b"{}") -> bytes:
    """One JSON object: the members of `before`, the state, and the members of `after`.

    The state can be megabytes, so it is copied only once.
    """
    parts = [b"{" if before == b"{}" else before[:-1] + b","]
    for name, pieces in zip(TABLES, tables, strict=True):
        between = [b","] * max(2 * len(pieces) - 1, 0)
        between[::2] = pieces
        parts += [b'"%b":[' % name.encode(), *between, b"],"]
    parts[-1] = b"]}" if after == b"{}" else b"]," + after[1:]
    return b"".join(parts)
