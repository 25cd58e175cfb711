"""The estimator's thread: it takes closed frames, and hands each result to the listeners."""

import logging
import threading
import time
from collections.abc import Callable

from gridtrim.service.intake.buffer import ClosedFrame
from gridtrim.service.live.backlog import Backlog
from gridtrim.service.live.metrics import Metrics
from gridtrim.service.logs import Throttle, log
from gridtrim.service.pipeline import Pipeline
from gridtrim.service.publication import Publication


class Runner:
    def __init__(self, pipeline: Pipeline, points: int, scan_s: float, metrics: Metrics) -> None:
        self.latest: Publication | None = None
        self.listeners: list[Callable[[Publication], None]] = []  # called on the thread
        self._pipeline, self._metrics, self._throttle = pipeline, metrics, Throttle()
        self._backlog = Backlog(points, scan_s, time.monotonic, self._skip)
        self._thread = threading.Thread(target=self._run, name="estimator", daemon=True)
        self._spoilt = False

    def start(self) -> None:
        self._thread.start()

    def submit(self, frame: ClosedFrame) -> None:
        self._backlog.put(frame)

    def stop(self) -> None:
        """Finish the newest frame. This blocks."""
        self._backlog.close()
        self._thread.join()
        self._pipeline.close()

    def _run(self) -> None:
        while taken := self._backlog.take():
            try:
                self._estimate(*taken)
            except Exception:  # whatever went wrong, the next frame gets its chance
                self._metrics.errors.inc()
                log(logging.ERROR, "estimator_error", "a frame gave no result", trace=True)

    def _estimate(self, closed: ClosedFrame, queued_s: float) -> None:
        if self._spoilt:
            self._pipeline.forget()
        self._spoilt = True  # a step that raises may leave the tracking state half written
        publication = self._pipeline.step(closed)
        self._spoilt = False
        self._metrics.observe(closed, publication.estimate, queued_s)
        before, self.latest = self.latest, publication
        _log_frame(publication, before)
        for listener in self.listeners:
            listener(publication)

    def _skip(self, frames: int) -> None:
        self._metrics.skipped.inc(frames)
        self._throttle.warn("skipped", "behind", f"passed over {frames} frames to keep up")


def _condition(publication: Publication) -> tuple[str, list[str]]:
    estimate = publication.estimate
    return estimate.status, sorted({warning.code for warning in estimate.warnings})


def _log_frame(publication: Publication, before: Publication | None) -> None:
    """A frame is news when its status or its kinds of warning change."""
    status, codes = _condition(publication)
    level = logging.INFO if status == "ok" else logging.WARNING
    log(
        logging.DEBUG if before and _condition(before) == (status, codes) else level,
        "frame",
        f"the status is {status}",
        seq=publication.seq,
        frame=publication.heading["time"],
        status=status,
        warnings=codes,
        ms=round(publication.estimate.timing_ms.total, 2),
    )
