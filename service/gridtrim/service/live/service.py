"""One grid, live: messages in, the latest result out. HTTP and the bus both stand on this."""

import asyncio
import logging
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager
from functools import partial
from typing import Any

from gridtrim.engine.problem.estimate import Notice
from gridtrim.schemas.errors import InputError
from gridtrim.schemas.estimation import EstimatorSettings
from gridtrim.schemas.history import HistorySettings
from gridtrim.schemas.overview import DemoView
from gridtrim.schemas.settings import FrameSettings
from gridtrim.service.history.keeper import Keeper
from gridtrim.service.intake.buffer import ClosedFrame, Tally
from gridtrim.service.intake.decoder import Decoder
from gridtrim.service.live.desk import Desk
from gridtrim.service.live.drift import Drift
from gridtrim.service.live.front import Front
from gridtrim.service.live.home import Home
from gridtrim.service.live.intake import Intake, Outcome
from gridtrim.service.live.metrics import Metrics
from gridtrim.service.live.runner import Job, Made, Runner
from gridtrim.service.live.tenure import Herald
from gridtrim.service.logs import log
from gridtrim.service.model import Model
from gridtrim.service.pipeline import Pipeline

CATCHING_UP = "Older snapshots are still being read: a value that has not changed may be missing."


class Service:
    def __init__(
        self,
        model: Model,
        estimation: EstimatorSettings,
        framing: FrameSettings,
        stale_s: float,
        home: Home,
        reread: Callable[[], Model] | None = None,
        history: HistorySettings | None = None,
    ) -> None:
        tally, points = Tally(), model.points
        self.model, self.metrics, self.desk = model, Metrics(model.grid, tally), Desk(home)
        self.front = Front(model.grid, stale_s, self.metrics)
        self.herald = Herald(self.front)
        self.history = Keeper(home.folder, history or HistorySettings(), stale_s, self.metrics)
        self.drift = Drift()
        self.herald.recorders += [self.history.record, self.drift.record]
        self.intake = Intake(points, framing, self.metrics, tally, self._submit)
        # With JetStream: what puts snapshots in the stream, and how far that has been read.
        self.store: Callable[[list[Any]], Awaitable[None]] | None = None
        self.position, self.is_catching_up = 0, False
        self.demo: DemoView | None = None
        self._estimation, self._reread, self._reloading = estimation, reread, asyncio.Lock()
        self._pipeline = Pipeline(model, estimation)
        self._runner = Runner(len(points.name), framing.scan_s, self.metrics, self._hand_on)
        self._behind_since: float | None = None
        self.metrics.rtus.set_function(lambda: len(self.model.points.rtu_names))
        self.metrics.active.set_function(lambda: self.is_active)
        self.metrics.overrides.set_function(lambda: len(self.desk.in_force()))
        self.metrics.drifted.set_function(lambda: len(self.drift.drifted()))
        self.metrics.catching_up.set_function(lambda: self.is_catching_up)

    @property
    def is_active(self) -> bool:
        return self.herald.tenure.is_held()

    @asynccontextmanager
    async def running(self) -> AsyncIterator[None]:
        self._loop = asyncio.get_running_loop()
        self._runner.start()
        self.history.start()
        ticker, herald = map(asyncio.create_task, (self.intake.tick(), self.herald.run()))
        try:
            yield
        finally:
            ticker.cancel()
            await asyncio.to_thread(self._runner.stop)
            await self.herald.finish()
            herald.cancel()
            await asyncio.to_thread(self.history.stop)

    async def post(self, message: bytes) -> Outcome:
        """With JetStream, what it accepts has been stored."""
        if self.store is None:
            return await self.intake.answer(message)
        outcome, snapshots = await self.intake.check(message)
        await self.store(snapshots)
        return outcome

    async def reload(self) -> bool:
        """Read the model's files again. Gives whether they changed, or raises `InputError`."""
        async with self._reloading:
            try:
                model, decoder, pipeline = await asyncio.to_thread(self._prepare)
            except InputError as error:
                self.metrics.reloads["refused"].inc()
                log(logging.ERROR, "reload_refused", f"{error}; the old model goes on")
                raise
            changed = not model.is_same(self.model)
            if changed:
                self.intake.replace(model.points, decoder)
                self.model, self._pipeline = model, pipeline
            outcome = "changed" if changed else "unchanged"
            self.metrics.reloads[outcome].inc()
            log(logging.INFO, "reloaded", f"the model is {outcome}", model=model.hash)
            return changed

    def _prepare(self) -> tuple[Model, Decoder, Pipeline]:
        if self._reread is None:
            raise InputError("this service's model was not read from files")
        model = self._reread()
        return model, Decoder(model.points), Pipeline(model, self._estimation)

    def _submit(self, closed: ClosedFrame) -> None:
        notices: tuple[Notice, ...] = ()
        if self.is_catching_up:
            self._behind_since = self._behind_since or closed.frame.time
            notices = (Notice("catching_up", CATCHING_UP, (), self._behind_since),)
        else:
            self._behind_since = None
        overrides = self.desk.in_force()
        self._runner.submit(Job(closed, self._pipeline, overrides, notices, self.position))

    def _hand_on(self, made: Made) -> None:
        self._loop.call_soon_threadsafe(partial(self.herald.put, made))
