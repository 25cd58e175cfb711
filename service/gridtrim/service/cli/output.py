"""Write output files atomically: a failed run leaves the old file as it was."""

import os
import secrets
import shutil
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import combinations
from pathlib import Path
from typing import BinaryIO

from gridtrim.schemas.errors import InputError


@contextmanager
def open_output(path: Path, inputs: Sequence[Path]) -> Iterator[BinaryIO]:
    """A file that replaces `path` if the block raises nothing. `-` is standard output."""
    if str(path) in ("-", "/dev/stdout"):
        yield sys.stdout.buffer
        return
    if path.exists() and any(path.samefile(source) for source in inputs):
        raise InputError("this is one of the inputs; choose another output", path)
    if path.exists() and not path.is_file():  # a pipe or a device cannot be replaced
        with _create(path, path) as file:
            yield file
        return
    target = path.resolve()
    partial = target.with_name(f".gridtrim-{secrets.token_hex(4)}.partial")
    try:
        with _create(partial, path) as file:
            yield file
        if target.exists():
            shutil.copymode(target, partial)
        os.replace(partial, target)
    finally:
        if partial.exists():
            partial.unlink()


def check_distinct(*outputs: Path | None) -> None:
    for one, other in combinations(filter(None, outputs), 2):
        if one.resolve() == other.resolve():
            raise InputError("this is named twice; give each output its own file", other)


def _create(path: Path, named: Path) -> BinaryIO:
    try:
        return path.open("wb")
    except OSError as error:
        cause = f"cannot be written: {error.strerror}; choose another output"
        raise InputError(cause, named) from error
