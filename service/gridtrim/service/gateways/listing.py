"""Connect for a while, and list each address that is heard, for commissioning."""

import asyncio
import re
from collections.abc import Iterable
from typing import NamedTuple

from gridtrim.schemas.snapshots import Quality
from gridtrim.service.gateways.batching import Batcher
from gridtrim.service.gateways.config import ConnectionPlan, GatewayPlan
from gridtrim.service.gateways.link import Link, Sample
from gridtrim.service.gateways.reconnect import Reconnector


class ListedAddress(NamedTuple):
    """An address with its last reading, and its point if it has one."""

    address: str
    type: str
    value: float | None
    quality: str
    point: str


class _ListingLink(Link):
    """A link that keeps the last reading at every address."""

    lists_all = True

    def __init__(self, plan: ConnectionPlan, scan_s: float) -> None:
        super().__init__(plan, scan_s, Batcher())
        self.last: dict[str, tuple[str, float | None, str]] = {}

    def report(
        self,
        address: str,
        value: float | None,
        quality: Quality = "good",
        time: float | None = None,
        kind: str = "",
    ) -> None:
        self.alive()
        self.last[address] = kind, value, quality

    def sample(self, instant: float, samples: Iterable[Sample]) -> None:
        super().sample(instant, samples := list(samples))
        self.take_samples(instant - self.scan_s)
        for address, value, quality, kind in samples:
            self.report(address, value, quality, kind=kind)

    def rows(self) -> Iterable[ListedAddress]:
        for address in sorted({*self.last, *self.addresses}, key=_natural):
            point = self.plan.points.get(address)
            reading = self.last.get(address, ("", None, "not heard"))
            yield ListedAddress(f"{self.name}/{address}", *reading, point.name if point else "")


def _natural(address: str) -> str:
    return re.sub(r"\d+", lambda digits: digits[0].zfill(12), address)


async def list_addresses(
    plan: GatewayPlan, seconds: float
) -> tuple[list[ListedAddress], dict[str, str]]:
    """The addresses, and why each connection that gave none failed."""
    scan_s = min(plan.config.scan_s, 1.0)  # phasors are read only once a scan
    links = [_ListingLink(connection, scan_s) for connection in plan.connections]
    reconnectors = [Reconnector(link) for link in links]
    tasks = [asyncio.create_task(each.run()) for each in reconnectors]
    try:
        await asyncio.sleep(seconds)
        failures = {
            link.name: "it is connected, but reports nothing" if link.is_up else each.failure
            for link, each in zip(links, reconnectors, strict=True)
            if not link.last
        }
    finally:
        await asyncio.gather(*(task for task in tasks if task.cancel()), return_exceptions=True)
    return [row for link in links for row in link.rows()], failures
