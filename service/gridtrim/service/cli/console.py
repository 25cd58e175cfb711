"""What the commands tell a person on standard error."""

import sys
import time

# A run shorter than this needs no progress, and a log needs no more than one line in as long.
QUIET_S = 5.0
REDRAW_S = 0.5
COMPILING = "compiling the kernels; this happens once, and takes about a minute"


def printable(text: str) -> str:
    """Names come from files and feeds, and must not steer the terminal."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)


def tell(text: str) -> None:
    print(f"gridtrim: {printable(text)}", file=sys.stderr, flush=True)


def announce_compilation() -> None:
    from gridtrim.engine.warmup import kernels_are_cached

    if not kernels_are_cached():
        tell(COMPILING)


class Progress:
    """A line that is redrawn on a terminal, and repeated now and then in a log."""

    def __init__(self, noun: str) -> None:
        self._noun, self._terminal, self._drawn = noun, sys.stderr.isatty(), False
        self._interval = REDRAW_S if self._terminal else QUIET_S
        self._next = time.monotonic() + self._interval

    def update(self, done: int, share: float | None = None) -> None:
        if (now := time.monotonic()) < self._next:
            return
        self._next = now + self._interval
        text = f"{done:,} {self._noun}" + ("" if share is None else f", {share:.0%}")
        if self._terminal:
            self._drawn = True
            print(f"\r{text}\x1b[K", end="", file=sys.stderr, flush=True)
        else:
            tell(text)

    def close(self) -> None:
        if self._drawn:
            print("\r\x1b[K", end="", file=sys.stderr, flush=True)
