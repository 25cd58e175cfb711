"""Notes and progress on standard error."""

import io
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from gridtrim.service.app.process import tune_process

# Seconds between progress lines in a log, and between redraws on a terminal.
QUIET_S = 5.0
REDRAW_S = 0.5
COMPILING = "compiling the kernels; this happens once, and takes about a minute"


def printable(text: str) -> str:
    """Escape control characters: names from files and feeds must not control the terminal."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)


def print_note(text: str) -> None:
    print(f"gridtrim: {printable(text)}", file=sys.stderr, flush=True)


def show_encoding_notes(show: Callable[[str], None]) -> None:
    """Send the readers' warnings about a guessed encoding to `show`, as plain messages."""
    from gridtrim.engine.formats.text import EncodingNote

    def showwarning(message: Warning | str, *details: Any, **more: Any) -> None:
        if isinstance(message, EncodingNote):
            show(str(message))
        else:
            show_others(message, *details, **more)

    show_others, warnings.showwarning = warnings.showwarning, showwarning
    warnings.simplefilter("always", EncodingNote)  # also at each reload


def announce_compilation() -> None:
    from gridtrim.engine.warmup import kernels_are_cached

    if not kernels_are_cached():
        print_note(COMPILING)


def prepare_to_estimate() -> None:
    from gridtrim.engine.warmup import compile_kernels

    announce_compilation()
    compile_kernels()
    tune_process()


class _LogLines(io.StringIO):
    """A stream that prints each redraw of a progress line as a line of its own."""

    def write(self, text: str) -> int:
        if text.strip():
            print_note(text.strip())
        return len(text)


@contextmanager
def show_progress(noun: str) -> Iterator[Callable[[int, float | None], None]]:
    """Yields a function that takes the count so far, and its share of the whole if known."""
    from tqdm import tqdm

    def update(done: int, share: float | None) -> None:
        bar.set_postfix_str("" if share is None else f"{share:.0%}", refresh=False)
        bar.update(done - bar.n)

    file, every_s = (sys.stderr, REDRAW_S) if sys.stderr.isatty() else (_LogLines(), QUIET_S)
    layout = f"{{n:,}} {noun}{{postfix}}"
    with tqdm(
        file=file,
        bar_format=layout,
        delay=every_s,
        mininterval=every_s,
        miniters=1,
        leave=False,
        ncols=80,  # with these two, it also draws on a terminal that reports no size
        nrows=24,
    ) as bar:
        yield update
