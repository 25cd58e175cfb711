"""A result as NATS messages, each under the server's payload limit."""

from collections.abc import Iterator
from typing import Any

import orjson

from gridtrim.service.results.frame_result import FrameResult
from gridtrim.service.results.json_text import dumps, with_state

_NUMBERING_BYTES = 120  # a chunk's number, the count of chunks, and the keys of its lists


def announcement(result: FrameResult, limit: int) -> bytes:
    """The summary. Its lists are halved until it fits, so its status always gets through."""
    summary = result.heading | result.findings()
    payload, items = dumps(summary), limit
    while len(payload) > limit and items:
        items //= 2
        payload = dumps(_cut(summary, items) | {"truncated": True})
    return payload


def _cut(value: Any, items: int) -> Any:
    if isinstance(value, dict):
        return {key: _cut(member, items) for key, member in value.items()}
    if isinstance(value, list | tuple):
        return [_cut(item, items) for item in value[:items]]
    return value


def state_chunks(result: FrameResult, limit: int) -> list[bytes]:
    room = limit - len(dumps(result.heading)) - _NUMBERING_BYTES
    tables = result.pieces()
    chunks: list[list[list[bytes]]] = [[[] for _ in tables]]
    used = 0
    for table, pieces in enumerate(tables):
        for piece in _within(pieces, room):
            if used and used + len(piece) > room:
                chunks.append([[] for _ in tables])
                used = 0
            chunks[-1][table].append(piece)
            used += len(piece) + 1
    heading = result.heading | {"chunks": len(chunks)}
    return [
        with_state(dumps(heading | {"chunk": number}), chunk)
        for number, chunk in enumerate(chunks, 1)
    ]


def _within(pieces: list[bytes], room: int) -> Iterator[bytes]:
    for piece in pieces:
        if len(piece) <= room:
            yield piece
        else:  # a server with a very small limit
            yield from map(dumps, orjson.loads(b"[%b]" % piece))
