"""A buffer that resumes from a checkpoint, against one that never stopped."""

import zlib
from pathlib import Path

import numpy as np
import pytest

from gridtrim.schemas.errors import InputError
from gridtrim.service.intake import checkpoint as checkpoints
from service.bench import START, Bench


def resumed(bench, rtus="ABC"):
    successor = Bench(rtus)
    successor.buffer.resume(
        checkpoints.unpack_checkpoint(
            checkpoints.pack_checkpoint(bench.buffer.checkpoint(), "stream", 7)
        )[0]
    )
    successor.now = bench.now
    return successor


@pytest.mark.parametrize("seed", range(5))
def test_it_goes_on_with_the_same_frames(seed):
    rng, whole, successor = np.random.default_rng(seed), Bench(), None
    cut = rng.integers(10, 40)
    for count in range(60):
        seconds, rtu = 2 * (count // 3), "ABC"[count % 3]
        changes = {key: int(rng.integers(2)) for key in "vps" if rng.random() < 0.3}
        successor = resumed(whole) if count == cut else successor
        for bench in filter(None, (whole, successor)):
            bench.until(seconds)
            bench.send(rtu, seconds, **changes)
    assert successor.times == whole.times[cut // 3 :]
    for ours, theirs in zip(successor.closed, whole.closed[cut // 3 :], strict=True):
        np.testing.assert_equal(vars(ours.frame), vars(theirs.frame))


def test_a_feed_that_starts_again_from_older_stamps_is_followed():
    bench = Bench()
    bench.send("A", 1000, s=0)
    for seconds in (1000, 1002):
        bench.scan(seconds)
    successor = resumed(bench)
    for seconds in (0, 2, 4):
        successor.scan(1010 + seconds, errors=dict.fromkeys("ABC", -1010))
    assert (successor.values("A.p")[-1], successor.values("A.s")[-1]) == (1014, 0)


def test_what_was_skipped_fills_in_only_what_is_not_newer():
    past, present = Bench(), Bench()
    past.send("A", 0, s=0, v=1, p=1)
    past.scan(2, "BC")
    present.scan(4)
    present.buffer.fill_in(past.buffer.checkpoint())
    present.scan(6, "BC")
    present.drain()
    assert [present.values(name)[-1] for name in ("A.s", "A.v", "A.p")] == [0, 1, 4]


def test_a_checkpoint_of_version_1_opens_with_other_points():
    saved, stream, position = checkpoints.unpack_checkpoint(
        Path(__file__).with_name("checkpoint_v1.bin").read_bytes()
    )
    bench = Bench("CBD")
    bench.buffer.resume(saved)
    bench.scan(4, "CD")
    bench.drain()
    assert (stream, position, bench.values("B.p"), bench.values("B.s")) == ("stream", 7, [2], [0])


def test_a_later_or_damaged_checkpoint_is_refused(monkeypatch):
    with monkeypatch.context() as later:
        later.setattr(checkpoints, "VERSION", 2)
        stored = checkpoints.pack_checkpoint(Bench().buffer.checkpoint(), "stream", 0)
    for data, cause in (
        (stored, "upgrade"),
        (b"x", "damaged"),
        (zlib.compress(b"x"), "damaged"),
    ):
        with pytest.raises(InputError, match=cause):
            checkpoints.unpack_checkpoint(data)


def test_only_analogs_or_an_empty_snapshot_answer_a_poll():
    bench = Bench("ABCD")
    bench.scan(0, "ABC")
    bench.until(2)
    bench.send("A", 2, s=0)
    bench.send("B", 1.5)
    bench.send("C", 2, s=0, v=1)
    bench.send("D", 2, s=1)
    bench.drain()
    successor = resumed(bench, "DCBA")
    successor.send("A", 4, s=1)
    successor.drain()
    assert (bench.closed[-1].frame.polled - START).tolist() == [0, 1.5, 2, -np.inf]
    assert (successor.closed[-1].frame.polled - START).tolist() == [-np.inf, 2, 1.5, 0]
