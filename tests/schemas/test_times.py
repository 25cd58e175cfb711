import pytest

from gridtrim.schemas.times import format_time, parse_time

EIGHT = 1_767_600_000.0


@pytest.mark.parametrize(
    ("text", "seconds"),
    [
        ("2026-01-05T08:00:00Z", 0),
        ("2026-01-05t08:00:00z", 0),
        (" 2026-01-05 08:00:00+00:00 ", 0),
        ("2026-01-05T09:30:00+01:30", 0),
        ("2026-01-05T03:00:00-0500", 0),
        ("2026-01-05T08:00:00.250000000Z", 0.25),
        ("2026-01-05T07:59:60Z", 0),
    ],
)
def test_spellings_of_a_time(text, seconds):
    assert parse_time(text) == pytest.approx(EIGHT + seconds, abs=2e-6, rel=0)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("2026-01-05T08:00:00", "has no offset"),
        ("01/05/2026 08:00", "not an RFC 3339 time"),
        ("2026-02-30T08:00:00Z", "not an RFC 3339 time"),
        ("9999-12-31T23:59:59Z", "outside the years"),
    ],
)
def test_what_is_no_time(text, cause):
    with pytest.raises(ValueError, match=cause):
        parse_time(text)


def test_times_are_written_in_utc():
    assert format_time(EIGHT) == "2026-01-05T08:00:00Z"
    assert format_time(EIGHT + 0.1) == "2026-01-05T08:00:00.100000Z"
    assert format_time(-2.0) == "1969-12-31T23:59:58Z"
