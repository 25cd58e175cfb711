"""Number the results and publish them in order, while this process holds the leadership."""

import asyncio
import logging
from collections import deque
from collections.abc import Callable

from gridtrim.service.live.leadership import Leadership, PendingResult
from gridtrim.service.live.serving import ServingState
from gridtrim.service.monitoring.logs import log
from gridtrim.service.results.frame_result import FrameResult

HELD_BACK = 4  # results; enough for the frames that close during a takeover


ResultHandler = Callable[[FrameResult], None]


class Publisher:
    """The queue of new results, and the last few that a standby holds back for a takeover.

    Recorders get every result that is made, and subscribers those that are published.
    """

    def __init__(self, serving: ServingState, recorders: list[ResultHandler]) -> None:
        self.leadership = Leadership()
        self.published: FrameResult | None = None
        self._recorders, self._subscribers = recorders, list[ResultHandler]()
        self._serving, self._numbered = serving, (0, 0)
        self._queue: asyncio.Queue[PendingResult | None] = asyncio.Queue()
        self._held_back: deque[PendingResult] = deque(maxlen=HELD_BACK)
        self._unfinished = 0
        serving.priority.watch(lambda: self._unfinished > 0)

    def follow(self, leadership: Leadership) -> None:
        self.leadership = leadership

    def subscribe(self, handler: ResultHandler) -> None:
        self._subscribers.append(handler)

    def put(self, pending: PendingResult | None = None) -> None:
        """Queue a result. Without one, try again to publish those that are held back."""
        self._unfinished += 1
        self._queue.put_nowait(pending)

    async def finish(self) -> None:
        await self._queue.join()

    async def run(self) -> None:
        while True:
            pending = await self._queue.get()
            try:
                await self._offer(pending)
            except Exception:
                log(logging.ERROR, "publish_error", "a result was not handed on", trace=True)
            finally:
                self._unfinished -= 1
                self._queue.task_done()

    async def _offer(self, pending: PendingResult | None) -> None:
        if pending and self.leadership.was_published(pending):
            return
        self._held_back.extend([pending] if pending else [])
        while self._held_back and self.leadership.is_held():
            oldest = self._held_back[0]
            is_fresh = oldest is pending or oldest.result.age_s() <= self._serving.stale_s
            if is_fresh and await self.leadership.admit(oldest):
                self._publish(oldest.result)
            elif not self.leadership.is_held():
                break
            self._held_back.popleft()
        if pending:
            for recorder in self._recorders:
                recorder(pending.result)

    def _publish(self, result: FrameResult) -> None:
        epoch, seq = self._numbered
        self._numbered = self.leadership.epoch, seq + 1 if epoch == self.leadership.epoch else 1
        result.number(*self._numbered)
        _log_frame(result, self.published)
        self.published = result
        self._serving.replace(result)
        for handler in self._subscribers:
            handler(result)


def _condition(result: FrameResult) -> tuple[str, list[str]]:
    estimate = result.estimate
    return estimate.status, sorted({warning.code for warning in estimate.warnings})


def _log_frame(result: FrameResult, before: FrameResult | None) -> None:
    """Log at debug level, unless the status or the kinds of warning have changed."""
    status, codes = _condition(result)
    level = logging.INFO if status == "ok" else logging.WARNING
    log(
        logging.DEBUG if before and _condition(before) == (status, codes) else level,
        "frame",
        f"the status is {status}",
        seq=result.heading["seq"],
        frame=result.heading["time"],
        status=status,
        warnings=codes,
        ms=round(result.estimate.timing_ms.total, 2),
    )
