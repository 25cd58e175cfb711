"""One frame's work: the threads that do it, its budget, and where its time went."""

from dataclasses import dataclass
from time import perf_counter

from gridtrim.engine.runtime.pool import Pool

# The budget counts the searches' branchings, not time, so that a replay gives the same result.
LEAST_BRANCHINGS, BRANCHINGS_PER_POINT = 8_000_000, 15


@dataclass(frozen=True)
class Timing:
    """A frame's wall time by stage, in milliseconds."""

    total: float
    topology: float
    lts: float
    pockets: float
    solve: float


class FrameBudget:
    """A frame's worker pool, the search work that it may still do, and its time by stage."""

    def __init__(self, pool: Pool, points: int) -> None:
        self.pool = pool
        self.branchings = LEAST_BRANCHINGS + BRANCHINGS_PER_POINT * points  # that are left
        self.iterations = self.searched = self.pockets = 0
        self._start = self._last = perf_counter()
        self._spent = dict.fromkeys(("topology", "lts", "pockets", "solve"), 0.0)

    def charge(self, stage: str) -> None:
        """Count the time since the last call towards this stage."""
        now = perf_counter()
        self._spent[stage] += 1e3 * (now - self._last)
        self._last = now

    def timing(self) -> Timing:
        return Timing(total=1e3 * (perf_counter() - self._start), **self._spent)
