"""The folder in which one service keeps its history and overrides."""

import logging
import os
import sqlite3
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path
from typing import NamedTuple

from gridtrim.schemas.errors import InputError
from gridtrim.service.monitoring.logs import log


class DataDirectory(NamedTuple):
    """A data folder, and whether it outlives this process."""

    folder: Path
    is_persistent: bool


@contextmanager
def temporary_data_directory() -> Iterator[DataDirectory]:
    with tempfile.TemporaryDirectory(prefix="gridtrim-") as folder:
        yield DataDirectory(Path(folder), False)


@contextmanager
def open_data_directory(grid: str, chosen: Path | None) -> Iterator[DataDirectory]:
    """Lock the data folder. If the default one is unusable, a temporary one takes its place."""
    state = os.environ.get("XDG_STATE_HOME") or os.path.expanduser("~/.local/state")
    folder = chosen or Path(state, "gridtrim", grid)
    with ExitStack() as stack:
        try:
            stack.enter_context(_locked(folder))
            directory = DataDirectory(folder, True)
        except InputError as error:
            if chosen:
                raise
            cause = f"{error}. History and overrides will end with this process"
            log(logging.WARNING, "no_data_folder", cause)
            directory = stack.enter_context(temporary_data_directory())
        yield directory


@contextmanager
def _locked(folder: Path) -> Iterator[None]:
    """SQLite's lock works on every system, needs no free space, and ends with its process."""
    remedy = "choose another folder with --data"
    with ExitStack() as stack:
        try:
            folder.mkdir(parents=True, exist_ok=True)
            lock = stack.enter_context(closing(sqlite3.connect(folder / "lock", timeout=0)))
            lock.execute("PRAGMA journal_mode = OFF")
            lock.execute("BEGIN EXCLUSIVE")
        except (OSError, sqlite3.Error) as error:
            is_taken = getattr(error, "sqlite_errorname", "") == "SQLITE_BUSY"
            cause = getattr(error, "strerror", None) or error
            problem = "another service uses it" if is_taken else f"cannot be written: {cause}"
            raise InputError(f"{problem}; {remedy}", folder) from error
        yield
