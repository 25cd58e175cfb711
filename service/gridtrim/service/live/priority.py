"""Frames come first: other work waits while one is taken in, estimated or published.

All Python threads share one lock, so work for a reader takes its time from the frame.
"""

import asyncio
import time
from collections.abc import Callable, Iterator

from gridtrim.engine.runtime.arrays import Ints
from gridtrim.service.clock import uptime_s

POLL_S = 0.005
BURST_GAP_S = 0.02  # a burst of snapshots is over when no more have come for this long
# If the frames never pause, other work still gets SHARE_S after each MAX_WAIT_S.
MAX_WAIT_S, SHARE_S = 0.5, 0.1
STEP_ROWS = 200  # about a millisecond of building an answer


class FramePriority:
    """Whether a frame is on its way, and since when. Any thread may ask."""

    def __init__(self, clock: Callable[[], float] = uptime_s) -> None:
        self._clock, self._stages = clock, list[Callable[[], bool]]()
        self._burst_until = self._busy_since = self._asked = 0.0

    def watch(self, is_busy: Callable[[], bool]) -> None:
        """Add a stage that frames pass through."""
        self._stages.append(is_busy)

    def note_burst(self) -> None:
        self._burst_until = self._clock() + BURST_GAP_S

    def must_wait(self) -> bool:
        now = self._clock()
        is_busy = now < self._burst_until or any(stage() for stage in self._stages)
        if not is_busy or now - self._asked > MAX_WAIT_S:
            self._busy_since = now
        self._asked = now
        return is_busy and (now - self._busy_since) % (MAX_WAIT_S + SHARE_S) < MAX_WAIT_S

    async def give_way(self) -> None:
        await asyncio.sleep(0)
        while self.must_wait():
            await asyncio.sleep(POLL_S)

    def give_way_in_thread(self) -> None:
        time.sleep(0)  # releases the GIL, for which the event loop may be waiting
        while self.must_wait():
            time.sleep(POLL_S)

    def in_steps(self, rows: Ints) -> Iterator[Ints]:
        """The rows, a few at a time, giving way in between. Not for the event loop."""
        for start in range(0, len(rows), STEP_ROWS):
            self.give_way_in_thread()
            yield rows[start : start + STEP_ROWS]
