"""Times: RFC 3339 text outside, seconds since the epoch inside."""

import re
from datetime import UTC, datetime, timedelta
from functools import lru_cache

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_LEAP_SECOND = re.compile(r"(?<=:\d\d):60(\.\d+)?")
_EXAMPLE = "2026-01-05T08:00:00Z"
# A year inside the calendar at each end, so that a frame's time can always be written.
_YEARS = range(2, 9999)


@lru_cache(maxsize=4096)  # the RTUs of one scan share a few stamps
def parse_time(text: str) -> float:
    """Raises ValueError, with the cause as the end of a sentence about the text."""
    try:
        moment = datetime.fromisoformat(_LEAP_SECOND.sub(":59.999999", text.strip().upper()))
    except ValueError:
        raise ValueError(f"is not an RFC 3339 time such as {_EXAMPLE}") from None
    if moment.tzinfo is None:
        raise ValueError("has no offset: end it with Z for UTC, or with one such as +01:00")
    if moment.year not in _YEARS:
        raise ValueError(f"is outside the years {_YEARS[0]} to {_YEARS[-1]}")
    return moment.timestamp()


@lru_cache(maxsize=4096)  # outliers share the few times at which they began
def format_time(seconds: float) -> str:
    moment = _EPOCH + timedelta(seconds=seconds)
    return moment.isoformat().replace("+00:00", "Z")
