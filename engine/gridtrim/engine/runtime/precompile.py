"""Compile the two searches, which are half of all the compiling, in a second process.

It has no frame to call them on, so it goes by the annotations of their arguments.
"""

import contextlib
import os
import shutil
import subprocess
import sys
import tempfile
import threading
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, get_args, get_type_hints

import numba
import numpy as np

from gridtrim.engine.baddata.pockets.batches import search_batch
from gridtrim.engine.baddata.subsystems.verdicts import judge_batch
from gridtrim.engine.runtime.jit import cache_folder, cache_root
from gridtrim.engine.runtime.pool import available_cores

SEARCHES = judge_batch, search_batch
# The fields that are no vectors.
_DIMENSIONS = {
    ("Linearisation", "jacobian"): 3,
    ("LinearisedGrid", "jacobian"): 2,
    ("Suspects", "penalties"): 2,
}


def _example(kind: Any, dimensions: int = 1) -> Any:
    if kind in (int, float):
        return kind()
    if not hasattr(kind, "_fields"):
        return np.empty((0,) * dimensions, get_args(get_args(kind)[-1])[0])
    hints = get_type_hints(kind).items()
    return kind(*(_example(hint, _DIMENSIONS.get((kind.__name__, key), 1)) for key, hint in hints))


def signature_of(kernel: Any) -> tuple[Any, ...]:
    hints = get_type_hints(kernel.py_func)
    return tuple(numba.typeof(_example(hints[name])) for name in hints if name != "return")


def compile_unseen(*kernels: Any) -> None:
    for kernel in kernels:
        kernel.compile(signature_of(kernel))


def _adopt(made: Path, kernel: Callable[..., Any]) -> None:
    """Each index follows its code, so that no reader finds it early."""
    folder = cache_folder(kernel)
    theirs = made / "gridtrim" / folder.name
    for file in sorted(theirs.rglob("*.nb[ci]"), key=lambda file: file.suffix):
        file.replace(folder / file.relative_to(theirs))


@contextlib.contextmanager
def searches_compiling() -> Iterator[None]:
    """They are in the cache afterwards. If anything goes wrong, they compile when first called."""
    if available_cores() < 2 or any(any(cache_folder(k).rglob("*.nbi")) for k in SEARCHES):
        yield
        return
    with contextlib.ExitStack() as stack:
        # A cache of its own: numba's is not safe for two writers.
        made = stack.enter_context(tempfile.TemporaryDirectory(dir=cache_root()))
        helper, command = None, [sys.executable, "-P", "-m", __name__, made]
        with contextlib.suppress(OSError):
            environment = os.environ | {"NUMBA_CACHE_DIR": made}
            helper = subprocess.Popen(
                command, env=environment, stdin=subprocess.PIPE, stderr=subprocess.DEVNULL
            )
            stack.enter_context(helper)
            stack.callback(helper.kill)
        yield
        if helper and helper.wait() == 0:
            with contextlib.suppress(OSError):
                for kernel in SEARCHES:
                    _adopt(Path(made), kernel)


def _end_with_the_parent(made: str) -> None:
    os.read(0, 1)  # nothing is ever written, so this returns when the parent has gone
    shutil.rmtree(made, ignore_errors=True)
    os._exit(1)


if __name__ == "__main__":
    threading.Thread(target=_end_with_the_parent, args=[sys.argv[1]], daemon=True).start()
    compile_unseen(*SEARCHES)
