"""Where a frame's time goes."""

from time import perf_counter

from gridtrim.engine.estimate import Timing


class Stopwatch:
    def __init__(self) -> None:
        self._start = self._last = perf_counter()
        self._spent = dict.fromkeys(("topology", "lts", "pockets", "solve"), 0.0)

    def charge(self, stage: str) -> None:
        """Count the time since the last call towards this stage."""
        now = perf_counter()
        self._spent[stage] += 1e3 * (now - self._last)
        self._last = now

    def timing(self) -> Timing:
        return Timing(total=1e3 * (perf_counter() - self._start), **self._spent)
