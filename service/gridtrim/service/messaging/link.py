"""A process's connection to NATS. Its subscriptions and jobs resume after a reconnection."""

import asyncio
import logging
from collections.abc import AsyncIterator, Awaitable, Callable, Sequence
from contextlib import asynccontextmanager
from typing import Any, Literal

from nats.aio.client import Client
from nats.aio.msg import Msg
from nats.errors import SlowConsumerError

from gridtrim.service.messaging.batching import install_batching_parser
from gridtrim.service.messaging.connection import (
    FLUSH_S,
    RETRY_S,
    NatsAddress,
    connect,
    describe,
    disconnect,
)
from gridtrim.service.monitoring.logs import LogThrottle, log
from gridtrim.service.monitoring.metrics import ProcessMetrics
from gridtrim.service.tasks import cancel_until_done

# A subscription's queue holds over ten scans of 70,000 RTUs.
PENDING_LIMITS: dict[str, Any] = {"pending_msgs_limit": 10**6, "pending_bytes_limit": 256 * 2**20}

Handler = Callable[[Msg], Awaitable[None]]
Job = Callable[[], Awaitable[None]]


class NatsLink:
    """The client, the state of its connection, and its subscriptions."""

    def __init__(self, grid: str, metrics: ProcessMetrics, address: NatsAddress) -> None:
        self.grid, self._metrics, self._address = grid, metrics, address
        self.state: Literal["connected", "disconnected", "none"] = "none"
        metrics.nats_configured.set(1)
        metrics.nats_connected.set_function(lambda: self.state == "connected")
        self._renew_client()
        self._throttle = LogThrottle()
        self._listeners: list[tuple[str, str, Handler]] = []
        self._tried = asyncio.Event()

    def _renew_client(self) -> None:
        self.client, self._closed = Client(), asyncio.Event()
        self._parser = install_batching_parser(self.client, self.grid)

    def listen(self, subject: str, handler: Handler, queue: str = "") -> None:
        """Add a subscription. Call it before `running`."""
        self._listeners.append((subject, queue, handler))

    @asynccontextmanager
    async def running(
        self, jobs: Sequence[Job] = (), on_connect: Job | None = None
    ) -> AsyncIterator[None]:
        """Stay connected. The block starts after the first attempt, even if that has failed.

        Each job is started again, while connected, whenever it ends or raises. `on_connect` runs at
        every connection.
        """
        self.state = "disconnected"
        self._on_connect = on_connect
        work = self._stay_connected(), *map(self._repeat, jobs)
        tasks = [asyncio.create_task(each) for each in work]
        try:
            await self._tried.wait()
            yield
        finally:
            self.state = "none"  # so that the shutdown is not logged as an outage
            await cancel_until_done(*tasks)
            await disconnect(self.client)

    async def report_error(self, error: Exception) -> None:
        self._tried.set()
        if isinstance(error, SlowConsumerError):
            self._metrics.dropped.inc(self._parser.batch_size)
            self._metrics.last_loss.set_to_current_time()
        cause = f"{self._address}: {describe(error)}"
        self._throttle.warn("bus_error", type(error).__name__, cause)

    async def _repeat(self, job: Job) -> None:
        while True:
            while self.state != "connected":
                await asyncio.sleep(RETRY_S / 10)
            try:
                await job()
            except Exception as error:
                await self.report_error(error)
                await asyncio.sleep(RETRY_S)

    async def _stay_connected(self) -> None:
        """The client reconnects by itself, but closes for good on some errors from the server."""
        while True:
            self._renew_client()
            try:
                await self._subscribe()
                await self._closed.wait()
            except Exception as error:
                await self.report_error(error)
                await disconnect(self.client)
            await asyncio.sleep(RETRY_S)

    async def _subscribe(self) -> None:
        await connect(
            self.client,
            self._address,
            self.report_error,
            reconnected_cb=self._on_connected,
            disconnected_cb=self._on_disconnected,
            closed_cb=self._on_closed,
        )
        for subject, queue, handler in self._listeners:
            await self.client.subscribe(subject, queue, handler, **PENDING_LIMITS)
        await self._on_connected()

    async def _on_connected(self) -> None:
        if self._on_connect:
            await self._on_connect()
        await self.client.flush(FLUSH_S)
        self.state = "connected"
        self._tried.set()
        log(logging.INFO, "bus_connected", f"listening to {self._address}")

    async def _on_disconnected(self) -> None:
        if self.state == "connected":
            self.state = "disconnected"
            log(logging.WARNING, "bus_disconnected", f"lost {self._address}; reconnecting")

    async def _on_closed(self) -> None:
        self._closed.set()
