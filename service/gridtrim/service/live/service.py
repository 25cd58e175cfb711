"""The live estimator of one grid: messages in, results out. HTTP and NATS both use it."""

import asyncio
import logging
import time
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager
from typing import Any, Protocol

from gridtrim.engine.problem.estimate import Notice
from gridtrim.schemas.errors import InputError
from gridtrim.schemas.estimation import EstimatorSettings
from gridtrim.schemas.history import HistorySettings
from gridtrim.schemas.settings import FrameSettings
from gridtrim.service.history.worker import HistoryWorker
from gridtrim.service.intake.buffer import ClosedFrame
from gridtrim.service.intake.decoder import SnapshotDecoder
from gridtrim.service.live.data_directory import DataDirectory
from gridtrim.service.live.drift import DriftMonitor
from gridtrim.service.live.intake import LiveIntake, MessageOutcome
from gridtrim.service.live.leadership import Leadership, PendingResult
from gridtrim.service.live.overrides import OverrideStore, ShareOverrides
from gridtrim.service.live.publisher import Publisher
from gridtrim.service.live.serving import ServingState
from gridtrim.service.live.worker import EstimationJob, EstimatorWorker
from gridtrim.service.model import LoadedModel
from gridtrim.service.monitoring.logs import log
from gridtrim.service.monitoring.metrics import EstimatorMetrics
from gridtrim.service.pipeline.pipeline import Pipeline

CATCHING_UP = "Older snapshots are still being read: a value that has not changed may be missing."


class SnapshotStream(Protocol):
    """A durable stream that snapshots pass through, and how far it has been read."""

    position: int

    @property
    def is_catching_up(self) -> bool: ...

    async def store(self, snapshots: list[Any]) -> None: ...


class Service:
    """One grid's model, intake, estimator, publisher, overrides and history."""

    def __init__(
        self,
        model: LoadedModel,
        estimation: EstimatorSettings,
        framing: FrameSettings,
        stale_s: float,
        directory: DataDirectory,
        reread: Callable[[], LoadedModel] | None = None,
        history: HistorySettings | None = None,
        max_lag_s: float | None = None,
        has_jetstream: bool = False,
    ) -> None:
        """With no `max_lag_s`, the feed is taken as a recording."""
        points = model.points
        self.model, self.metrics = model, EstimatorMetrics(model.grid)
        self.overrides, self.drift = OverrideStore(directory, has_jetstream), DriftMonitor()
        self.serving = ServingState(model.grid, stale_s, max_lag_s, self.metrics)
        history = history or HistorySettings()
        self.history = HistoryWorker(directory.folder, history, stale_s, self.metrics)
        self.publisher = Publisher(self.serving, [self.history.record, self.drift.record])
        arrival, priority = self.serving.pauses.arrival, self.serving.priority
        self.intake = LiveIntake(points, framing, self.metrics, self._submit, arrival, priority)
        self._stream: SnapshotStream | None = None
        self._estimation, self._reread, self._reloading = estimation, reread, asyncio.Lock()
        self._pipeline = Pipeline(model, estimation)
        self._worker = EstimatorWorker(
            len(points.name), framing.scan_s, self.metrics, self._publish
        )
        priority.watch(self._worker.is_busy)
        self._behind_since: float | None = None
        self.metrics.rtus.set_function(lambda: len(self.model.points.rtu_names))
        self.metrics.active.set_function(lambda: self.is_active)
        self.metrics.overrides.set_function(lambda: len(self.overrides.in_force()))
        self.metrics.drifted.set_function(lambda: len(self.drift.drifted()))

    def attach(self, stream: SnapshotStream, leadership: Leadership, share: ShareOverrides) -> None:
        """Make this one of several estimators of its grid. Call it before `running`."""
        self._stream = stream
        self.metrics.catching_up.set_function(lambda: stream.is_catching_up)
        self.publisher.follow(leadership)
        self.overrides.share_through(share)

    @property
    def is_active(self) -> bool:
        return self.publisher.leadership.is_held()

    @asynccontextmanager
    async def running(self) -> AsyncIterator[None]:
        self._loop = asyncio.get_running_loop()
        self._worker.start()
        self.history.start()
        ticker, publisher = map(asyncio.create_task, (self.intake.tick(), self.publisher.run()))
        try:
            async with self.serving.pauses.running():
                yield
        finally:
            ticker.cancel()
            await asyncio.to_thread(self._worker.stop)
            await self.publisher.finish()
            publisher.cancel()
            await asyncio.to_thread(self.history.stop)

    async def post(self, message: bytes) -> MessageOutcome:
        """Take a message from HTTP. With a stream, this returns once the snapshots are stored."""
        if self._stream is None:
            return await self.intake.receive(message)
        return await self.intake.pass_on(message, self._stream.store)

    async def reload(self) -> bool:
        """Read the model's files again. Returns whether they changed, or raises `InputError`."""
        async with self._reloading:
            try:
                model, decoder, pipeline = await asyncio.to_thread(self._prepare)
            except InputError as error:
                self.metrics.reloads["refused"].inc()
                self.metrics.last_refused_reload.set_to_current_time()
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

    def _prepare(self) -> tuple[LoadedModel, SnapshotDecoder, Pipeline]:
        if self._reread is None:
            raise InputError("this service's model was not read from files")
        model = self._reread()
        return model, SnapshotDecoder(model.points), Pipeline(model, self._estimation)

    def _submit(self, closed: ClosedFrame) -> None:
        notices: tuple[Notice, ...] = ()
        if self._stream and self._stream.is_catching_up:
            self._behind_since = self._behind_since or closed.frame.time
            notices = (Notice("catching_up", CATCHING_UP, (), self._behind_since),)
        else:
            self._behind_since = None
        overrides = self.overrides.in_force()
        position = self._stream.position if self._stream else 0
        arrival = self.intake.last_arrival
        job = EstimationJob(closed, self._pipeline, overrides, notices, position, arrival)
        self._worker.submit(job)

    def _publish(self, pending: PendingResult, arrival: float) -> None:
        self._loop.call_soon_threadsafe(self._date_and_queue, pending, arrival)

    def _date_and_queue(self, pending: PendingResult, arrival: float) -> None:
        result = pending.result
        result.made_at = self.serving.pauses.made_at(arrival)
        if result.estimate.status != "failed":
            self.metrics.last_estimate.set(time.time() - result.age_s())
        self.publisher.put(pending)
