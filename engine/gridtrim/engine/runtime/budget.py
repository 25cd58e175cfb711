"""One frame's work: the threads that do it, its budget, and where its time went.

The budget counts work and not time, so that a replay gives the same result. Its unit is about a
microsecond of one core.
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from enum import Enum
from time import perf_counter

from gridtrim.engine.runtime.pool import Pool

SCAN_SHARE = 0.7  # of the time between frames, that a frame may work
SMALL_GRID, LARGE_GRID = 180.0, 50.0  # for each point
LEAST, LEAST_IF_LARGE = 70e3, 450e3
PER_SWITCH = 600.0  # more: a trial that splits a bus lays out the rows again
FIRST_FRAME = 25.0  # times as much, for a frame that has no past to go on from


class Work(Enum):
    """What each kind of work costs: a fixed part, and a part for each row of the fit."""

    STEP = (60.0, 0.05)
    FACTOR = (80.0, 0.3)
    QR = (300.0, 10.0)
    SUBSYSTEM = (500.0, 0.0)  # one whose plain fit fails
    ROUND = (500.0, 0.05)  # of pockets
    POCKET = (120.0, 0.015)
    BRANCHING = (0.2, 0.0)
    TOPOLOGY = (1500.0, 0.4)
    SCREEN = (4000.0, 1.0)  # of the statuses
    OPENING = (250.0, 0.02)  # the loop test of one status
    PARAMETER = (6000.0, 2.0)  # one test in the AC model
    SPREAD = (8000.0, 2.5)  # one estimate of the model's
    MISLABELS = (15000.0, 12.0)  # one ranking of the guesses


def allowance(points: int, switches: int, scan_s: float | None) -> float:
    """`scan_s` is the time since the last frame, if there was one."""
    by_size = max(LEAST, min(SMALL_GRID * points, LEAST_IF_LARGE), LARGE_GRID * points)
    by_size += PER_SWITCH * switches
    return FIRST_FRAME * by_size if scan_s is None else min(by_size, SCAN_SHARE * 1e6 * scan_s)


@dataclass(frozen=True)
class Timing:
    """A frame's wall time by stage, in milliseconds."""

    total: float
    topology: float
    lts: float
    pockets: float
    solve: float


class FrameBudget:
    """A frame's worker pool, the work that it may still do, and its time by stage."""

    def __init__(self, pool: Pool, allowed: float) -> None:
        self.pool, self.left = pool, allowed
        self._size = 0
        self.iterations = self.searched = self.pockets = 0
        self._start = self._last = perf_counter()
        self._spent = dict.fromkeys(("topology", "lts", "pockets", "solve"), 0.0)

    def set_size(self, rows: int, spread: float) -> None:
        """Uncertain impedances double the work for each row of the fit."""
        self._size = rows * (2 if spread else 1)

    def cost(self, work: Work) -> float:
        fixed, per_row = work.value
        return fixed + per_row * self._size

    def spend(self, work: Work, count: int = 1) -> None:
        self.left -= count * self.cost(work)

    def affords(self, work: Work) -> int:
        """How many times."""
        return max(int(self.left / self.cost(work)), 0)

    @contextmanager
    def limited(self, share: float, topologies: float = math.inf) -> Iterator[None]:
        """Keep back all but this share of what is left, for the later steps of the frame.

        Nor is the share more than the work of so many new topologies.
        """
        left = max(self.left, 0.0)
        kept = left - min(share * left, topologies * self.cost(Work.TOPOLOGY))
        self.left -= kept
        try:
            yield
        finally:
            self.left += kept

    def charge(self, stage: str) -> None:
        """Count the time since the last call towards this stage."""
        now = perf_counter()
        self._spent[stage] += 1e3 * (now - self._last)
        self._last = now

    def timing(self) -> Timing:
        return Timing(total=1e3 * (perf_counter() - self._start), **self._spent)
