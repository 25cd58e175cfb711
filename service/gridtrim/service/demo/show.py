"""Run the service and a simulated feed side by side."""

import asyncio
from collections.abc import Awaitable, Callable, Iterator
from contextlib import AsyncExitStack

from gridtrim.engine.simulation.simulator import Scan, Simulator
from gridtrim.schemas.errors import GridtrimError
from gridtrim.service.api.listener import Door
from gridtrim.service.bus.connection import Address
from gridtrim.service.bus.feeder import feeding
from gridtrim.service.bus.storing import Snapshot
from gridtrim.service.demo.script import commentary
from gridtrim.service.live.lifecycle import running
from gridtrim.service.live.service import Service
from gridtrim.service.logs import logger
from gridtrim.service.publication import Publication, dumps

RESULT_S = 30.0  # beyond the first frame's wait, a result takes milliseconds


class Show:
    def __init__(
        self, service: Service, simulator: Simulator, scan_s: float, say: Callable[[str], None]
    ) -> None:
        self._service, self._simulator, self._scan_s, self._say = service, simulator, scan_s, say
        self._results: asyncio.Queue[Publication] = asyncio.Queue()

    async def run(self, scans: Iterator[Scan], door: Door, bus: Address | None) -> None:
        self._service.herald.listeners.append(self._results.put_nowait)
        async with AsyncExitStack() as stack:
            await stack.enter_async_context(running(self._service, door, bus))
            if bus:
                grid = self._service.model.grid
                feeder = await stack.enter_async_context(feeding(bus, grid, logger.warning))
            await self._play(scans, feeder.send if bus else self._send_in_process)

    async def _send_in_process(self, snapshot: Snapshot) -> None:
        await self._service.post(dumps(snapshot))

    async def _play(
        self, scans: Iterator[Scan], send: Callable[[Snapshot], Awaitable[None]]
    ) -> None:
        clock = asyncio.get_running_loop().time
        due = clock()
        for number, scan in enumerate(scans, 1):
            await asyncio.sleep(due - clock())
            due = max(due + self._scan_s, clock())
            for snapshot in self._simulator.snapshots(scan):
                await send(snapshot)
            for line in commentary(number, scan, await self._result_of(scan)):
                self._say(line)

    async def _result_of(self, scan: Scan) -> Publication:
        try:
            async with asyncio.timeout(RESULT_S + 2 * self._scan_s):
                while True:  # a visitor may post frames too
                    publication = await self._results.get()
                    if abs(publication.estimate.time - scan.frame.time) < self._scan_s / 2:
                        return publication
        except TimeoutError:
            raise GridtrimError("the service gave no result for a frame; see its log") from None
