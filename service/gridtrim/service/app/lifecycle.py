"""Start a process's parts in order, and stop them in the reverse."""

import asyncio
import signal
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager, suppress

from gridtrim.schemas.errors import InputError
from gridtrim.schemas.overview import DemoView
from gridtrim.schemas.settings import StreamSettings
from gridtrim.service.api.application import make_app
from gridtrim.service.api.listener import ListenConfig, serve_http
from gridtrim.service.app.process import tune_process
from gridtrim.service.app.wiring import connected_to_nats
from gridtrim.service.live.service import Service
from gridtrim.service.live.serving import ServingState
from gridtrim.service.messaging.connection import NatsAddress
from gridtrim.service.messaging.link import NatsLink
from gridtrim.service.messaging.subscriber import ResultSubscriber


@asynccontextmanager
async def running(
    service: Service,
    listen: ListenConfig,
    nats: NatsAddress | None = None,
    stream: StreamSettings | None = None,
    demo: DemoView | None = None,
) -> AsyncIterator[None]:
    """Run an estimator. HTTP stops first and NATS last, so the last frame is still published."""
    link = NatsLink(service.model.grid, service.metrics, nats) if nats else None
    app = make_app(service.serving, service, link, listen, demo)
    stream = stream or StreamSettings()
    tune_process()
    async with AsyncExitStack() as stack:
        if link:
            await stack.enter_async_context(connected_to_nats(link, service, app, stream))
        await stack.enter_async_context(service.running())
        await stack.enter_async_context(serve_http(app, listen, service.metrics))
        yield


@asynccontextmanager
async def replicating(
    serving: ServingState, listen: ListenConfig, nats: NatsAddress
) -> AsyncIterator[None]:
    """Run a replica, which serves the results that it receives over NATS."""
    link = NatsLink(serving.grid, serving.metrics, nats)
    ResultSubscriber(serving).listen_on(link)
    app = make_app(serving, None, link, listen)
    async with serving.pauses.running(), link.running(), serve_http(app, listen, serving.metrics):
        yield


async def reload_on_hangup(service: Service) -> None:
    """Reload the model at each SIGHUP, for ever."""
    hangup = asyncio.Event()
    if hasattr(signal, "SIGHUP"):
        asyncio.get_running_loop().add_signal_handler(signal.SIGHUP, hangup.set)
    while await hangup.wait():
        hangup.clear()
        with suppress(InputError):  # it has been logged
            await service.reload()
