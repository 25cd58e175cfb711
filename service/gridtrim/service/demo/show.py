"""Run the service and a simulated feed side by side."""

import asyncio
from collections.abc import Awaitable, Callable, Iterator
from contextlib import AsyncExitStack
from itertools import islice
from typing import Final

from gridtrim.engine.estimator import Estimator
from gridtrim.engine.problem.estimate import Estimate
from gridtrim.engine.simulation.simulator import Scan, Simulator
from gridtrim.schemas.errors import GridtrimError
from gridtrim.schemas.estimation import EstimatorSettings
from gridtrim.schemas.overview import DemoView
from gridtrim.service.api.listener import Door
from gridtrim.service.bus.connection import Address
from gridtrim.service.bus.feeder import feeding
from gridtrim.service.bus.storing import Snapshot
from gridtrim.service.demo.script import BUTTONS, commentary, planted_in, scans, showing
from gridtrim.service.live.lifecycle import running
from gridtrim.service.live.service import Service
from gridtrim.service.logs import logger
from gridtrim.service.publication import Publication, dumps

TODAY: Final = "lnr"  # the method that control centres run
HOLD_SCANS = 4  # long enough to read the dashboard
RESULT_S = 30.0  # beyond the first frame's wait, a result takes milliseconds


class Show:
    def __init__(
        self, service: Service, simulator: Simulator, scan_s: float, say: Callable[[str], None]
    ) -> None:
        self._service, self._simulator, self._scan_s, self._say = service, simulator, scan_s, say
        self._results: asyncio.Queue[Publication] = asyncio.Queue()
        self._view = service.demo = DemoView(faults=BUTTONS)
        self._today = Estimator(
            simulator.network, simulator.points, EstimatorSettings(method=TODAY)
        )

    async def run(self, frames: int | None, door: Door, bus: Address | None) -> None:
        """A run that is to end hurries through its faults."""
        feed = islice(scans(self._simulator, self._view, 1 if frames else HOLD_SCANS), frames)
        self._service.herald.listeners.append(self._results.put_nowait)
        async with AsyncExitStack() as stack:
            stack.enter_context(self._today)
            await stack.enter_async_context(running(self._service, door, bus))
            if bus:
                grid = self._service.model.grid
                feeder = await stack.enter_async_context(feeding(bus, grid, logger.warning))
            await self._play(feed, feeder.send if bus else self._send_in_process)

    async def _send_in_process(self, snapshot: Snapshot) -> None:
        await self._service.post(dumps(snapshot))

    async def _play(
        self, feed: Iterator[Scan], send: Callable[[Snapshot], Awaitable[None]]
    ) -> None:
        clock = asyncio.get_running_loop().time
        due = clock()
        for number, scan in enumerate(feed, 1):
            await asyncio.sleep(due - clock())
            due = max(due + self._scan_s, clock())
            theirs = await asyncio.to_thread(self._today.step, scan.frame)
            for snapshot in self._simulator.snapshots(scan):
                await send(snapshot)
            publication = await self._result_of(scan)
            self._compare(scan, publication, theirs)
            for line in commentary(number, scan, publication, self._view.methods[0]):
                self._say(line)

    def _compare(self, scan: Scan, ours: Publication, theirs: Estimate) -> None:
        view, points, base_mva = self._view, self._simulator.points, ours.model.network.base_mva
        estimates = (ours.origin.settings.method, ours.estimate), (TODAY, theirs)
        view.planted, view.bad_meters = planted_in(scan), int((scan.bad & points.analog).sum())
        view.methods = [showing(name, scan, points, each, base_mva) for name, each in estimates]

    async def _result_of(self, scan: Scan) -> Publication:
        try:
            async with asyncio.timeout(RESULT_S + 2 * self._scan_s):
                while True:  # a visitor may post frames too
                    publication = await self._results.get()
                    if abs(publication.estimate.time - scan.frame.time) < self._scan_s / 2:
                        return publication
        except TimeoutError:
            raise GridtrimError("the service gave no result for a frame; see its log") from None
