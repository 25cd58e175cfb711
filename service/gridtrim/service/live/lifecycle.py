"""Start a process's parts in order, and stop them in the reverse."""

import asyncio
import signal
from collections.abc import AsyncIterator, Coroutine
from contextlib import AsyncExitStack, asynccontextmanager, suppress
from typing import Any

from gridtrim.schemas.errors import InputError
from gridtrim.schemas.settings import StreamSettings
from gridtrim.service.api.app import make_app
from gridtrim.service.api.listener import Door, serving
from gridtrim.service.bus.connection import Address
from gridtrim.service.bus.link import Link
from gridtrim.service.bus.member import member_of
from gridtrim.service.bus.mirror import Mirror
from gridtrim.service.bus.relay import Relay
from gridtrim.service.live.front import Front
from gridtrim.service.live.service import Service
from gridtrim.service.process import settle_process

_STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM)


@asynccontextmanager
async def running(
    service: Service, door: Door, bus: Address | None = None, stream: StreamSettings | None = None
) -> AsyncIterator[None]:
    """HTTP stops first and the bus last, so the frame in hand is still published."""
    link = Link(service.front, bus) if bus else None
    app = make_app(
        service.front, service, Relay(link) if link else None, door.settings, door.is_local
    )
    settle_process()
    async with AsyncExitStack() as stack:
        if link:
            await stack.enter_async_context(
                member_of(link, service, app, stream or StreamSettings())
            )
        await stack.enter_async_context(service.running())
        await stack.enter_async_context(serving(app, door))
        yield


@asynccontextmanager
async def replicating(front: Front, door: Door, bus: Address) -> AsyncIterator[None]:
    link = Link(front, bus)
    Mirror(link, front)
    app = make_app(front, None, Relay(link), door.settings, door.is_local)
    async with link.running(), serving(app, door):
        yield


async def reload_on_hangup(service: Service) -> None:
    """For ever."""
    hangup = asyncio.Event()
    if hasattr(signal, "SIGHUP"):
        asyncio.get_running_loop().add_signal_handler(signal.SIGHUP, hangup.set)
    while await hangup.wait():
        hangup.clear()
        with suppress(InputError):  # it has been logged
            await service.reload()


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
