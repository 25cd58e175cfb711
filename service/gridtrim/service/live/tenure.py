"""Who may publish, and the order of what is published."""

import asyncio
import logging
import time
from collections import deque
from collections.abc import Callable

from gridtrim.service.live.front import Front
from gridtrim.service.live.runner import Made
from gridtrim.service.logs import log
from gridtrim.service.publication import Publication

HELD_BACK = 4  # frames: all that pass during a takeover


def new_epoch(after: int = 0) -> int:
    """The time in milliseconds, which orders restarts with nothing stored."""
    return max(time.time_ns() // 1_000_000, after + 1)


class Tenure:
    """That of an estimator with no rival."""

    def __init__(self) -> None:
        self.epoch = new_epoch()

    def is_held(self) -> bool:
        return True

    async def admit(self, made: Made) -> bool:
        """Whether this result may be published, now."""
        return True

    def was_seen(self, made: Made) -> bool:
        """Whether its frame was published before this process started."""
        return False


class Herald:
    """Numbers and publishes the results that the tenure admits, and holds back the last others."""

    def __init__(self, front: Front) -> None:
        self.tenure = Tenure()
        self.published: Publication | None = None
        self.listeners: list[Callable[[Publication], None]] = []  # of each that is published
        self.recorders: list[Callable[[Publication], None]] = []  # of each that is made
        self._front, self._numbered = front, (0, 0)
        self._queue: asyncio.Queue[Made | None] = asyncio.Queue()
        self._held_back: deque[Made] = deque(maxlen=HELD_BACK)

    def put(self, made: Made | None = None) -> None:
        """With none, what is held back is offered again."""
        self._queue.put_nowait(made)

    async def finish(self) -> None:
        await self._queue.join()

    async def run(self) -> None:
        while True:
            made = await self._queue.get()
            try:
                await self._offer(made)
            except Exception:
                log(logging.ERROR, "publish_error", "a result was not handed on", trace=True)
            finally:
                self._queue.task_done()

    async def _offer(self, made: Made | None) -> None:
        if made and self.tenure.was_seen(made):
            return
        self._held_back.extend([made] if made else [])
        while self._held_back and self.tenure.is_held():
            oldest = self._held_back[0]
            is_fresh = oldest is made or oldest.publication.age_s() <= self._front.stale_s
            if is_fresh and await self.tenure.admit(oldest):
                self._publish(oldest.publication)
            elif not self.tenure.is_held():
                break
            self._held_back.popleft()
        for recorder in self.recorders if made else []:
            recorder(made.publication)  # type: ignore[union-attr]

    def _publish(self, publication: Publication) -> None:
        epoch, seq = self._numbered
        self._numbered = self.tenure.epoch, seq + 1 if epoch == self.tenure.epoch else 1
        publication.number(*self._numbered)
        _log_frame(publication, self.published)
        self.published = self._front.latest = publication
        for listener in self.listeners:
            listener(publication)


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
        seq=publication.heading["seq"],
        frame=publication.heading["time"],
        status=status,
        warnings=codes,
        ms=round(publication.estimate.timing_ms.total, 2),
    )
