"""The estimator's thread: it takes closed frames, and passes on each result."""

import logging
import threading
from collections.abc import Callable
from typing import NamedTuple

from gridtrim.engine.problem.estimate import Notice
from gridtrim.schemas.operation import Override
from gridtrim.service.clock import uptime_s
from gridtrim.service.intake.buffer import ClosedFrame
from gridtrim.service.live.backlog import Backlog
from gridtrim.service.live.leadership import PendingResult
from gridtrim.service.monitoring.logs import LogThrottle, log
from gridtrim.service.monitoring.metrics import EstimatorMetrics
from gridtrim.service.pipeline.pipeline import Pipeline


class EstimationJob(NamedTuple):
    """A closed frame, with the pipeline, overrides and warnings in force when it closed."""

    closed: ClosedFrame
    pipeline: Pipeline
    overrides: tuple[Override, ...]
    notices: tuple[Notice, ...]
    position: int  # in the stream
    arrival: float  # of the last snapshot before it closed


class EstimatorWorker:
    """The estimator's thread, and the backlog of frames that wait for it."""

    def __init__(
        self,
        points: int,
        scan_s: float,
        metrics: EstimatorMetrics,
        on_result: Callable[[PendingResult, float], None],
    ) -> None:
        self._metrics, self._on_result, self._throttle = metrics, on_result, LogThrottle()
        self._backlog = Backlog[EstimationJob](points, scan_s, uptime_s, self._skip)
        self._thread = threading.Thread(target=self._run, name="estimator", daemon=True)
        self._pipeline: Pipeline | None = None
        self._must_reset = False

    def start(self) -> None:
        self._thread.start()

    def is_busy(self) -> bool:
        return self._backlog.is_busy()

    def submit(self, job: EstimationJob) -> None:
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
            except Exception:  # an error in one frame must not stop the next
                self._metrics.errors.inc()
                log(logging.ERROR, "estimator_error", "a frame gave no result", trace=True)

    def _estimate(self, job: EstimationJob, queued_s: float) -> None:
        if self._pipeline and self._pipeline is not job.pipeline:
            self._pipeline.close()
        self._pipeline = job.pipeline
        if self._must_reset:
            job.pipeline.forget()
        self._must_reset = True  # a step that raises may leave the tracking state half written
        result = job.pipeline.step(job.closed, job.overrides, job.notices)
        self._must_reset = False
        self._metrics.observe(result.estimate, job.closed.live_rtus, len(job.closed.skew), queued_s)
        self._on_result(PendingResult(result, job.position), job.arrival)

    def _skip(self, frames: int) -> None:
        self._metrics.skipped.inc(frames)
        self._throttle.warn("skipped", "behind", f"passed over {frames} frames to keep up")
