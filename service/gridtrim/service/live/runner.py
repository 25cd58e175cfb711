"""The estimator's thread: it takes closed frames, and hands on each result."""

import logging
import threading
import time
from collections.abc import Callable
from typing import NamedTuple

from gridtrim.engine.problem.estimate import Notice
from gridtrim.schemas.operation import Override
from gridtrim.service.intake.buffer import ClosedFrame
from gridtrim.service.live.backlog import Backlog
from gridtrim.service.live.metrics import Metrics
from gridtrim.service.logs import Throttle, log
from gridtrim.service.pipeline import Pipeline
from gridtrim.service.publication import Publication


class Job(NamedTuple):
    """A frame, with all that was in force when it closed."""

    closed: ClosedFrame
    pipeline: Pipeline
    overrides: tuple[Override, ...]
    notices: tuple[Notice, ...]
    position: int  # in the stream


class Made(NamedTuple):
    publication: Publication
    position: int


class Runner:
    def __init__(
        self, points: int, scan_s: float, metrics: Metrics, hand_on: Callable[[Made], None]
    ) -> None:
        self._metrics, self._hand_on, self._throttle = metrics, hand_on, Throttle()
        self._backlog = Backlog[Job](points, scan_s, time.monotonic, self._skip)
        self._thread = threading.Thread(target=self._run, name="estimator", daemon=True)
        self._pipeline: Pipeline | None = None
        self._spoilt = False

    def start(self) -> None:
        self._thread.start()

    def submit(self, job: Job) -> None:
        self._backlog.put(job)

    def stop(self) -> None:
        """Finish the newest frame. This blocks."""
        self._backlog.close()
        self._thread.join()
        if self._pipeline:
            self._pipeline.close()

    def _run(self) -> None:
        while taken := self._backlog.take():
            try:
                self._estimate(*taken)
            except Exception:  # whatever went wrong, the next frame gets its chance
                self._metrics.errors.inc()
                log(logging.ERROR, "estimator_error", "a frame gave no result", trace=True)

    def _estimate(self, job: Job, queued_s: float) -> None:
        if self._pipeline and self._pipeline is not job.pipeline:
            self._pipeline.close()
        self._pipeline = job.pipeline
        if self._spoilt:
            job.pipeline.forget()
        self._spoilt = True  # a step that raises may leave the tracking state half written
        publication = job.pipeline.step(job.closed, job.overrides, job.notices)
        self._spoilt = False
        self._metrics.observe(job.closed, publication.estimate, queued_s)
        self._hand_on(Made(publication, job.position))

    def _skip(self, frames: int) -> None:
        self._metrics.skipped.inc(frames)
        self._throttle.warn("skipped", "behind", f"passed over {frames} frames to keep up")
