"""Snapshot files, however they were saved and ordered."""

import gzip
import json
from contextlib import closing

import pytest

from gridtrim.schemas.errors import InputError
from gridtrim.schemas.settings import FrameSettings
from gridtrim.service.intake.recording import Recording
from gridtrim.service.pipeline.replay import Replay
from service.bench import START, points_of, snapshot

RTUS = "AÉC"


def scans(count):
    return [snapshot(rtu, 2 * scan, p=scan) for scan in range(count) for rtu in RTUS]


def lines(snapshots):
    return "".join(json.dumps(item, ensure_ascii=False) + "\n" for item in snapshots)


@pytest.fixture
def replay(tmp_path):
    def run(content, keep_going=False):
        """Each frame's time and its three injections, and the remarks."""
        path = tmp_path / "in.jsonl"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        with closing(Recording(path)) as recording:
            replay = Replay(recording, points_of(RTUS), FrameSettings(), keep_going)
            frames = [(c.frame.time - START, *c.frame.values[1:9:3]) for c in replay.frames()]
        return frames, replay.remarks()

    return run


def expected(count):
    return [(2 * scan, scan, scan, scan) for scan in range(count)]


TEXT = lines(scans(3))
SAVED = {
    "plain": TEXT,
    "windows": TEXT.replace("\n", "\r\n").encode("utf-8-sig") + b"\x1a",
    "old mac": TEXT.replace("\n", "\r"),
    "utf-16": TEXT.encode("utf-16"),
    "utf-16 unmarked": TEXT.encode("utf-16-be"),
    "code page": TEXT.encode("cp1252"),
    "joined": b"".join(line.encode("utf-8-sig") for line in TEXT.splitlines(keepends=True)),
    "blank lines": "\n \n" + TEXT.replace("\n", " \n\n").rstrip(),
    "one array": json.dumps(scans(3)),
    "indented array": json.dumps(scans(3), indent=2),
    "indented objects": "\n".join(json.dumps(item, indent=2) for item in scans(3)),
    "array by lines": "[" + TEXT.strip().replace("\n", ",\n") + "]",
    "newest first": lines(scans(3)[::-1]),
}


@pytest.mark.filterwarnings("ignore:.* is not Unicode")
@pytest.mark.parametrize("way", SAVED)
def test_ways_of_saving(replay, way):
    assert replay(SAVED[way]) == (expected(3), [])


@pytest.mark.parametrize("count", [2, 6, 8, 11, 12, 13, 14, 20, 3000])
@pytest.mark.parametrize("order", ["by rtu", "backwards", "twice"])
def test_a_file_out_of_order_is_right_or_says_so(replay, count, order):
    snapshots = {
        "by rtu": sorted(scans(count), key=lambda item: item["rtu"]),
        "backwards": scans(count)[::-1],
        "twice": scans(count) * 2,
    }[order]
    try:
        frames, remarks = replay(lines(snapshots))
    except InputError as error:
        assert count > 2 and "sort the file by time" in str(error)
    else:
        assert frames == expected(count) or (count < 20 and "sort the file" in remarks[0])


def test_one_very_late_snapshot_is_only_a_remark(replay):
    snapshots = scans(40)
    snapshots.insert(100, snapshots.pop(3))
    frames, [remark] = replay(lines(snapshots))
    assert frames[1] == (2, 0, 1, 1) and frames[2:] == expected(40)[2:]
    assert "near line 102" in remark


def test_a_broken_line_stops_the_replay_unless_told_to_go_on(replay):
    cut = TEXT + TEXT[:30]
    with pytest.raises(InputError, match=r"in\.jsonl, line 10: not valid JSON at column"):
        replay(cut)
    frames, [remark] = replay(cut, keep_going=True)
    assert frames == expected(3) and "line 10" in remark


def test_a_broken_first_line_spoils_no_other(replay):
    assert replay(TEXT[:30] + "\n" + TEXT, keep_going=True)[0] == expected(3)


def test_an_indented_file_names_the_line_of_the_snapshot(replay):
    snapshots = scans(1)
    snapshots[1]["time"] = "noon"
    with pytest.raises(InputError, match="line 9: the time 'noon'"):
        replay(json.dumps(snapshots, indent=2))


def test_unknown_points_are_summed_up(replay):
    frames, [remark] = replay(TEXT.replace('"values": {', '"values": {"new": 1, '))
    assert frames == expected(3)
    assert remark.endswith(
        "line 1: the point 'new' is not in the points file; left out 9 of this kind"
    )


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("\n", "holds no snapshots"),
        (gzip.compress(TEXT.encode()), "gzip archive"),
        (TEXT.replace(".p", ".x"), "line 1: .* no reading in the file can be used"),
        (TEXT.replace('.p": ', '.p": "').replace("}}", '"}}'), "not a JSON number, and no reading"),
        ("time,point,value\n", "holds no snapshots"),
        ("when,what\n", "line 1: .* not JSON and no header"),
    ],
    ids=range(6),
)
def test_files_with_nothing_to_estimate(replay, content, cause):
    with pytest.raises(InputError, match=cause):
        replay(content)
