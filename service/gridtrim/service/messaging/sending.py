"""Send snapshots to NATS: split to fit its payload limit, and acknowledged by the stream."""

import asyncio
from collections.abc import Iterator, Sequence
from typing import Any

import orjson
from nats.aio.client import Client

from gridtrim.service.messaging.stores import REQUEST_S

Snapshot = dict[str, Any]
WINDOW = 256  # messages that await their acknowledgement at one time


def payloads(snapshots: Snapshot | list[Snapshot], limit: int) -> Iterator[bytes]:
    """The snapshots as payloads within the limit. Anything larger is split in halves."""
    payload = orjson.dumps(snapshots)
    if len(payload) <= limit:
        yield payload
    elif isinstance(snapshots, list):
        half = len(snapshots) // 2
        for part in (snapshots[:half], snapshots[half:]) if half else snapshots:
            yield from payloads(part, limit)
    else:
        tables = {key: snapshots.get(key) or {} for key in ("values", "quality")}
        names = list(tables["values"] | tables["quality"])
        head = {"rtu": snapshots["rtu"], "time": snapshots["time"]}
        if len(names) < 2:
            yield orjson.dumps(head | tables)
            return
        for some in (names[: len(names) // 2], names[len(names) // 2 :]):
            parts = {key: {n: t[n] for n in some if n in t} for key, t in tables.items()}
            yield from payloads(head | parts, limit)


async def store(client: Client, messages: Sequence[tuple[str, bytes]]) -> None:
    """Returns once the stream has them all. Sending them again after an error does no harm."""
    context = client.jetstream(timeout=REQUEST_S)
    for start in range(0, len(messages), WINDOW):
        sending = [context.publish(*message) for message in messages[start : start + WINDOW]]
        for answer in await asyncio.gather(*sending, return_exceptions=True):
            if isinstance(answer, BaseException):
                raise answer
