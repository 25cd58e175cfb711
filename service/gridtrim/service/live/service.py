"""One grid, live: messages in, the latest result out. HTTP and the bus both stand on this."""

import asyncio
import logging
import math
import time
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from dataclasses import dataclass, field
from typing import Literal

from gridtrim.schemas.estimation import EstimatorSettings
from gridtrim.schemas.settings import FrameSettings
from gridtrim.schemas.snapshots import Reason
from gridtrim.service.intake.buffer import FrameBuffer
from gridtrim.service.intake.decoder import Decoder
from gridtrim.service.intake.messages import snapshots_in
from gridtrim.service.live.metrics import Metrics
from gridtrim.service.live.runner import Runner
from gridtrim.service.logs import Throttle, log
from gridtrim.service.model import Model
from gridtrim.service.pipeline import Pipeline

TICK_S = 0.02  # how soon a frame closes once its wait has run out: a hundredth of the usual scan
TURN = 500  # snapshots between turns for the event loop's other work: a few milliseconds
LISTED_PROBLEMS = 20  # enough to show a feed's author each kind of mistake

BusState = Literal["connected", "disconnected", "none"]


@dataclass
class Outcome:
    """What became of one message: `schemas.snapshots.Receipt`, without its cost."""

    accepted: int = 0
    rejected: int = 0
    problems: list[dict[str, str]] = field(default_factory=list)


class Service:
    def __init__(
        self, model: Model, estimation: EstimatorSettings, framing: FrameSettings, stale_s: float
    ) -> None:
        self.model, self.stale_s, points = model, stale_s, model.points
        self.bus: BusState = "none"
        self._decoder, self._throttle = Decoder(points), Throttle()
        self._buffer = FrameBuffer(points, framing, time.monotonic)
        self.metrics = Metrics(model.grid, len(points.rtu_names), stale_s, self._buffer.tally)
        # The start in milliseconds orders restarts, with nothing to store.
        pipeline = Pipeline(model, estimation, epoch=time.time_ns() // 1_000_000)
        self.runner = Runner(pipeline, len(points.name), framing.scan_s, self.metrics)
        self.metrics.frame_age.set_function(self._age_s)
        self.metrics.bus_connected.set_function(lambda: self.bus == "connected")
        self._until_turn, self._rewinds, self._overflow = TURN, 0, 0

    @asynccontextmanager
    async def running(self) -> AsyncIterator[None]:
        self.runner.start()
        ticker = asyncio.create_task(self._tick())
        try:
            yield
        finally:
            ticker.cancel()
            await asyncio.to_thread(self.runner.stop)

    async def receive(self, message: bytes) -> Outcome:
        outcome = Outcome()

        def reject(reason: Reason, cause: str) -> None:
            self.reject(reason, cause)
            outcome.rejected += 1
            if len(outcome.problems) < LISTED_PROBLEMS:
                outcome.problems.append({"reason": reason, "message": cause})

        for snapshot in snapshots_in(message, reject):
            if report := self._decoder.report(snapshot, reject):
                self._buffer.add(report)
                outcome.accepted += 1
            self._until_turn -= 1
            if self._until_turn <= 0:
                self._until_turn = TURN
                await asyncio.sleep(0)
        self._close_frames()
        return outcome

    def reject(self, reason: Reason, cause: str, count: int = 1) -> None:
        self.metrics.rejected[reason].inc(count)
        self._throttle.warn("rejected", reason, cause)

    def _age_s(self) -> float:
        return latest.age_s() if (latest := self.runner.latest) else math.inf

    async def _tick(self) -> None:
        while True:
            await asyncio.sleep(TICK_S)
            try:
                self._close_frames()
                self._report_buffer()
            except Exception:  # with no ticks, a frame that misses an RTU would never close
                log(logging.ERROR, "intake_error", "a frame could not be closed", trace=True)

    def _close_frames(self) -> None:
        for frame in self._buffer.ready():
            self.runner.submit(frame)

    def _report_buffer(self) -> None:
        tally = self._buffer.tally
        if tally.overflow > self._overflow:
            cause = "snapshots were dropped from a frame that is full; check their times"
            self.reject("overflow", cause, tally.overflow - self._overflow)
        if tally.rewinds > self._rewinds:
            self._throttle.warn("rewind", "time", "field time went back; tracking starts afresh")
        self._overflow, self._rewinds = tally.overflow, tally.rewinds
