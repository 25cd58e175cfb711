"""The field's side of NATS: send snapshots, and answer an interrogation."""

import asyncio
import time
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager, suppress

import orjson
from nats.aio.client import Client
from nats.aio.msg import Msg

from gridtrim.schemas.errors import GridtrimError, InputError
from gridtrim.service.messaging import subjects
from gridtrim.service.messaging.connection import (
    FLUSH_S,
    NATS_ERRORS,
    RETRY_S,
    NatsAddress,
    connect,
    describe,
    disconnect,
)
from gridtrim.service.messaging.sending import WINDOW, Snapshot, payloads, store

CONNECT_S = 5.0  # time for a server that starts together with the feed
STORE_S = 60.0  # enough for a cluster to elect a leader, or for a server to restart
DISCOVERY_S = 0.5  # every service has answered by then


class NatsFeed:
    """A connection, its unsent messages, and the latest values of each RTU."""

    def __init__(self, client: Client, grid: str, acknowledged: bool) -> None:
        self.grid, self._client, self._acknowledged = grid, client, acknowledged
        self._unsent: list[tuple[str, bytes]] = []
        self._known: dict[str, Snapshot] = {}  # all that each RTU has reported

    async def send(self, snapshot: Snapshot) -> None:
        """Send a snapshot. This waits while the client reconnects."""
        while self._client.is_reconnecting:
            await asyncio.sleep(RETRY_S)
        self._remember(snapshot)
        self._unsent += self._messages(snapshot)
        if not self._acknowledged or len(self._unsent) >= WINDOW:
            await self.flush()

    async def flush(self) -> None:
        """Send what is queued. With acknowledgements, repeat until the stream has stored it."""
        messages, self._unsent = self._unsent, []
        if not self._acknowledged:
            for message in messages:
                await self._client.publish(*message)
            return None
        deadline = time.monotonic() + STORE_S
        while True:
            try:
                return await store(self._client, messages)
            except NATS_ERRORS:
                if time.monotonic() > deadline:
                    raise
                await asyncio.sleep(RETRY_S)

    async def on_interrogation(self, _: Msg) -> None:
        for snapshot in list(self._known.values()):
            for message in self._messages(snapshot):
                await self._client.publish(*message)

    def _remember(self, snapshot: Snapshot) -> None:
        rtu, values = str(snapshot["rtu"]), snapshot.get("values") or {}
        known = self._known.setdefault(rtu, {"rtu": rtu, "values": {}, "quality": {}})
        known["time"] = snapshot["time"]
        known["values"] |= values
        kept = {point: word for point, word in known["quality"].items() if point not in values}
        known["quality"] = kept | (snapshot.get("quality") or {})

    def _messages(self, snapshot: Snapshot) -> list[tuple[str, bytes]]:
        subject = subjects.scada(self.grid, str(snapshot["rtu"]))
        return [(subject, payload) for payload in payloads(snapshot, self._client.max_payload)]


@asynccontextmanager
async def open_feed(
    address: NatsAddress, grid: str | None, warn: Callable[[str], None], acknowledged: bool = False
) -> AsyncIterator[NatsFeed]:
    client, last_error = Client(), "no answer"

    async def on_error(error: Exception) -> None:
        nonlocal last_error
        last_error = describe(error)
        if client.is_connected:
            warn(f"{address}: {last_error}")

    try:
        async with asyncio.timeout(CONNECT_S):
            await connect(client, address, on_error)
        feed = NatsFeed(client, grid or await _only_grid(client), acknowledged)
        await client.subscribe(subjects.interrogate(feed.grid), cb=feed.on_interrogation)
        yield feed
        await feed.flush()
        await client.flush(FLUSH_S)
    except NATS_ERRORS as error:
        cause = last_error if isinstance(error, TimeoutError) else describe(error)
        raise GridtrimError(f"cannot feed the bus at {address}: {cause}") from error
    finally:
        await disconnect(client)


async def _only_grid(client: Client) -> str:
    inbox = await client.subscribe(client.new_inbox())
    await client.publish(subjects.GRIDS, reply=inbox.subject)
    grids = set()
    with suppress(TimeoutError):
        while True:
            if data := (await inbox.next_msg(DISCOVERY_S)).data:
                grids.add(str(orjson.loads(data)["grid"]))
    if len(grids) != 1:
        found = f"NATS has the grids {', '.join(sorted(grids))}" if grids else "no service answers"
        raise InputError(f"{found}; name the grid with --grid")
    return grids.pop()
