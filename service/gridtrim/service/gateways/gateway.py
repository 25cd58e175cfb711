"""Cut a scan from all links at each multiple of the scan time, and queue it for NATS."""

import asyncio
import math
import time
from contextlib import suppress
from typing import BinaryIO

import orjson

from gridtrim.schemas.gateway import C37118Connection
from gridtrim.service.gateways.batching import Batch, Batcher
from gridtrim.service.gateways.config import GatewayPlan
from gridtrim.service.gateways.link import Link
from gridtrim.service.gateways.outbox import Outbox
from gridtrim.service.gateways.reconnect import Reconnector
from gridtrim.service.monitoring.logs import LogThrottle


class Gateway:
    """The links, their batchers, and the queue and the recording that take their snapshots.

    Phasors have a batcher of their own: they come a moment after their instant, and SCADA values
    of that moment belong to the next scan.
    """

    def __init__(self, plan: GatewayPlan, outbox: Outbox | None, record: BinaryIO | None) -> None:
        self._config, self.outbox, self._record = plan.config, outbox, record
        self._scada, self._phasors = Batcher(), Batcher()
        self.links: list[Link] = []
        self._phasor_links: list[Link] = []
        for connection in plan.connections:
            is_phasor = isinstance(connection.settings, C37118Connection)
            link = Link(connection, plan.config.scan_s, self._phasors if is_phasor else self._scada)
            self.links.append(link)
            self._phasor_links += [link] * is_phasor
        self._reconnectors = [Reconnector(link, self._has_room) for link in self.links]
        self._throttle = LogThrottle()
        self._scan = self._scan_at(time.time())
        self._sends_everything = True
        self.last_overflow = 0.0

    def interrogate(self) -> None:
        """Send every point in the next scan."""
        self._sends_everything = True

    async def run(self) -> None:
        """At the end, one more scan takes the last status changes, and the loss of all values."""
        try:
            async with asyncio.TaskGroup() as tasks:
                for reconnector in self._reconnectors:
                    tasks.create_task(reconnector.run())
                while True:
                    await self._next_scan()
        finally:
            after, end = self._time(self._scan), self._time(self._scan + 1)
            cuts = (batcher.cut(after, end, False) for batcher in (self._scada, self._phasors))
            self._queue(end, [batch for cut in cuts for batch in cut])

    async def _next_scan(self) -> None:
        while (scan := self._scan_at(now := time.time())) == self._scan:
            await asyncio.sleep(self._time(scan + 1) - now)
        if scan == self._scan - 1:  # the clock was set back a little
            return await asyncio.sleep(self._time(self._scan) - now)
        # After a pause or a step of the clock, the estimator may have given the values up.
        everything = self._sends_everything or scan != self._scan + 1
        after, end = self._time(scan - 1), self._time(scan)
        self._scan, self._sends_everything = scan, False
        for reconnector in self._reconnectors:
            reconnector.check()
        batches = list(self._scada.cut(after, end, everything))
        try:
            await self._take_phasors(end)
        finally:
            self._queue(end, [*batches, *self._phasors.cut(after, end, everything)])
        return None

    async def _take_phasors(self, instant: float) -> None:
        with suppress(TimeoutError):
            async with asyncio.timeout(instant + self._config.phasor_wait - time.time()):
                for link in self._phasor_links:
                    while link.awaits(instant):
                        link.sampled.clear()
                        await link.sampled.wait()
        for link in self._phasor_links:
            link.take_samples(instant)

    def _queue(self, end: float, batches: list[Batch]) -> None:
        """One message for each RTU, since a frame may close between two."""
        by_rtu: dict[str, Batch] = {}
        for batch in batches:
            merged = by_rtu.setdefault(batch.rtu, Batch(batch.rtu, [], []))
            merged.changes.extend(batch.changes)
            merged.latest.extend(batch.latest)
        if self.outbox:
            self.outbox.put(end, list(by_rtu.values()))
            if self.outbox.make_room():
                self._sends_everything, self.last_overflow = True, time.time()
                cause = (
                    "NATS takes too little; the queued analogs are dropped, but no status change"
                )
                self._throttle.warn("queue_full", "overflow", cause)
        if self._record:
            self._write(self._record, list(by_rtu.values()))

    def _write(self, file: BinaryIO, batches: list[Batch]) -> None:
        snapshots = (each for batch in batches for each in (*batch.changes, *batch.latest))
        lines = b"".join(orjson.dumps(each) + b"\n" for each in snapshots)
        try:
            file.write(lines)
            file.flush()
        except OSError as error:
            self._sends_everything = True
            self._throttle.warn("record_failed", "os_error", f"{file.name}: {error.strerror}")

    def _has_room(self) -> bool:
        return self.outbox is None or self.outbox.has_room()

    def _scan_at(self, now: float) -> int:
        return math.floor(now / self._config.scan_s)

    def _time(self, scan: int) -> float:
        return round(scan * self._config.scan_s, 6)
