"""A long-running process: its signals, and the tuning of its threads, collector and allocator."""

import ctypes
import gc
import signal
import sys
from collections.abc import Coroutine
from contextlib import suppress
from typing import Any

M_TRIM_THRESHOLD, M_MMAP_MAX = -1, -4  # glibc's names for the options of `mallopt`
KEPT_FREE = 1 << 30  # bytes
SWITCH_S = 0.001  # a frame asks for the GIL hundreds of times, and may wait this long each time
YOUNG_OBJECTS = 100_000  # a frame's objects are freed before this, so are never scanned
_STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM)


def tune_process() -> None:
    """Call it once the model and the kernels are loaded."""
    from threadpoolctl import threadpool_limits

    threadpool_limits(1)  # idle BLAS threads would spin on the worker pool's cores
    gc.freeze()  # or each full collection would walk the model and the compiler again
    gc.set_threshold(YOUNG_OBJECTS)
    sys.setswitchinterval(SWITCH_S)
    # By default glibc returns a frame's arrays to the kernel, and the next frame then spends a
    # quarter of its time on page faults.
    mallopt = getattr(ctypes.CDLL(None), "mallopt", None) if sys.platform == "linux" else None
    if mallopt is not None:
        mallopt(M_TRIM_THRESHOLD, KEPT_FREE)
        mallopt(M_MMAP_MAX, 0)


def run_until_stopped(work: Coroutine[Any, Any, None]) -> None:
    """SIGINT or SIGTERM cancels the work, which then cleans up. A second one ends it at once."""
    import asyncio

    async def main() -> None:
        loop, task = asyncio.get_running_loop(), asyncio.create_task(work)

        def stop(*_: object) -> None:
            for number in _STOP_SIGNALS:
                signal.signal(number, signal.SIG_DFL)
            loop.call_soon_threadsafe(task.cancel)

        for number in _STOP_SIGNALS:
            signal.signal(number, stop)
        with suppress(asyncio.CancelledError):
            await task

    asyncio.run(main())
