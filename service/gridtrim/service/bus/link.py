"""A process's connection to the bus. It comes back, with its subscriptions and its jobs."""

import asyncio
import logging
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager

from nats.aio.client import Client
from nats.aio.msg import Msg
from nats.errors import SlowConsumerError

from gridtrim.service.bus.connection import FLUSH_S, RETRY_S, Address, connect, describe, disconnect
from gridtrim.service.bus.runs import parse_in_runs
from gridtrim.service.live.front import Front
from gridtrim.service.logs import Throttle, log

# A subscription's queue holds over ten scans of 70,000 RTUs.
PENDING_MESSAGES, PENDING_BYTES = 1_000_000, 256 * 2**20

Handler = Callable[[Msg], Awaitable[None]]
Job = Callable[[], Awaitable[None]]


class Link:
    """Set up what it listens to and does before it runs."""

    def __init__(self, front: Front, address: Address) -> None:
        self.grid = front.grid
        self._renew_client()
        self.greetings: list[Job] = []  # done at each connection
        self.jobs: list[Job] = []  # each runs while there is one, and again when it ends or raises
        self._front, self._address, self._throttle = front, address, Throttle()
        self._listeners: list[tuple[str, str, Handler]] = []
        self._tried = asyncio.Event()

    def _renew_client(self) -> None:
        self.client, self._closed = Client(), asyncio.Event()
        self._parser = parse_in_runs(self.client, self.grid)

    def listen(self, subject: str, handler: Handler, queue: str = "") -> None:
        self._listeners.append((subject, queue, handler))

    @asynccontextmanager
    async def running(self) -> AsyncIterator[None]:
        """Enters once the first attempt to connect is over, however it went."""
        self._front.bus = "disconnected"
        work = self._stay_connected(), *map(self._persist, self.jobs)
        tasks = [asyncio.create_task(each) for each in work]
        try:
            await self._tried.wait()
            yield
        finally:
            self._front.bus = "none"  # what follows is no outage
            # The client swallows a cancellation that comes while it sends.
            while tasks := [task for task in tasks if task.cancel()]:
                await asyncio.wait(tasks, timeout=RETRY_S)
            await disconnect(self.client)

    async def complain(self, error: Exception) -> None:
        self._tried.set()
        if isinstance(error, SlowConsumerError):
            self._front.metrics.dropped.inc(self._parser.in_hand)
        cause = f"{self._address}: {describe(error)}"
        self._throttle.warn("bus_error", type(error).__name__, cause)

    async def _persist(self, job: Job) -> None:
        while True:
            while self._front.bus != "connected":
                await asyncio.sleep(RETRY_S / 10)
            try:
                await job()
            except Exception as error:
                await self.complain(error)
                await asyncio.sleep(RETRY_S)

    async def _stay_connected(self) -> None:
        """The client reconnects by itself, but closes for good on some errors from the server."""
        while True:
            self._renew_client()
            try:
                await self._subscribe()
                await self._closed.wait()
            except Exception as error:
                await self.complain(error)
                await disconnect(self.client)
            await asyncio.sleep(RETRY_S)

    async def _subscribe(self) -> None:
        await connect(
            self.client,
            self._address,
            self.complain,
            reconnected_cb=self._on_connected,
            disconnected_cb=self._on_disconnected,
            closed_cb=self._on_closed,
        )
        for subject, queue, handler in self._listeners:
            await self.client.subscribe(
                subject,
                queue,
                handler,
                pending_msgs_limit=PENDING_MESSAGES,
                pending_bytes_limit=PENDING_BYTES,
            )
        await self._on_connected()

    async def _on_connected(self) -> None:
        for greeting in self.greetings:
            await greeting()
        await self.client.flush(FLUSH_S)
        self._front.bus = "connected"
        self._tried.set()
        log(logging.INFO, "bus_connected", f"listening to {self._address}")

    async def _on_disconnected(self) -> None:
        if self._front.bus == "connected":
            self._front.bus = "disconnected"
            log(logging.WARNING, "bus_disconnected", f"lost {self._address}; reconnecting")

    async def _on_closed(self) -> None:
        self._closed.set()
