"""Which of a grid's estimators may publish."""

import time
from typing import NamedTuple

from gridtrim.service.results.frame_result import FrameResult


class PendingResult(NamedTuple):
    """A result that is not published yet, and the stream position at which its frame closed."""

    result: FrameResult
    position: int


def new_epoch(after: int = 0) -> int:
    """The time in milliseconds, so that epochs rise across restarts with nothing stored."""
    return max(time.time_ns() // 1_000_000, after + 1)


class Leadership:
    """Leadership without a standby: this process always publishes. `Lease` is the other kind."""

    def __init__(self) -> None:
        self.epoch = new_epoch()

    def is_held(self) -> bool:
        return True

    async def admit(self, pending: PendingResult) -> bool:
        """Whether this result may be published now."""
        return True

    def was_published(self, pending: PendingResult) -> bool:
        """Whether its frame was published before this process started."""
        return False
