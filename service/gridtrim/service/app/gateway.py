"""Start a gateway's parts in order, and stop them in the reverse."""

import asyncio
import logging
from contextlib import AsyncExitStack
from typing import BinaryIO

from nats.aio.msg import Msg

from gridtrim.service.api.gateway import make_gateway_app
from gridtrim.service.api.listener import ListenConfig, serve_http
from gridtrim.service.clock import uptime_s
from gridtrim.service.gateways.config import GatewayPlan
from gridtrim.service.gateways.gateway import Gateway
from gridtrim.service.gateways.metrics import gateway_metrics
from gridtrim.service.gateways.outbox import Outbox
from gridtrim.service.messaging import subjects
from gridtrim.service.messaging.connection import NatsAddress
from gridtrim.service.messaging.link import NatsLink
from gridtrim.service.monitoring.logs import log

DRAIN_S = 3.0  # with the rest of the shutdown, within a container's usual 10 s


async def run_gateway(
    plan: GatewayPlan,
    listen: ListenConfig,
    address: NatsAddress | None,
    acknowledged: bool,
    record: BinaryIO | None,
) -> None:
    grid = plan.config.grid
    outbox = Outbox(grid, plan.config.queue_mb * 2**20, acknowledged) if address else None
    gateway = Gateway(plan, outbox, record)
    metrics = gateway_metrics(grid, gateway)
    nats = NatsLink(grid, metrics, address) if address else None

    async def interrogate(_: Msg | None = None) -> None:
        gateway.interrogate()

    async with AsyncExitStack() as stack:
        if nats and outbox:
            nats.listen(subjects.interrogate(grid), interrogate)
            jobs = [lambda: outbox.send(nats.client)]
            await stack.enter_async_context(nats.running(jobs, interrogate))
            stack.push_async_callback(_drain, outbox)
        app = make_gateway_app(gateway, nats, metrics, listen)
        await stack.enter_async_context(serve_http(app, listen, metrics))
        log(logging.INFO, "started", f"/healthz and /metrics are at {listen.url}", url=listen.url)
        await gateway.run()


async def _drain(outbox: Outbox) -> None:
    deadline = uptime_s() + DRAIN_S
    while outbox.size and uptime_s() < deadline:
        await asyncio.sleep(0.01)
    if outbox.size:
        log(logging.WARNING, "unsent", f"NATS has not taken the last {outbox.size:,} bytes")
