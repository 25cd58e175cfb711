"""Parse timestamps as historians and spreadsheets write them. Ambiguous ones are refused."""

import math
import re
from collections.abc import Iterable
from contextlib import suppress
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from functools import lru_cache
from zoneinfo import ZoneInfo

from gridtrim.engine.formats.text import quoted
from gridtrim.schemas.errors import InputError
from gridtrim.schemas.times import parse_time

MAX_CHARACTERS = 64  # longer text is no time
# When summer time ends, an hour passes twice. Times this close belong to the same pass.
NEAR_S = 900.0
_SERIAL_DAYS = (25_569, 73_051)  # 1970 to 2100, as a spreadsheet counts
_SERIAL_ZERO = datetime(1899, 12, 30)
_EPOCH_S = (1e8, 4.2e9)  # 1973 to 2103: narrow enough to tell s, ms, µs and ns apart
_MONTHS = "january february march april may june july august september october november december"
_MONTH = {name[:n]: k for k, name in enumerate(_MONTHS.split(), 1) for n in (3, 4, 9)}
_OFFSET = r"(?:utc|gmt)?(?P<sign>[+-])(?P<hours>\d\d?)(?::?(?P<minutes>[0-5]\d))?"
_NUMBER = re.compile(r"\d+(?:[.,](\d+))?", re.ASCII)
_STAMP = re.compile(
    r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?"
    r"(?P<a>\d{1,4}|[a-z]{3,9})(?P<mark>[-/. ]) ?(?P<b>\d\d?|[a-z]{3,9})[-/., ] ?(?P<c>\d{1,4})"
    r"(?:(?:, |[ t_:])(?P<h>\d\d?)[:.](?P<m>\d\d)(?:[:.](?P<s>[0-5]\d|60)(?:[.,:](?P<f>\d+))?)?"
    rf" ?(?:(?P<half>[ap])\.?m\.?)? ?(?P<zone>z|utc|gmt|{_OFFSET})?)?",
    re.ASCII,
)
_UNKNOWN = "is not understood; write it as 2026-01-05T08:00:00Z"


def zone_named(name: str) -> tzinfo:
    with suppress(ValueError, LookupError, OSError):
        return _fixed_zone(name.strip().lower()) or ZoneInfo(name.strip())
    cause = f"{quoted(name)} is no time zone; give one such as UTC, Europe/Berlin or UTC-05:00"
    raise InputError(cause, "--timezone")


def _fixed_zone(text: str) -> tzinfo | None:
    if match := re.fullmatch(_OFFSET, text):
        offset = timedelta(hours=int(match["hours"]), minutes=int(match["minutes"] or 0))
        return timezone(-offset if match["sign"] == "-" else offset)
    return UTC if text in ("z", "utc", "gmt") else None


def _normalised(text: str) -> str:
    return " ".join(text.lower().split()).lstrip("'")  # a spreadsheet's mark of text


