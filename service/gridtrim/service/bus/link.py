"""The service's link to the bus: snapshots in, results out, and a connection that comes back."""

import asyncio
import logging
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress

from nats.aio.client import Client
from nats.aio.msg import Msg
from nats.errors import SlowConsumerError

from gridtrim.service.bus import subjects
from gridtrim.service.bus.connection import (
    FLUSH_S,
    RETRY_S,
    Address,
    connect,
    describe,
    disconnect,
)
from gridtrim.service.bus.payloads import announcement, state_chunks
from gridtrim.service.live.service import Service
from gridtrim.service.logs import Throttle, log
from gridtrim.service.publication import Publication, dumps

# The intake queue holds over ten scans of 70,000 RTUs.
PENDING_MESSAGES, PENDING_BYTES = 1_000_000, 256 * 2**20
OUTBOX_RESULTS = 64  # a burst of frames gets through; a stalled bus holds no more than this


class Link:
    def __init__(self, service: Service, address: Address) -> None:
        self._service, self._address, self._grid = service, address, service.model.grid
        self._client, self._throttle = Client(), Throttle()
        self._outbox: asyncio.Queue[Publication] = asyncio.Queue(OUTBOX_RESULTS)
        self._tried, self._closed = asyncio.Event(), asyncio.Event()

    @asynccontextmanager
    async def running(self) -> AsyncIterator[None]:
        """Enters once the first attempt to connect is over, however it went."""
        loop = asyncio.get_running_loop()

        def hand_over(publication: Publication) -> None:
            loop.call_soon_threadsafe(self._enqueue, publication)

        self._service.bus = "disconnected"
        self._service.runner.listeners.append(hand_over)
        tasks = [asyncio.create_task(job) for job in (self._stay_connected(), self._publish_all())]
        try:
            await self._tried.wait()
            yield
        finally:
            with suppress(TimeoutError):
                await asyncio.wait_for(self._outbox.join(), FLUSH_S)
            self._service.bus = "none"  # what follows is no outage
            for task in tasks:
                task.cancel()
            await asyncio.wait(tasks)
            await disconnect(self._client)

    async def _stay_connected(self) -> None:
        """The client reconnects by itself, but closes for good on some errors from the server."""
        while True:
            self._client, self._closed = Client(), asyncio.Event()
            try:
                await self._subscribe()
                await self._closed.wait()
            except Exception as error:
                await self._on_error(error)
                await disconnect(self._client)
            await asyncio.sleep(RETRY_S)

    async def _subscribe(self) -> None:
        await connect(
            self._client,
            self._address,
            self._on_error,
            reconnected_cb=self._on_connected,
            disconnected_cb=self._on_disconnected,
            closed_cb=self._on_closed,
        )
        await self._client.subscribe(
            subjects.all_scada(self._grid),
            cb=self._on_snapshot,
            pending_msgs_limit=PENDING_MESSAGES,
            pending_bytes_limit=PENDING_BYTES,
        )
        await self._client.subscribe(subjects.GRIDS, cb=self._on_roll_call)
        await self._on_connected()

    async def _on_connected(self) -> None:
        # Whatever changed while nobody listened is not going to be reported again unasked.
        await self._client.publish(subjects.interrogate(self._grid), dumps({"grid": self._grid}))
        await self._client.flush(FLUSH_S)
        self._service.bus = "connected"
        self._tried.set()
        log(logging.INFO, "bus_connected", f"listening to {self._address}")

    async def _on_disconnected(self) -> None:
        if self._service.bus == "connected":
            self._service.bus = "disconnected"
            log(logging.WARNING, "bus_disconnected", f"lost {self._address}; reconnecting")

    async def _on_closed(self) -> None:
        self._closed.set()

    async def _on_error(self, error: Exception) -> None:
        self._tried.set()
        if isinstance(error, SlowConsumerError):
            self._service.metrics.dropped.inc()
        cause = f"{self._address}: {describe(error)}"
        self._throttle.warn("bus_error", type(error).__name__, cause)

    async def _on_snapshot(self, message: Msg) -> None:
        outcome = await self._service.receive(message.data)
        if not outcome.accepted:
            await asyncio.sleep(0)  # a flood of rubbish must leave the other tasks their turn

    async def _on_roll_call(self, message: Msg) -> None:
        if message.reply:
            await message.respond(dumps({"grid": self._grid}))

    def _enqueue(self, publication: Publication) -> None:
        if self._outbox.full():
            self._outbox.get_nowait()
            self._outbox.task_done()
            self._service.metrics.unpublished.inc()
        self._outbox.put_nowait(publication)

    async def _publish_all(self) -> None:
        while True:
            publication = await self._outbox.get()
            try:
                await self._publish(publication)
            except Exception as error:
                self._service.metrics.unpublished.inc()
                await self._on_error(error)
            finally:
                self._outbox.task_done()

    async def _publish(self, publication: Publication) -> None:
        client, limit = self._client, self._client.max_payload
        if not client.is_connected:  # the client would send it later, when it is no longer true
            self._service.metrics.unpublished.inc()
            return
        summary = await asyncio.to_thread(announcement, publication, limit)
        await client.publish(subjects.estimate(self._grid), summary)
        for chunk in await asyncio.to_thread(state_chunks, publication, limit):
            await client.publish(subjects.state(self._grid), chunk)
