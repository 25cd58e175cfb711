"""Accept HTTP connections, within limits on their number, their time and their unsent bytes.

uvicorn accepts every connection and waits for a request for ever, so clients that stall would take
all the process's files. It keeps the protocol, and we accept for it.
"""

import asyncio
import socket
import ssl
import sys
from collections.abc import Callable
from contextlib import suppress
from enum import Enum

import h11
import uvicorn
from uvicorn.protocols.http.h11_impl import H11Protocol

from gridtrim.service.clock import uptime_s
from gridtrim.service.monitoring.logs import LogThrottle
from gridtrim.service.monitoring.metrics import ProcessMetrics
from gridtrim.service.tasks import cancel_until_done

RESERVED_FILES = 128  # for NATS, the history, the kernels' cache and the model's files
MAX_UNSENT_BYTES = 128 * 2**20  # of all the responses that their clients have not read
MIN_STALL_S = 0.25  # a connection is not closed to make room before it has waited this long
CHECK_S = 0.05


class Wait(Enum):
    """What a connection waits for its client to do."""

    HEAD = "send a request's head"
    BODY = "send a request's body"
    READ = "read a response"


LIMIT_S = {Wait.HEAD: 10.0, Wait.BODY: 60.0, Wait.READ: 60.0}


def connection_limit(wanted: int) -> int:
    if sys.platform == "win32":
        return wanted
    import resource

    files = resource.getrlimit(resource.RLIMIT_NOFILE)[0]
    if files == resource.RLIM_INFINITY:
        return wanted
    return min(wanted, max(files - RESERVED_FILES, files // 4))


class _Connection(H11Protocol):
    """uvicorn's protocol, with what the connection waits for, and since when."""

    def __init__(self, server: uvicorn.Server, on_unsent: Callable[[], None]) -> None:
        super().__init__(server.config, server.server_state, {})
        self.ended, self._on_unsent = asyncio.Event(), on_unsent
        self.waits_for: Wait | None = Wait.HEAD
        self.since = uptime_s()

    def unsent(self) -> int:
        is_open = self.transport is not None and not self.ended.is_set()
        return self.transport.get_write_buffer_size() if is_open else 0

    def update(self) -> None:
        theirs = {h11.IDLE: Wait.HEAD, h11.SEND_BODY: Wait.BODY}.get(self.conn.their_state)
        if self.cycle and self.cycle.response_complete:  # all that is left is to close
            theirs = theirs or Wait.HEAD
        if (wait := Wait.READ if self.unsent() else theirs) != self.waits_for:
            self.waits_for, self.since = wait, uptime_s()

    def on_response_complete(self) -> None:
        super().on_response_complete()
        self.since = uptime_s()
        if self.unsent():
            self._on_unsent()

    def connection_lost(self, exc: Exception | None) -> None:
        super().connection_lost(exc)
        self.ended.set()


class ConnectionPool:
    """The open connections of one listening socket, each with the task that holds it open."""

    def __init__(
        self,
        server: uvicorn.Server,
        tls: ssl.SSLContext | None,
        limit: int,
        metrics: ProcessMetrics,
    ) -> None:
        self._server, self._tls, self._limit, self._metrics = server, tls, limit, metrics
        self._open: dict[_Connection, asyncio.Task[None]] = {}
        self._throttle = LogThrottle()

    async def accept(self, listener: socket.socket) -> None:
        """For ever. While the pool is full, new connections wait in the kernel's queue."""
        listener.setblocking(False)
        while True:
            try:
                client, _ = await asyncio.get_running_loop().sock_accept(listener)
            except OSError as error:
                self._throttle.warn("accept_error", "accept", str(error))
                await asyncio.sleep(CHECK_S)
                continue
            connection = _Connection(self._server, self._limit_unsent)
            self._open[connection] = asyncio.create_task(self._hold(connection, client))
            await asyncio.sleep(0)
            while len(self._open) > self._limit:
                await self._make_room()

    async def close_stalled(self) -> None:
        """For ever."""
        while True:
            await asyncio.sleep(MIN_STALL_S)
            for connection, wait, seconds in self._waiting():
                if seconds > LIMIT_S[wait]:
                    self._close(connection, f"did not {wait.value} in {LIMIT_S[wait]:g} s")

    async def close_all(self) -> None:
        await cancel_until_done(*self._open.values())

    async def _hold(self, connection: _Connection, client: socket.socket) -> None:
        loop = asyncio.get_running_loop()
        try:
            with suppress(OSError):  # a failed TLS handshake
                await loop.connect_accepted_socket(lambda: connection, client, ssl=self._tls)
                await connection.ended.wait()
        finally:
            self._open.pop(connection, None)
            if connection.transport and not connection.ended.is_set():
                connection.transport.abort()

    def _waiting(self) -> list[tuple[_Connection, Wait, float]]:
        """The connections that wait for their clients, and for how many seconds."""
        for connection in self._open:
            connection.update()
        now = uptime_s()
        return [(each, each.waits_for, now - each.since) for each in self._open if each.waits_for]

    async def _make_room(self) -> None:
        """Close the longest wait, of those with no request first. Or else let some time pass."""
        stalled = [each for each in self._waiting() if each[2] >= MIN_STALL_S]
        stalled.sort(key=lambda each: (each[1] != Wait.HEAD, -each[2]))
        for connection, wait, _ in stalled[: self._limit // 16 + 1]:  # one search serves several
            self._close(connection, f"did not {wait.value}, and {self._limit} connections are open")
        await asyncio.sleep(0 if stalled else CHECK_S)

    def _limit_unsent(self) -> None:
        unread = sorted(filter(_Connection.unsent, self._open), key=lambda each: each.since)
        excess = sum(map(_Connection.unsent, unread)) - MAX_UNSENT_BYTES
        for connection in unread[:-1]:
            if excess > 0:
                excess -= connection.unsent()
                self._close(connection, f"did not {Wait.READ.value}, and too many are unread")

    def _close(self, connection: _Connection, cause: str) -> None:
        self._open.pop(connection).cancel()
        self._metrics.closed_connections.inc()
        client = connection.client[0] if connection.client else "a client"
        self._throttle.warn("connection_closed", "stalled", f"{client} {cause}")