class TimestampParser:
    """Parses one file's timestamps in order, and holds its zone, date order and latest time."""

    def __init__(self, zone: tzinfo | None, date_order: str | None) -> None:
        self.zone, self._order = zone, date_order
        self._last, self._other_pass = math.nan, math.nan
        self._instants = lru_cache(maxsize=2**17)(self._read)  # a day of scans, tag after tag

    def settle_order(self, texts: Iterable[str]) -> None:
        """Find the order of day and month: one day above 12 decides it for the whole file."""
        for text in texts:
            if self._order:
                return
            with suppress(ValueError):
                self._instants(text)

    def seconds(self, text: str) -> float:
        """Raises ValueError, with the cause as the end of a sentence about the text."""
        if len(text) > MAX_CHARACTERS:
            raise ValueError(_UNKNOWN)
        first, second = self._instants(text)
        # A time that fits only the other pass of the repeated hour shows that the guess was wrong.
        is_jump = first == second and abs(first - self._other_pass) <= NEAR_S
        near = [time for time in (first, second) if abs(time - self._last) <= NEAR_S]
        self._other_pass = math.nan
        if is_jump or (first != second and not near):
            raise ValueError(
                "is in or next to the hour that repeats when summer time ends, and the rows' order "
                "does not tell the two apart; export UTC, or give an offset: --timezone UTC+01:00"
            )
        self._last = near[0] if near else first
        if first != second:
            self._other_pass = first + second - self._last
        return self._last

    def _read(self, text: str) -> tuple[float, float]:
        """The two instants that the text may mean. They differ only in the hour that repeats."""
        moment = self._moment(_normalised(text))
        if moment.tzinfo is None and self.zone is None:
            raise ValueError("has no offset; name its zone, as in --timezone UTC or Europe/Berlin")
        moment = moment.replace(tzinfo=moment.tzinfo or self.zone)
        first, second = (parse_time(moment.replace(fold=fold).isoformat()) for fold in (0, 1))
        if first > second:
            raise ValueError(f"is skipped in {self.zone} as summer time begins; check --timezone")
        return first, second

    def _moment(self, text: str) -> datetime:
        if (number := _NUMBER.fullmatch(text)) and (moment := _from_number(number)):
            return moment
        if match := _STAMP.fullmatch(text):
            date = self._date(match)
            with suppress(ValueError, OverflowError):
                return _on_day(datetime(*date), match)
            raise ValueError("is no date and time of the calendar; check it, and --date-order")
        with suppress(ValueError):  # ISO 8601 with no separators
            return datetime.fromisoformat(re.sub(r"^(\d{8})(\d{6})$", r"\1t\2", text).upper())
        raise ValueError(_UNKNOWN)

    def _date(self, match: re.Match[str]) -> tuple[int, int, int]:
        a, b, c = match.group("a", "b", "c")
        if not all(part.isdigit() or part in _MONTH for part in (a, b)):
            raise ValueError(_UNKNOWN)
        first, second = (_MONTH.get(part) or int(part) for part in (a, b))
        if len(a) == 4 and a.isdigit():
            return first, second, int(c)
        year, is_named = int(c) + 2000 * (len(c) == 2), a in _MONTH or b in _MONTH
        if len(c) not in (2, 4) or (len(c) == 2 and match["mark"] == "-" and not is_named):
            raise ValueError("has no clear year; write it with four digits")
        if is_named:
            is_day_first = b in _MONTH
        else:
            is_day_first = first == second or self._is_day_first(first, second, match["mark"])
        return (year, second, first) if is_day_first else (year, first, second)

    def _is_day_first(self, first: int, second: int, mark: str) -> bool:
        months = 12
        if not self._order and min(first, second) <= months < max(first, second) <= 31:
            self._order = "dmy" if first > months else "mdy"
        if not self._order and mark != ".":  # nobody puts the month first with dots
            raise ValueError("may have the day or the month first; pass --date-order dmy or mdy")
        return self._order != "mdy"


def _on_day(day: datetime, match: re.Match[str]) -> datetime:
    hour = int(match["h"] or 0)
    if match["half"]:
        if hour > 12:
            raise ValueError
        hour = hour % 12 + 12 * (match["half"] == "p")
    seconds = min(float(f"{match['s'] or 0}.{match['f'] or 0}"), 59.999999)  # a leap second
    moment = day.replace(hour=hour, minute=int(match["m"] or 0)) + timedelta(seconds=seconds)
    return moment.replace(tzinfo=_fixed_zone(match["zone"] or ""))


def _from_number(match: re.Match[str]) -> datetime | None:
    """A spreadsheet's serial day, in local time, or a count of s, ms, µs or ns since 1970."""
    number = float(match[0].replace(",", "."))
    if _SERIAL_DAYS[0] <= number < _SERIAL_DAYS[1]:
        seconds, last_digit = number * 86_400, 86_400 / 10 ** len(match[1] or "")
        # Rounding must not carry a whole second into the next frame.
        is_whole = abs(seconds - round(seconds)) <= last_digit
        return _SERIAL_ZERO + timedelta(seconds=round(seconds, 0 if is_whole else 3))
    for per_second in (1, 1e3, 1e6, 1e9):
        if _EPOCH_S[0] <= number / per_second < _EPOCH_S[1]:
            return datetime.fromtimestamp(number / per_second, UTC)
    return None
