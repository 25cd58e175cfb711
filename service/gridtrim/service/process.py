"""Set up a process that will estimate frame after frame."""

import ctypes
import gc
import sys

M_TRIM_THRESHOLD, M_MMAP_MAX = -1, -4  # glibc's names for the options of `mallopt`
KEPT_FREE = 1 << 30  # bytes
YOUNG_OBJECTS = 100_000  # a frame's messages and rows are freed by then, and so never walked


def settle_process() -> None:
    """Call it once the model and the kernels are loaded."""
    from threadpoolctl import threadpool_limits

    threadpool_limits(1)  # between our small products, the threads of BLAS spin on the pool's cores
    gc.freeze()  # or each full collection would walk the model and the compiler again
    gc.set_threshold(YOUNG_OBJECTS)
    # glibc hands a frame's arrays back to the kernel, and the next frame then spends a quarter of
    # its time on page faults.
    mallopt = getattr(ctypes.CDLL(None), "mallopt", None) if sys.platform == "linux" else None
    if mallopt is not None:
        mallopt(M_TRIM_THRESHOLD, KEPT_FREE)
        mallopt(M_MMAP_MAX, 0)
