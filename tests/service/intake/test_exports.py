"""A historian's CSV export gives the frames of the same readings in JSON Lines."""

from contextlib import closing

import pytest

from gridtrim.engine.formats.stamps import Stamps, zone_named
from gridtrim.schemas.errors import InputError
from gridtrim.schemas.settings import FrameSettings, TimeSpelling
from gridtrim.service.intake.recording import Recording
from gridtrim.service.replay import Replay
from service.bench import points_of

EIGHT = 1_767_600_000.0
SCANS = range(30)
LONG = "Timestamp,Tag Name,Value,Quality\n" + "".join(
    f"2026-01-05 08:00:{2 * k:02},{rtu}.p,{k}.5,Good\n" for rtu in "ABC" for k in SCANS
)
WIDE = "Report\n\nDate;Time;A.p;b.P;C.p\n" + "".join(
    f"05.01.2026;08:00:{2 * k:02};{k},5;{k},5;{k},5\n" for k in reversed(SCANS)
)


def frames(path, content, **spelling):
    path.write_bytes(content)
    with closing(Recording(path, TimeSpelling(**spelling))) as recording:
        replay = Replay(recording, points_of("ABC"), FrameSettings(), False)
        return [(c.frame.time - EIGHT, *c.frame.values[1:9:3]) for c in replay.frames()]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("text", [LONG, WIDE], ids=["long by tag", "wide newest first"])
def test_exports(tmp_path, text, encoding):
    found = frames(tmp_path / "in.csv", text.replace("\n", "\r\n").encode(encoding), timezone="UTC")
    assert found == [(2 * k, *[k + 0.5] * 3) for k in SCANS]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (LONG.replace(",7.5", ",7.5 MW"), r"(?s)3 mistakes.*line 9.*line 39.*line 69"),
        (LONG.replace("2026-01-05", "01/05/2026"), "--date-order"),
        ("time,A.p\n" + "".join(f"2026-01-05 08:00,{k}\n" for k in SCANS), "their seconds"),
        ('{"rtu": "A"}\n{oops}\n{"time": 1767600000}\n', "3 mistakes"),
    ],
    ids=range(4),
)
def test_refusals(tmp_path, text, cause):
    with pytest.raises(InputError, match=cause):
        frames(tmp_path / "in", text.encode(), timezone="UTC")


@pytest.mark.parametrize(
    "text",
    [
        "2026-01-05 09:00:00",
        "2026-01-05T03:00:00-0500",
        "5.1.2026 9:00",
        "05-Jan-26 09:00:00",
        "Jan 5, 2026 9:00:00 AM",
        "1767600000",
        "1767600000000",
        "46027.375",
    ],
)
def test_spellings_of_time(text):
    assert Stamps(zone_named("Europe/Berlin"), None).seconds(text) == EIGHT


def test_the_repeated_hour_is_told_by_order_or_refused():
    clock = [f"2026-10-25 0{hour}:{tens}0" for hour in (1, 2, 2, 3) for tens in range(6)]
    seconds = list(map(Stamps(zone_named("Europe/Berlin"), None).seconds, clock))
    assert seconds == [seconds[0] + 600 * k for k in range(24)]
    for unclear in (clock[6:], sorted(clock)):
        with pytest.raises(ValueError, match="repeats"):
            list(map(Stamps(zone_named("Europe/Berlin"), None).seconds, unclear))
