"""Run the service and a simulated feed side by side."""

import asyncio
from collections.abc import Awaitable, Callable, Iterator
from contextlib import AsyncExitStack, suppress
from itertools import islice
from typing import Final

from gridtrim.engine.estimator import Estimator
from gridtrim.engine.problem.estimate import Estimate
from gridtrim.engine.simulation.simulator import Scan, Simulator
from gridtrim.schemas.errors import GridtrimError
from gridtrim.schemas.estimation import EstimatorSettings
from gridtrim.schemas.overview import DemoView
from gridtrim.service.api.listener import ListenConfig
from gridtrim.service.app.demo.script import (
    BUTTONS,
    commentary,
    planted_in,
    scans,
    score_method,
    skip_notice,
)
from gridtrim.service.app.lifecycle import running
from gridtrim.service.live.service import Service
from gridtrim.service.messaging.connection import NatsAddress
from gridtrim.service.messaging.feed import open_feed
from gridtrim.service.messaging.sending import Snapshot
from gridtrim.service.monitoring.logs import logger
from gridtrim.service.results.frame_result import FrameResult
from gridtrim.service.results.json_text import dumps

BASELINE_METHOD: Final = "lnr"  # the method that control centres run
HOLD_SCANS = 4  # long enough to read the dashboard
RESULT_S = 30.0  # beyond the first frame's wait, a result takes milliseconds; then it is skipped


class DemoRunner:
    """The service, the simulator that feeds it, and a baseline estimator to compare with."""

    def __init__(
        self, service: Service, simulator: Simulator, scan_s: float, say: Callable[[str], None]
    ) -> None:
        self._service, self._simulator, self._scan_s, self._say = service, simulator, scan_s, say
        self._results: asyncio.Queue[FrameResult] = asyncio.Queue()
        self._view = DemoView(faults=BUTTONS)
        self._baseline = Estimator(
            simulator.network, simulator.points, EstimatorSettings(method=BASELINE_METHOD)
        )

    async def run(self, frames: int | None, listen: ListenConfig, nats: NatsAddress | None) -> None:
        """With a limit on the frames, each fault lasts only one scan."""
        simulated = islice(scans(self._simulator, self._view, 1 if frames else HOLD_SCANS), frames)
        self._service.publisher.subscribe(self._results.put_nowait)
        async with AsyncExitStack() as stack:
            stack.enter_context(self._baseline)
            await stack.enter_async_context(running(self._service, listen, nats, demo=self._view))
            if nats:
                grid = self._service.model.grid
                feed = await stack.enter_async_context(open_feed(nats, grid, logger.warning))
            await self._play(simulated, feed.send if nats else self._send_in_process)

    async def _send_in_process(self, snapshot: Snapshot) -> None:
        await self._service.post(dumps(snapshot))

    async def _play(
        self, simulated: Iterator[Scan], send: Callable[[Snapshot], Awaitable[None]]
    ) -> None:
        clock = asyncio.get_running_loop().time
        due, has_result = clock(), False
        for number, scan in enumerate(simulated, 1):
            await asyncio.sleep(due - clock())
            due = max(due + self._scan_s, clock())
            baseline = await asyncio.to_thread(self._baseline.step, scan.frame)
            for snapshot in self._simulator.snapshots(scan):
                await send(snapshot)
            if (result := await self._result_of(scan)) is None:
                self._say(skip_notice(number))
                continue
            has_result = True
            self._compare(scan, result, baseline)
            for line in commentary(number, scan, result, self._view.methods[0]):
                self._say(line)
        if not has_result:
            raise GridtrimError("the service gave no result for any frame; see its log")

    def _compare(self, scan: Scan, ours: FrameResult, baseline: Estimate) -> None:
        view, points, base_mva = self._view, self._simulator.points, ours.model.network.base_mva
        estimates = (ours.inputs.settings.method, ours.estimate), (BASELINE_METHOD, baseline)
        view.planted, view.bad_meters = planted_in(scan), int((scan.bad & points.analog).sum())
        view.methods = [
            score_method(name, scan, points, each, base_mva) for name, each in estimates
        ]

    async def _result_of(self, scan: Scan) -> FrameResult | None:
        """None if it takes too long."""
        with suppress(TimeoutError):
            async with asyncio.timeout(RESULT_S + 2 * self._scan_s):
                while True:  # a visitor may post frames too, and a skipped one may end late
                    result = await self._results.get()
                    if abs(result.estimate.time - scan.frame.time) < self._scan_s / 2:
                        return result
        return None
