import pytest
from pydantic import ValidationError

from gridtrim.schemas.settings import FrameSettings, HttpSettings, ServeSettings


def test_waits_and_ages_follow_the_scan_unless_they_are_given():
    slow = FrameSettings(scan_s=60)
    assert (slow.wait, slow.max_age, slow.max_skew) == (30, 600, 300)
    given = FrameSettings(wait_s=0, max_age_s=7, max_skew_scans=3)
    assert (given.wait, given.max_age, given.max_skew) == (0, 7, 6)


@pytest.mark.parametrize("grid", ["", "a.b", "a b", "*", ">", "a\n"])
def test_a_grid_name_is_one_token_of_a_subject(grid):
    with pytest.raises(ValidationError):
        ServeSettings(grid=grid)


def test_the_token_does_not_print():
    assert "sesame" not in repr(HttpSettings(token="sesame"))
