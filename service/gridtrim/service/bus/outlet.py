"""Publish results on the bus."""

import asyncio
from contextlib import suppress

from gridtrim.service.bus import subjects
from gridtrim.service.bus.connection import FLUSH_S
from gridtrim.service.bus.link import Link
from gridtrim.service.bus.payloads import announcement, state_chunks
from gridtrim.service.live.service import Service
from gridtrim.service.publication import Publication

OUTBOX_RESULTS = 64  # a burst of frames gets through; a stalled bus holds no more than this


class Outlet:
    def __init__(self, link: Link, service: Service) -> None:
        self._link, self._service = link, service
        self._outbox: asyncio.Queue[Publication] = asyncio.Queue(OUTBOX_RESULTS)
        service.herald.listeners.append(self._enqueue)
        link.jobs.append(self._publish_next)

    async def finish(self) -> None:
        with suppress(TimeoutError):
            await asyncio.wait_for(self._outbox.join(), FLUSH_S * self._link.client.is_connected)

    def _enqueue(self, publication: Publication) -> None:
        if not self._link.client.is_connected:  # it would be sent when it is no longer true
            self._service.metrics.unpublished.inc()
            return
        if self._outbox.full():
            self._outbox.get_nowait()
            self._outbox.task_done()
            self._service.metrics.unpublished.inc()
        self._outbox.put_nowait(publication)

    async def _publish_next(self) -> None:
        publication, is_sent = await self._outbox.get(), False
        try:
            is_sent = await self._publish(publication)
        finally:
            self._service.metrics.unpublished.inc(not is_sent)
            self._outbox.task_done()

    async def _publish(self, publication: Publication) -> bool:
        client, grid = self._link.client, self._link.grid
        summary = await asyncio.to_thread(announcement, publication, client.max_payload)
        is_current = self._service.is_active and publication.age_s() <= self._service.front.stale_s
        if not (client.is_connected and is_current):
            return False
        await client.publish(subjects.estimate(grid), summary)
        for chunk in await asyncio.to_thread(state_chunks, publication, client.max_payload):
            await client.publish(subjects.state(grid), chunk)
        return True
