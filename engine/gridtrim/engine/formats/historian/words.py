"""The words that historians use for columns, qualities and digital states."""

import re
from functools import lru_cache

from gridtrim.engine.measurements.frame import Quality

_NOT_WORD = re.compile(r"[\W_]+")

# Column names. If a header has several for one role, the earliest here wins.
TIME = str.split("timestamp datetime time eventtime sampletime ts zeitstempel zeit uhrzeit epoch t")
DATE = ("date", "datum", "day")
POINT = str.split(
    "point tag tagname pointname pointid tagid pipoint signal name item itemid measurement "
    "variable id"
)
VALUE = ("value", "val", "reading", "wert", "measuredvalue")
QUALITY = ("opcquality", "quality", "qual", "qualitycode", "qualität", "status", "flag", "flags")

POSITIONS = dict.fromkeys(("closed", "close", "inservice"), True)
POSITIONS |= dict.fromkeys(("open", "opened", "tripped", "trip", "outofservice"), False)
BITS = {"on": 1.0, "true": 1.0, "off": 0.0, "false": 0.0}
# What historians write in place of a missing reading.
NO_READING = str.split(
    "nan na null none inf infinity bad badinput iotimeout nodata commfail scanoff shutdown "
    "ptcreated configure intfshut calcfailed failed error invalid overrange underrange notconnect "
    "outofserv nosample noresult arcoffline intermediate transit intransit travel undefined "
    "unknown value"
)

# Matched as prefixes, to cover OPC UA's names. The first match wins.
_QUALITIES = {
    Quality.SUBSTITUTED: ("subst", "manual", "estimated", "replaced", "goodlocaloverride"),
    Quality.GOOD: ("good", "ok", "valid", "normal", "gut"),
    Quality.SUSPECT: ("suspect", "uncertain", "questionable", "doubtful", "stale", "old"),
    Quality.INVALID: ("bad", "invalid", "fail", "error", "nottopical", "offline"),
}
OPC_GOOD = 192


def word(cell: str) -> str:
    """One spelling for "I/O Timeout" and "io_timeout"."""
    return _NOT_WORD.sub("", cell.casefold())


@lru_cache(maxsize=1024)
def quality_of(cell: str) -> Quality | None:
    """None for a word that is not known, and for 0, which some call good and others bad."""
    name = word(cell)
    if re.fullmatch(r"[0-9]{1,3}", cell):
        return _opc_quality(int(cell))
    if name in NO_READING:
        return Quality.INVALID
    found = (quality for quality, starts in _QUALITIES.items() if name.startswith(starts))
    return next(found, None) if name else Quality.GOOD


def _opc_quality(code: int) -> Quality | None:
    """OPC DA's byte: two bits of quality, four of cause and two of limit."""
    if OPC_GOOD <= code < 220:
        return Quality.SUBSTITUTED if code >= 216 else Quality.GOOD  # a local override
    if 64 <= code < 92:
        return Quality.SUSPECT
    return Quality.INVALID if 4 <= code < 36 else None
