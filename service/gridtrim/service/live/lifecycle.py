"""Start the service's parts in order, and stop them in the reverse."""

import asyncio
import signal
import socket
from collections.abc import AsyncIterator, Coroutine
from contextlib import AsyncExitStack, asynccontextmanager, suppress
from typing import Any

from gridtrim.service.api.app import make_app
from gridtrim.service.api.listener import serving
from gridtrim.service.bus.connection import Address
from gridtrim.service.bus.link import Link
from gridtrim.service.live.service import Service
from gridtrim.service.process import settle_process

_STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM)


@asynccontextmanager
async def running(
    service: Service, listener: socket.socket, bus: Address | None, token: str | None
) -> AsyncIterator[None]:
    """HTTP stops first and the bus last, so the frame in hand is still published."""
    app = make_app(service, token)
    settle_process()
    async with AsyncExitStack() as stack:
        if bus:
            await stack.enter_async_context(Link(service, bus).running())
        await stack.enter_async_context(service.running())
        await stack.enter_async_context(serving(app, listener))
        yield


def run_until_stopped(work: Coroutine[Any, Any, None]) -> None:
    """SIGINT or SIGTERM cancels the work, which then cleans up. A second one ends it at once."""

    async def main() -> None:
        loop, task = asyncio.get_running_loop(), asyncio.create_task(work)

        def stop(*_: object) -> None:
            for number in _STOP_SIGNALS:
                signal.signal(number, signal.SIG_DFL)
            loop.call_soon_threadsafe(task.cancel)

        for number in _STOP_SIGNALS:
            signal.signal(number, stop)
        with suppress(asyncio.CancelledError):
            await task

    asyncio.run(main())
