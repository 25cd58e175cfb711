"""The clock on which ages and deadlines are counted."""

import sys
import time


def uptime_s() -> float:
    """Never set back, and unlike `time.monotonic` it goes on while the machine is suspended."""
    if sys.platform == "linux":
        return time.clock_gettime(time.CLOCK_BOOTTIME)
    elif sys.platform == "darwin":  # noqa: RET505 (mypy skips other platforms only in branches)
        return time.clock_gettime(time.CLOCK_MONOTONIC)
    else:
        return time.monotonic()  # on Windows it does go on
