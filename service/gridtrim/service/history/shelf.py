"""The cases of breakdowns, on disk. No file but those of our own naming is ever removed."""

import re
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from gridtrim.service.history.case import Case, zipped

MOST_CASES = 100
NAME = r"breakdown-([0-9]{1,14})\.zip"  # with the milliseconds at which it was saved


class Shelved(NamedTuple):
    saved: float
    name: str
    bytes: int


class Shelf:
    def __init__(self, home: Path, most_bytes: float) -> None:
        self.folder, self._most_bytes = home / "cases", most_bytes

    def cases(self) -> list[Shelved]:
        """The newest first."""
        found = []
        for path in self.folder.glob("*.zip"):
            if match := re.fullmatch(NAME, path.name):
                with suppress(FileNotFoundError):
                    found.append(Shelved(int(match[1]) / 1000, path.name, path.stat().st_size))
        return sorted(found, reverse=True)

    def put(self, case: Case, now: float) -> str:
        name, partial = f"breakdown-{int(now * 1000)}.zip", self.folder / ".partial"
        self.folder.mkdir(exist_ok=True)
        try:
            partial.write_bytes(zipped(case))
            partial.replace(self.folder / name)
        finally:
            partial.unlink(missing_ok=True)
        return name

    def prune(self, horizon: float) -> None:
        total = 0
        for count, case in enumerate(self.cases(), 1):
            total += case.bytes
            if count > MOST_CASES or total > self._most_bytes or case.saved <= horizon:
                (self.folder / case.name).unlink(missing_ok=True)
