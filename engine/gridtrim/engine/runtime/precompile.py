"""Compile the slowest kernels in a second process, while the first compiles the others.

It has no frame to call them on, so it goes by the annotations of their arguments.
"""

import contextlib
import os
import pkgutil
import shutil
import subprocess
import sys
import tempfile
import threading
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Annotated, Any, get_args, get_origin, get_type_hints

import numba
import numpy as np

from gridtrim.engine.runtime.jit import cache_folder, cache_root
from gridtrim.engine.runtime.pool import available_cores


def _example(kind: Any, dimensions: int = 1) -> Any:
    if kind in (int, float):
        return kind()
    if get_origin(kind) is Annotated:
        return _example(*get_args(kind))
    if not hasattr(kind, "_fields"):
        scalar = get_args(kind)[-1]  # before NumPy 2.5, inside dtype[...]
        return np.empty((0,) * dimensions, (get_args(scalar) or [scalar])[0])
    return kind(*map(_example, get_type_hints(kind, include_extras=True).values()))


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
def compiling_aside(*kernels: Any) -> Iterator[None]:
    """They are in the cache afterwards. If anything goes wrong, they compile when first called."""
    if available_cores() < 2 or any(any(cache_folder(k).rglob("*.nbi")) for k in kernels):
        yield
        return
    with contextlib.ExitStack() as stack:
        # A cache of its own: numba's is not safe for two writers.
        made = stack.enter_context(tempfile.TemporaryDirectory(dir=cache_root()))
        names = [f"{kernel.__module__}:{kernel.__name__}" for kernel in kernels]
        helper, command = None, [sys.executable, "-P", "-m", __name__, made, *names]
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
                for kernel in kernels:
                    _adopt(Path(made), kernel)


def _end_with_the_parent(made: str) -> None:
    os.read(0, 1)  # nothing is ever written, so this returns when the parent has gone
    shutil.rmtree(made, ignore_errors=True)
    os._exit(1)


if __name__ == "__main__":
    threading.Thread(target=_end_with_the_parent, args=[sys.argv[1]], daemon=True).start()
    compile_unseen(*map(pkgutil.resolve_name, sys.argv[2:]))
