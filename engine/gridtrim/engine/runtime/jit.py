"""The decorator of every numba kernel, and where the compiled code is kept."""

import hashlib
import inspect
import os
import pickle
import re
import sys
import tempfile
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.extending import register_jitable

F = TypeVar("F", bound=Callable[..., Any])
_ROOT = Path(__file__).parents[1]
_IMPORT = re.compile(r"^from gridtrim\.engine\.([\w.]+) import", re.MULTILINE)
# Sums may be reordered and fused, so that they vectorise. NaN and infinity keep their meaning.
_FAST_MATH = {"reassoc", "contract", "nsz", "arcp"}
_ENTRIES: dict[str, Any] = {}  # the kernels that Python may call


@cache
def cache_root() -> Path:
    """NUMBA_CACHE_DIR, else the user's cache, else a folder that lasts as long as the process."""
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    root = Path(os.environ.get("NUMBA_CACHE_DIR") or home) / "gridtrim"
    try:
        root.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=root).close()
    except OSError:
        return Path(_scratch().name)
    return root


@cache
def _scratch() -> "tempfile.TemporaryDirectory[str]":
    return tempfile.TemporaryDirectory(prefix="gridtrim-")


@cache
def _digest(source: Path) -> str:
    """Covers the imported modules too: numba's own check misses an edit to a callee in one."""
    text = source.read_text(encoding="utf-8")
    imported = [_ROOT / f"{name.replace('.', '/')}.py" for name in _IMPORT.findall(text)]
    digests = [_digest(module) for module in imported if module.is_file()]
    return hashlib.sha256("".join([text, *digests]).encode()).hexdigest()[:16]


def compiled_mark(module_file: str) -> Path:
    """The file that lists the signatures of the cached kernels that this module uses."""
    where = f"{_ROOT}{numba.__version__}{sys.version}{_digest(Path(module_file))}"
    return cache_root() / f"compiled-{hashlib.sha256(where.encode()).hexdigest()[:16]}"


def note_compiled(mark: Path) -> None:
    """Save the signatures of the kernels that Python has called so far."""
    called = {name: each.signatures for name, each in _ENTRIES.items() if each.signatures}
    with suppress(OSError), tempfile.NamedTemporaryFile(dir=mark.parent, delete=False) as file:
        pickle.dump(called, file)  # as numba's own cache is
        file.close()
        os.chmod(file.name, 0o644)
        os.replace(file.name, mark)


def load_noted(mark: Path) -> bool:
    """Load the kernels from the cache, by their saved signatures. False if those cannot be read."""
    try:
        noted = [(_ENTRIES[name], each) for name, each in pickle.loads(mark.read_bytes()).items()]
    except Exception:  # a damaged pickle may raise anything
        return False
    for entry, signatures in noted:
        for signature in signatures:
            entry.compile(signature)
    return True


def cache_folder(function: Callable[..., Any]) -> Path:
    """That of every kernel in this one's module."""
    return cache_root() / _digest(Path(inspect.unwrap(function).__code__.co_filename))


def _compiled(function: F, **more: bool | str) -> F:
    usual = numba.config.CACHE_DIR
    numba.config.CACHE_DIR = str(cache_folder(function))
    try:
        options = {"nogil": True, "cache": True, "error_model": "numpy", "fastmath": _FAST_MATH}
        compiled = numba.njit(function, no_cfunc_wrapper=True, **options, **more)
    finally:
        numba.config.CACHE_DIR = usual
    if "no_cpython_wrapper" not in more:
        _ENTRIES[f"{function.__module__}.{function.__name__}"] = compiled
    return cast(F, compiled)


def kernel(function: F) -> F:
    """Compile on first use and cache on disk. It runs serially, and releases the GIL."""
    return _compiled(function, _nrt=True)


def in_place(function: F) -> F:
    """A kernel that makes no arrays, and so need not count references to those it is given.

    The counts are atomic: they cost more than a small kernel's work, and make threads contend.
    """
    return _compiled(function, _nrt=False)


def inner(function: F) -> F:
    """A kernel that only kernels may call. It compiles faster, for lack of a Python entry."""
    return _compiled(function, no_cpython_wrapper=True, _nrt=True)


def single_caller(function: F) -> F:
    """An `inner` kernel that is inlined in its one caller, which saves compiling it twice."""
    return _compiled(function, no_cpython_wrapper=True, _nrt=True, inline="always")


def inlined(function: F) -> F:
    """Both `inner` and `in_place`, and inlined in its callers."""
    return _compiled(function, no_cpython_wrapper=True, _nrt=False, forceinline=True)


def shared(function: F) -> F:
    """Plain Python that kernels may call too. It is inlined in them."""
    return cast(F, register_jitable(_nrt=False, forceinline=True)(function))
