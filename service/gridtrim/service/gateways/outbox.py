"""A bounded queue of messages for NATS, which never drops a status change."""

import asyncio
from collections import deque
from typing import NamedTuple

import orjson
from nats.aio.client import Client

from gridtrim.service.gateways.batching import Batch
from gridtrim.service.messaging import subjects
from gridtrim.service.messaging.connection import FLUSH_S
from gridtrim.service.messaging.sending import WINDOW, payloads, store

_ENTRY_BYTES = 200  # what Python adds to each entry's text


class _Entry(NamedTuple):
    """A batch, with its snapshots as JSON texts that commas separate."""

    time: float
    rtu: str
    changes: bytes
    latest: bytes

    @property
    def size(self) -> int:
        return len(self.changes) + len(self.latest) + _ENTRY_BYTES


class Outbox:
    """The batches that NATS has not confirmed, oldest first."""

    def __init__(self, grid: str, max_bytes: float, acknowledged: bool) -> None:
        self._grid, self._max_bytes, self._acknowledged = grid, max_bytes, acknowledged
        self._waiting: deque[_Entry] = deque()
        self._sending: list[_Entry] = []
        self._filled = asyncio.Event()
        self.size, self.published, self.dropped = 0, 0, 0
        self._change_bytes = 0

    def has_room(self) -> bool:
        """For more status changes. They may take half of the queue."""
        return self._change_bytes < self._max_bytes / 2

    def oldest(self) -> float | None:
        entries = self._sending or self._waiting
        return entries[0].time if entries else None

    def put(self, time: float, batches: list[Batch]) -> None:
        for rtu, changes, latest in batches:
            texts = (orjson.dumps(snapshots)[1:-1] for snapshots in (changes, latest))
            self._waiting.append(entry := _Entry(time, rtu, *texts))
            self._count(entry, 1)
        self._filled.set()

    def make_room(self) -> bool:
        """If it is full, keep only the status changes. Returns whether it was."""
        if self.size <= self._max_bytes:
            return False
        entries, self._waiting = self._waiting, deque()
        for entry in entries:
            self._count(entry, -1)
            self.dropped += bool(entry.latest)
            if entry.changes:
                self._waiting.append(kept := entry._replace(latest=b""))
                self._count(kept, 1)
        return True

    async def send(self, client: Client) -> None:
        """Send the next few messages. After an error, the next call sends the same again."""
        while not (self._sending or self._waiting):
            self._filled.clear()
            await self._filled.wait()
        if not self._sending:
            count = min(len(self._waiting), WINDOW)
            self._sending = [self._waiting.popleft() for _ in range(count)]
        messages = [
            (subjects.scada(self._grid, entry.rtu), payload)
            for entry in self._sending
            for payload in _payloads(entry, client.max_payload)
        ]
        if self._acknowledged:
            await store(client, messages)
        else:
            for message in messages:
                await client.publish(*message)
            await client.flush(FLUSH_S)
        self.published += len(messages)
        for entry in self._sending:
            self._count(entry, -1)
        self._sending = []

    def _count(self, entry: _Entry, sign: int) -> None:
        self.size += sign * entry.size
        if entry.changes:
            self._change_bytes += sign * (len(entry.changes) + _ENTRY_BYTES)


def _payloads(entry: _Entry, limit: int) -> list[bytes]:
    payload = b"[%b]" % b",".join(filter(None, (entry.changes, entry.latest)))
    return [payload] if len(payload) <= limit else list(payloads(orjson.loads(payload), limit))
