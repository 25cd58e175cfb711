"""Structured logs: one JSON object on each line of standard error."""

import json
import logging
import time
from collections import Counter
from collections.abc import Callable

from gridtrim.schemas.times import format_time

# A repeated fault is logged BURST times in each period. Further lines are only counted.
BURST, PERIOD_S = 10, 60.0

logger = logging.getLogger("gridtrim")


class JsonFormatter(logging.Formatter):
    """Formats a log record as one line of JSON, with the grid's name."""

    def __init__(self, grid: str) -> None:
        super().__init__()
        self._grid = grid

    def format(self, record: logging.LogRecord) -> str:
        line = {
            "time": format_time(round(record.created, 3)),
            "level": record.levelname.lower(),
            "grid": self._grid,
            "event": getattr(record, "event", record.name),
            "message": record.getMessage(),
            **getattr(record, "fields", {}),
        }
        if record.exc_info:
            line["exception"] = self.formatException(record.exc_info)
        return json.dumps(line)  # ASCII, so no name can break a line or steer a terminal


def configure_logs(grid: str, level: str) -> None:
    handler = logging.StreamHandler()
    handler.setFormatter(JsonFormatter(grid))
    handler.addFilter(LogThrottle().filter_libraries)
    logging.basicConfig(
        level=max(logging.WARNING, getattr(logging, level.upper())), force=True, handlers=[handler]
    )
    logging.captureWarnings(True)
    logger.setLevel(level.upper())


def log(level: int, event: str, message: str, trace: bool = False, **fields: object) -> None:
    logger.log(level, "%s", message, exc_info=trace, extra={"event": event, "fields": fields})


class LogThrottle:
    """Logs each kind of warning a few times a minute, and counts the lines that it drops."""

    def __init__(self, clock: Callable[[], float] = time.monotonic) -> None:
        self._clock, self._began = clock, clock()
        self._logged: Counter[tuple[str, ...]] = Counter()
        self._held: Counter[tuple[str, ...]] = Counter()

    def warn(self, event: str, reason: str, message: str) -> None:
        if (held := self._admit(event, reason)) is not None:
            log(logging.WARNING, event, message, reason=reason, not_logged=held)

    def filter_libraries(self, record: logging.LogRecord) -> bool:
        """A log filter. A client can make the HTTP server log a line for each of its requests."""
        if record.name == logger.name:
            return True
        held = self._admit(record.name, record.levelname)
        record.fields = {"not_logged": held}
        return held is not None

    def _admit(self, *kind: str) -> int | None:
        """None for a line that is dropped, else how many were since the last of its kind."""
        if (now := self._clock()) - self._began >= PERIOD_S:
            self._began = now
            self._logged.clear()
        if self._logged[kind] >= BURST:
            self._held[kind] += 1
            return None
        self._logged[kind] += 1
        return self._held.pop(kind, 0)
