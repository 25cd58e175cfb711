"""A historian's CSV export gives the frames of the same readings in JSON Lines."""

import tracemalloc
from contextlib import closing

import pytest

from gridtrim.engine.formats.historian import reader
from gridtrim.engine.formats.timestamps import TimestampParser, zone_named
from gridtrim.engine.measurements.frame import Quality
from gridtrim.schemas.errors import InputError
from gridtrim.schemas.settings import FrameSettings, RecordingSettings
from gridtrim.service.intake import recording as recordings
from gridtrim.service.intake.recording import Recording
from gridtrim.service.pipeline.replay import Replay
from service.bench import points_of

EIGHT = 1_767_600_000.0
SCANS = range(30)
LONG = "Timestamp,Tag Name,Value,Quality\n" + "".join(
    f"2026-01-05 08:00:{2 * k:02},{rtu}.p,{k}.5,Good\n" for rtu in "ABC" for k in SCANS
)
WIDE = "Report\n\nDate;Time;A.p;b.P;C.p\n" + "".join(
    f"05.01.2026;08:00:{2 * k:02};{k},5;{k},5;{k},5\n" for k in reversed(SCANS)
)


def replayed(path, content, **spelling):
    path.write_bytes(content)
    with closing(Recording(path, RecordingSettings(**spelling))) as recording:
        replay = Replay(recording, points_of("ABC"), FrameSettings(), False)
        yield from (closed.frame for closed in replay.frames())


def frames(path, content, **spelling):
    return [(f.time - EIGHT, *f.values[1:9:3]) for f in replayed(path, content, **spelling)]


def one_frame(tmp_path, *rows):
    text = "time,tag,value,quality\n" + "".join(f"1767600000,{r}\n" for r in (*rows, "C.p,1,192"))
    (frame,) = replayed(tmp_path / "in.csv", text.encode())
    return frame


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
    assert TimestampParser(zone_named("Europe/Berlin"), None).seconds(text) == EIGHT


def test_the_repeated_hour_is_told_by_order_or_refused():
    clock = [f"2026-10-25 0{hour}:{tens}0" for hour in (1, 2, 2, 3) for tens in range(6)]
    seconds = list(map(TimestampParser(zone_named("Europe/Berlin"), None).seconds, clock))
    assert seconds == [seconds[0] + 600 * k for k in range(24)]
    for unclear in (clock[6:], sorted(clock)):
        with pytest.raises(ValueError, match="repeats"):
            list(map(TimestampParser(zone_named("Europe/Berlin"), None).seconds, unclear))


@pytest.mark.parametrize(
    ("word", "plain", "double_bit"), [("Closed", 1, 1), ("OPEN", 0, 2), ("In Service", 1, 1)]
)
def test_a_state_in_words_is_the_same_whatever_the_scale(tmp_path, word, plain, double_bit):
    frame = one_frame(tmp_path, f"A.s,{word},", f"double_bit,{word},")
    assert frame.values[[2, -1]].tolist() == [plain, double_bit]


@pytest.mark.parametrize(
    ("cells", "quality"),
    [
        ("5,Uncertain", Quality.SUSPECT),
        ("5,64", Quality.SUSPECT),
        ("5,Manual", Quality.SUBSTITUTED),
        ("5,Good_LocalOverride", Quality.SUBSTITUTED),
        ("5,Bad", Quality.INVALID),
        ("5,Not Good", Quality.INVALID),
        ("5,0", Quality.INVALID),
        ("I/O Timeout,Good", Quality.INVALID),
        ("Closed,Good", Quality.INVALID),
    ],
)
def test_qualities(tmp_path, cells, quality):
    frame = one_frame(tmp_path, f"A.p,{cells}")
    assert frame.quality[1] == quality
    assert (frame.values[1] == 5) == (quality != Quality.INVALID)


def test_quality_zero_alone_is_ambiguous(tmp_path):
    with pytest.raises(InputError, match="quality 0 is good in some"):
        frames(tmp_path / "in", LONG.replace("Good", "0").encode(), timezone="UTC")


def test_a_wide_export_may_have_qualities(tmp_path):
    text = b"Time (UTC),A.p,A.p Quality,B.p\n2026-01-05 08:00:00,1,Suspect,2\n"
    (frame,) = replayed(tmp_path / "in", text)
    assert (frame.time, *frame.quality[[1, 4]]) == (EIGHT, Quality.SUSPECT, Quality.GOOD)


@pytest.mark.parametrize(("date", "order"), [("05/01/2026", "dmy"), ("01/05/2026", "mdy")])
def test_the_order_of_a_date_can_be_given(tmp_path, date, order):
    text = LONG.replace("2026-01-05", date).encode()
    assert frames(tmp_path / "in", text, timezone="UTC", date_order=order)[0] == (0, 0.5, 0.5, 0.5)


@pytest.mark.parametrize(
    ("module", "limit"), [(reader, "MAX_EXPORT_READINGS"), (recordings, "MAX_EXPORT_BYTES")]
)
def test_limits(tmp_path, monkeypatch, module, limit):
    monkeypatch.setattr(module, limit, 50)
    with pytest.raises(InputError, match=r"limit.*split it"):
        frames(tmp_path / "in", LONG.encode(), timezone="UTC")


def test_memory_grows_in_step_with_the_file(tmp_path):
    def peak(scans):
        rows = (f"{EIGHT + 2 * k:.0f},{rtu}.p,{k}\n" for rtu in "ABC" for k in range(scans))
        content = ("time,tag,value\n" + "".join(rows)).encode()
        tracemalloc.start()
        try:
            assert sum(1 for _ in replayed(tmp_path / "in", content)) == scans
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    peak(10)  # what is set up once is no growth
    small = peak(300)  # first, or its times would be cached
    assert peak(1200) < 5 * small
