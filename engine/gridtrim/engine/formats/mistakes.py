"""Collect a file's mistakes, so that one message lists them all."""

from collections import Counter
from collections.abc import Callable

import numpy as np

from gridtrim.engine.runtime.arrays import Ints, Mask
from gridtrim.schemas.errors import InputError

# About one screen. A longer list is nearly always one mistake, repeated.
MAX_LISTED = 30


class Mistakes:
    """The count of a file's mistakes, and the line and cause of those that may be listed."""

    def __init__(self, source: object) -> None:
        self._source = source
        self._found: list[tuple[int, int, str]] = []  # rank within its check, line, cause
        self._count = 0
        self._ranks: Counter[str | None] = Counter()

    def __len__(self) -> int:
        return self._count

    def add(self, line: int, cause: str, check: str | None = None) -> None:
        """Add one mistake. Only the first `MAX_LISTED` of each `check` are kept."""
        self._count += 1
        rank = self._ranks[check]
        self._ranks[check] += check is not None
        if rank < MAX_LISTED:
            self._found.append((rank, line, cause))

    def add_where(self, wrong: Mask, lines: Ints, cause: Callable[[int], str]) -> None:
        """Add a mistake for each wrong row. `cause` is called only for rows that may be listed."""
        rows = np.flatnonzero(wrong)
        self._count += len(rows)
        for rank, row in enumerate(rows[:MAX_LISTED].tolist()):
            self._found.append((rank, int(lines[row]), cause(row)))

    def add_repeats(self, keys: Ints, lines: Ints, cause: Callable[[int, int], str]) -> None:
        """Add a mistake for each row whose key, unless negative, came before.

        `cause` is given the row, and the line on which its key came first.
        """
        _, first, code = np.unique(keys, return_index=True, return_inverse=True)
        repeated = (first[code] != np.arange(len(keys))) & (keys >= 0)
        self.add_where(repeated, lines, lambda row: cause(row, lines[first[code[row]]]))

    def raise_any(self) -> None:
        if self._count:
            raise self.error()

    def error(self) -> InputError:
        # Cutting the list by rank keeps a mistake made on every line from hiding the others.
        listed = sorted((line, cause) for _, line, cause in sorted(self._found)[:MAX_LISTED])
        if self._count == 1:
            return InputError(listed[0][1], self._source, listed[0][0])
        parts = [f"{self._count} mistakes"]
        parts += [f"line {line}: {cause}" for line, cause in listed]
        if self._count > len(listed):
            parts.append(f"and {self._count - len(listed)} more")
        return InputError("\n  ".join(parts), self._source)
