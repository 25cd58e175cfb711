"""Collect what is wrong in a recording: mistakes that stop a run, and values that are skipped."""

from collections import Counter

from gridtrim.engine.formats.mistakes import Mistakes
from gridtrim.schemas.errors import InputError
from gridtrim.schemas.snapshots import Reason

# These affect one value, or an RTU outside the model. Any other reason means a broken file.
_TOLERATED: set[Reason] = {"unknown_point", "unknown_rtu", "bad_value", "bad_quality"}
# A file with this many mistakes is no recording, and reading on would only delay the message.
MAX_MISTAKES = 10_000


class RecordingErrors:
    """The mistakes, skipped values and remarks of one recording, and the line being read."""

    def __init__(self, source: object, keep_going: bool) -> None:
        self.source, self._keep_going = source, keep_going
        self.line = 0  # where the reader is
        self.mistakes = Mistakes(source)
        self.left_out: Counter[Reason] = Counter()
        self.first: dict[Reason, tuple[int, str]] = {}
        self._remarks: list[str] = []
        self._time_causes: set[str] = set()

    @property
    def is_broken(self) -> bool:
        return not self._keep_going and len(self.mistakes) > 0

    def reject(self, reason: Reason, message: str) -> None:
        if reason in _TOLERATED or self._keep_going:
            self.left_out[reason] += 1
            self.first.setdefault(reason, (self.line, message))
        else:
            self.mistakes.add(self.line, message, reason)

    def reject_time(self, text: str, error: ValueError) -> None:
        """Reject a timestamp. A cause that one flag fixes for every row is reported once."""
        cause = str(error)
        if self._keep_going or cause not in self._time_causes:
            self.reject("bad_time", f"the time {text} {cause}")
        if "; name its zone" in cause or "; pass --" in cause or "summer time ends" in cause:
            self._time_causes.add(cause)

    def remark(self, line: int, message: str) -> None:
        self._remarks.append(f"{self.source}, line {line}: {message}")

    def check_count(self) -> None:
        if len(self.mistakes) >= MAX_MISTAKES and self.is_broken:
            raise self._error(f"reading stopped at line {self.line}")

    def raise_any(self) -> None:
        if self.is_broken:
            raise self._error("--keep-going skips such snapshots")

    def remarks(self) -> list[str]:
        remarks = [
            f"{self.source}, line {line}: {message}; left out {self.left_out[why]:,} of this kind"
            for why, (line, message) in self.first.items()
        ]
        return remarks + self._remarks + ([str(self.mistakes.error())] if self.mistakes else [])

    def _error(self, hint: str) -> InputError:
        error = self.mistakes.error()
        if len(self._time_causes) == len(self.mistakes):  # skipping would leave nothing
            return error
        gap = " " if len(self.mistakes) == 1 else "\n  "
        return InputError(f"{error.cause}{gap}({hint})", error.source, error.line)
