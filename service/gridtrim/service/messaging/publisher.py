"""Publish results on NATS."""

import asyncio
from contextlib import suppress

from gridtrim.service.live.service import Service
from gridtrim.service.messaging import subjects
from gridtrim.service.messaging.connection import FLUSH_S
from gridtrim.service.messaging.link import NatsLink
from gridtrim.service.messaging.payloads import announcement, state_chunks
from gridtrim.service.results.frame_result import FrameResult

OUTBOX_RESULTS = 64  # enough for a burst of frames, and a bound if the server stalls


class NatsPublisher:
    """The queue of results that wait to be sent."""

    def __init__(self, link: NatsLink, service: Service) -> None:
        self._link, self._service = link, service
        self._outbox: asyncio.Queue[FrameResult] = asyncio.Queue(OUTBOX_RESULTS)
        self._is_sending = False
        service.serving.priority.watch(lambda: self._is_sending)

    async def finish(self) -> None:
        with suppress(TimeoutError):
            await asyncio.wait_for(self._outbox.join(), FLUSH_S * self._link.client.is_connected)

    def enqueue(self, result: FrameResult) -> None:
        if not self._link.client.is_connected:  # it would be out of date when it was sent
            self._service.metrics.unpublished.inc()
            return
        if self._outbox.full():
            self._outbox.get_nowait()
            self._outbox.task_done()
            self._service.metrics.unpublished.inc()
        self._outbox.put_nowait(result)

    async def publish_next(self) -> None:
        result, is_sent = await self._outbox.get(), False
        self._is_sending = True
        try:
            is_sent = await self._publish(result)
        finally:
            self._is_sending = False
            self._service.metrics.unpublished.inc(not is_sent)
            self._outbox.task_done()

    async def _publish(self, result: FrameResult) -> bool:
        client, grid = self._link.client, self._link.grid
        summary = await asyncio.to_thread(announcement, result, client.max_payload)
        is_current = self._service.is_active and result.age_s() <= self._service.serving.stale_s
        if not (client.is_connected and is_current):
            return False
        await client.publish(subjects.estimate(grid), summary)
        for chunk in await asyncio.to_thread(state_chunks, result, client.max_payload):
            await client.publish(subjects.state(grid), chunk)
        return True
