"""The threads that the search kernels run on."""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import numpy as np

from gridtrim.engine.runtime.arrays import Ints

T = TypeVar("T")
BATCHES_PER_WORKER = 4  # searches differ in length, so one batch each would leave workers idle


def available_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class Pool:
    """Worker threads that take batches of independent searches."""

    def __init__(self, workers: int) -> None:
        self.workers = workers or available_cores()
        self._threads = ThreadPoolExecutor(self.workers, "gridtrim-search")

    def map(self, work: Callable[[Ints], T], items: Ints, smallest: int) -> list[T]:
        """The results of consecutive batches, in order. No item may depend on its batch.

        Fewer items than `smallest` are done before a thread has woken up.
        """
        batches = min(len(items) // smallest, BATCHES_PER_WORKER * self.workers)
        if self.workers == 1 or batches < 2:
            return [work(items)]
        return list(self._threads.map(work, np.array_split(items, batches)))

    def close(self) -> None:
        self._threads.shutdown()
