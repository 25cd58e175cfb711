import json
from contextlib import closing

import pytest

from gridtrim.schemas.settings import FrameSettings
from gridtrim.service.intake.recording import Recording
from gridtrim.service.messaging.schedule import FeedSchedule
from service.bench import YEAR, snapshot


@pytest.mark.parametrize(
    ("times", "error", "due"),
    [
        ([0, 2, 4, 6], 0, [0, 2, 4, 6]),
        ([0, 2, 4, 6], YEAR, [0, 2, 4, 6]),
        ([0, 2, 4, 6], -YEAR, [0, 2, 4, 6]),
        ([0, 2, 4, 7200, 7202], 0, [0, 2, 4, 64, 66]),
        ([100, 102, 104, 0, 2], 0, [0, 2, 4, 4, 6]),
    ],
)
def test_snapshots_keep_their_stamps_and_their_pace(tmp_path, times, error, due):
    scans = [
        [snapshot("A", time + error), snapshot("B", time), snapshot("C", time)] for time in times
    ]
    (path := tmp_path / "in.jsonl").write_text("\n".join(map(json.dumps, scans)))
    with closing(Recording(path)) as recording:
        sent = list(FeedSchedule(recording, FrameSettings(), keep_going=False))
    assert [item for _, item in sent] == [item for scan in scans for item in scan]
    assert [seconds for seconds, item in sent if item["rtu"] == "B"] == due
