"""The frames that wait for the estimator, and the rule for skipping them."""

import threading
from collections import deque
from collections.abc import Callable
from typing import Generic, TypeVar

T = TypeVar("T")

# The waiting frames hold at most this many points, about 200 MB, within these counts of frames.
MAX_POINTS, MIN_FRAMES, MAX_FRAMES = 8_000_000, 4, 1024


class Backlog(Generic[T]):
    """A bounded queue of frames. Once one has waited a whole scan, all but the newest are skipped.

    A frame holds every status and the time of its last change, so a skip loses neither.
    """

    def __init__(
        self, points: int, scan_s: float, clock: Callable[[], float], skip: Callable[[int], None]
    ) -> None:
        self._scan, self._clock, self._skip = scan_s, clock, skip
        self._capacity = min(max(MAX_POINTS // max(points, 1), MIN_FRAMES), MAX_FRAMES)
        self._waiting: deque[tuple[T, float]] = deque()
        self._changed, self._closed = threading.Condition(), False
        self._is_one_taken = False

    def is_busy(self) -> bool:
        """Whether a frame waits, or the last that was taken is still being worked on."""
        return bool(self._waiting) or self._is_one_taken

    def put(self, frame: T) -> None:
        with self._changed:
            self._waiting.append((frame, self._clock()))
            self._keep(self._capacity)
            self._changed.notify()

    def take(self) -> tuple[T, float] | None:
        """The next frame and the seconds that it waited; None once it is closed and empty."""
        with self._changed:
            self._is_one_taken = False
            self._changed.wait_for(lambda: self._waiting or self._closed)
            if not self._waiting:
                return None
            if self._closed or self._clock() - self._waiting[0][1] > self._scan:
                self._keep(1)
            self._is_one_taken = True
            frame, since = self._waiting.popleft()
            return frame, self._clock() - since

    def close(self) -> None:
        with self._changed:
            self._closed = True
            self._changed.notify()

    def _keep(self, newest: int) -> None:
        if (excess := len(self._waiting) - newest) > 0:
            for _ in range(excess):
                self._waiting.popleft()
            self._skip(excess)
