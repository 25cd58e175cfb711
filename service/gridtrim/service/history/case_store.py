"""The saved cases of breakdowns, on disk. Only files with our own names are ever removed."""

import re
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from gridtrim.service.history.case import ReplayCase, zip_case

MAX_CASES = 100
CASE_NAME = r"breakdown-([0-9]{1,14})\.zip"  # with the milliseconds at which it was saved


class StoredCase(NamedTuple):
    """The time, name and size of a case's file."""

    saved: float
    name: str
    bytes: int


class CaseStore:
    """The folder of saved cases, and the limit on its size."""

    def __init__(self, directory: Path, max_bytes: float) -> None:
        self.folder, self._max_bytes = directory / "cases", max_bytes

    def cases(self) -> list[StoredCase]:
        """The newest first."""
        found = []
        for path in self.folder.glob("*.zip"):
            if match := re.fullmatch(CASE_NAME, path.name):
                with suppress(FileNotFoundError):
                    found.append(StoredCase(int(match[1]) / 1000, path.name, path.stat().st_size))
        return sorted(found, reverse=True)

    def put(self, case: ReplayCase, now: float) -> str:
        name, partial = f"breakdown-{int(now * 1000)}.zip", self.folder / ".partial"
        self.folder.mkdir(exist_ok=True)
        try:
            partial.write_bytes(zip_case(case))
            partial.replace(self.folder / name)
        finally:
            partial.unlink(missing_ok=True)
        return name

    def prune(self, horizon: float) -> None:
        total = 0
        for count, case in enumerate(self.cases(), 1):
            total += case.bytes
            if count > MAX_CASES or total > self._max_bytes or case.saved <= horizon:
                (self.folder / case.name).unlink(missing_ok=True)
