"""Messages that are taken together, against the same taken one by one."""

import asyncio
import json
from dataclasses import astuple
from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_equal

from gridtrim.schemas.settings import FrameSettings
from gridtrim.service.live import intake
from gridtrim.service.monitoring.metrics import EstimatorMetrics
from service.bench import YEAR, points_of, snapshot

RTUS = "ABCDEFGHIJKLMN"
ODDITIES = [
    lambda s: s | {"quality": {f"{s['rtu']}.p": "suspect"}},
    lambda s: s | {"values": {f"{s['rtu']}.p": None}},
    lambda s: s | {"values": {f"{s['rtu']}.p": True, f"{s['rtu']}.s": False}},
    lambda s: s | {"values": {f"{s['rtu']}.p": "7"}},
    lambda s: s | {"values": {f"{s['rtu']}.p": float("nan")}},
    lambda s: s | {"values": {"nothing": 1}},
    lambda s: s | {"values": {}},
    lambda s: s | {"values": [1]},
    lambda s: s | {"rtu": "nobody"},
    lambda s: s | {"rtu": ["A"]},
    lambda s: s | {"rtu": f" {s['rtu']}"},
    lambda s: s | {"time": "noon"},
    lambda s: s | {"time": ["2026"]},
    lambda s: s | {"note": 1},
    lambda s: s | {"time": snapshot("A", -YEAR)["time"]},
    lambda s: [s, s],
    lambda s: 7,
]


def scans(rng):
    for second in range(0, 60, 2):
        sent = [snapshot(r, second - rng.random(), p=rng.random(), s=1) for r in RTUS]
        odd = 0.02 * (second > 0)  # a newcomer is in time with its run, where alone it may be late
        sent = [s for s in rng.permutation(sent) if rng.random() > odd]
        sent = [rng.choice(ODDITIES)(s) if rng.random() < 3 * odd else s for s in sent]
        cut = [json.dumps(s).encode()[: None if rng.random() > odd else 20] for s in sent]
        yield second, [cut[:2], cut[2:8], cut[8:]]


def taken(seed, together, monkeypatch):
    clock, closed, rejected, runs = SimpleNamespace(now=0), [], [], []
    monkeypatch.setattr(intake, "uptime_s", lambda: clock.now)
    live = intake.LiveIntake(points_of(RTUS), FrameSettings(), EstimatorMetrics("g"), closed.append)
    live.reject, add_all = lambda *problem: rejected.append(problem), live.buffer.add_all
    live.buffer.add_all = lambda reports: runs.append(add_all(reports)) or runs[-1]

    async def main():
        for clock.now, arrivals in scans(np.random.default_rng(seed)):
            closed.extend(live.buffer.ready())
            for messages in arrivals:
                for some in [messages] if together else [[message] for message in messages]:
                    await live.receive_all(some)

    asyncio.run(main())
    return [astuple(frame) for frame in closed], vars(live.buffer.counts), rejected, sum(runs)


@pytest.mark.parametrize("seed", range(12))
def test_the_frames_the_counts_and_the_refusals_are_the_same(seed, monkeypatch):
    *together, runs = taken(seed, True, monkeypatch)
    *singly, none = taken(seed, False, monkeypatch)
    assert runs > 10 and none == 0 and len(singly[0]) > 25
    assert_equal(together, singly)


def test_a_checkpoint_between_turns_counts_just_what_is_in_the_buffer(monkeypatch):
    monkeypatch.setattr(intake, "YIELD_EVERY", 5)
    whole, seen = [0], []
    live = intake.LiveIntake(points_of(RTUS), FrameSettings(), EstimatorMetrics("g"), seen.append)
    messages = [json.dumps(snapshot(rtu, 0, p=1)).encode() for rtu in RTUS]

    async def main():
        await live.receive_all(messages[:8])
        taking = asyncio.create_task(
            live.receive_all(messages[8:], lambda k, is_whole: whole.append((k + 1) * is_whole))
        )
        await asyncio.sleep(0)
        assert not taking.done() and live.buffer.counts.reports == 8 + max(whole) == len(RTUS)
        await taking

    asyncio.run(main())
