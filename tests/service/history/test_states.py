import io
import sqlite3
import sys
from contextlib import ExitStack, closing

import pandas as pd
import pytest

from gridtrim.schemas.history import HistorySettings
from gridtrim.service.api import states as routes
from gridtrim.service.history.database import FILE
from gridtrim.service.history.states import StateSchedule
from gridtrim.service.history.statistics import DAY
from service.history.staged import Staged
from service.local import Api
from service.support import eventually

READERS = {"csv": pd.read_csv, "parquet": pd.read_parquet}


@pytest.fixture
def kept(recorded):
    """A service that has kept the frames 0, 2, 4 and 6."""
    with ExitStack() as stack:
        api = Api(stack, recorded, history=HistorySettings(states_s=4))
        api.feed(*range(7))
        eventually(lambda: fetch(api).time.nunique() == 4)
        yield api


def fetch(api, extension="csv", **query):
    answer = api.http.get(f"/v1/history/states.{extension}", params=query)
    assert answer.status_code == 200, answer.text
    return READERS[extension](io.BytesIO(answer.content))


@pytest.mark.parametrize("extension", READERS)
def test_the_route_gives_what_a_replay_writes(kept, recorded, gridtrim, tmp_path, extension):
    gridtrim(*recorded.replay, "--out", path := tmp_path / f"r.{extension}")
    replayed = READERS[extension](path)
    wanted = replayed[replayed.time.isin(replayed.time.unique()[::2])].reset_index(drop=True)
    pd.testing.assert_frame_equal(fetch(kept, extension), wanted, check_dtype=extension != "csv")
    assert fetch(kept, extension, since="2100-01-01T00:00:00Z").empty


def test_a_period_its_tables_and_its_limit(kept, recorded, monkeypatch):
    times = [scan[0]["time"] for scan in recorded.snapshots]
    some = fetch(kept, since=times[2], until=times[4], table=["loads", "buses"])
    assert list(some.time.unique()) == [times[2], times[4]]
    assert set(some.table) == {"buses", "loads"} and "loading" not in some
    assert list(fetch(kept, step_s=8).time.unique()) == [times[0], times[4]]

    def refusal(route="csv", **query):
        answer = kept.http.get(f"/v1/history/states.{route}", params=query)
        return f"{answer.status_code} {answer.text}"

    assert refusal(since=times[4], until=times[2]).startswith("422")
    assert refusal(table="points").startswith("422")
    monkeypatch.setattr(routes, "MAX_ROWS", 120)
    assert len(fetch(kept, table="buses")) == 120
    assert refusal("parquet").startswith("400") and "over 120 rows; narrow it" in refusal()
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    assert refusal("parquet").startswith("501") and "gridtrim[parquet]" in refusal("parquet")


def test_a_reader_gives_way_and_a_newer_version_is_refused(kept, monkeypatch):
    pauses, priority = [], kept.service.serving.priority
    monkeypatch.setattr(priority, "give_way_in_thread", lambda: pauses.append(1))
    assert len(fetch(kept).groupby(["time", "table"])) <= len(pauses)
    with closing(sqlite3.connect(kept.service.history.folder / FILE)) as db, db:
        db.execute("UPDATE states SET version = 2")
    answer = kept.http.get("/v1/history/states.csv")
    assert answer.status_code == 503 and "version 2" in answer.text


def test_the_first_frame_of_each_step_is_due():
    times = [3, 5, 9, 10, 11, 40, 0, 1]  # field time goes back near the end
    assert list(filter(StateSchedule(10).is_due, times)) == [3, 10, 40, 0]
    assert all(map(StateSchedule(0.1).is_due, (round(1.8e9 + k / 10, 6) for k in range(50))))
    assert not any(map(StateSchedule(0).is_due, times))


def test_states_keep_within_their_share_and_the_retention(tmp_path):
    grid = Staged(tmp_path, "case118", history_mb=1, history_days=1)
    result = grid.step("gross")
    events = len(grid.events())
    for _ in range(120):
        grid.write(10, solved=result)
    with closing(sqlite3.connect(tmp_path / FILE)) as db:
        query = "SELECT sum(bytes), max(recorded), count(*), count(DISTINCT recorded) FROM states"
        size, newest, tables, frames = db.execute(query).fetchone()
        assert 0.9 * 2**18 < size <= 2**18 and newest == grid.now and tables % frames == 0
        assert len(grid.events()) == events
        grid.writer.write([], grid.now + DAY + 1)
        assert db.execute("SELECT count(*) FROM states").fetchone() == (0,)
