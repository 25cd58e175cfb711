"""Notice that the process was suspended, so that what waited through the pause is not new."""

import asyncio
import math
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager

from gridtrim.service.clock import uptime_s
from gridtrim.service.monitoring.logs import LogThrottle

TICK_S = 0.02
PAUSE_S = 1.0  # no task holds the event loop for this long
# The messages that queued up during a pause have been read once none comes for this many ticks,
QUIET_TICKS = 5
# or after this time, since a feed of many RTUs is never quiet.
MAX_DRAIN_S = 2.0


class PauseWatch:
    """The last pause, and whether its messages are still being read. For the event loop only."""

    def __init__(self, clock: Callable[[], float] = uptime_s) -> None:
        self._clock, self._throttle = clock, LogThrottle()
        self._seen = math.inf  # when the process last ran; the start-up is no pause
        self._began = self._ended = -math.inf
        self._quiet_ticks = QUIET_TICKS

    @asynccontextmanager
    async def running(self) -> AsyncIterator[None]:
        async def watch() -> None:
            while True:
                self.tick()
                await asyncio.sleep(TICK_S)

        task = asyncio.create_task(watch())
        try:
            yield
        finally:
            task.cancel()

    def tick(self) -> None:
        self._quiet_ticks += 1
        self._now()

    def arrival(self) -> float:
        """When the message in hand arrived. Just after a pause, this is when the pause began."""
        now = self._now()
        if self._quiet_ticks >= QUIET_TICKS or now - self._ended > MAX_DRAIN_S:
            return now
        self._quiet_ticks = 0
        return self._began

    def made_at(self, arrival: float) -> float:
        """From when a new result's age counts: now, unless its readings waited through a pause."""
        now = self._now()
        return arrival if arrival <= self._began else now

    def _now(self) -> float:
        now = self._clock()
        if (gap := now - self._seen) > PAUSE_S:
            self._began, self._ended, self._quiet_ticks = self._seen, now, 0
            self._throttle.warn("paused", "process", f"the process stood still for {gap:.0f} s")
        self._seen = now
        return now
