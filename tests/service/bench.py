"""A few RTUs, and a frame buffer on a clock that the test turns."""

import json
import tempfile
from functools import cache
from pathlib import Path

from gridtrim.engine.formats.networks import load_network
from gridtrim.engine.formats.points import read_points
from gridtrim.schemas.settings import FrameSettings
from gridtrim.schemas.times import format_time
from gridtrim.service.intake.buffer import FrameBuffer
from gridtrim.service.intake.decoder import SnapshotDecoder
from gridtrim.service.intake.messages import snapshots_in

START = 1_767_600_000  # 2026-01-05T08:00:00Z
YEAR = 365 * 86_400


@cache
def points_of(rtus):
    """Each RTU has a voltage, an injection and a status. The last point's sense is reversed."""
    lines = ["point,rtu,kind,element,unit,sigma,scale,offset,end"]
    for k, rtu in enumerate(rtus, 1):
        lines += [f"{rtu}.v,{rtu},vm,{k},pu,0.01,,,", f"{rtu}.p,{rtu},p_inj,{k},MW,1,,,"]
        lines += [f"{rtu}.s,{rtu},status,{k},,,,,"]
    lines.append(f"double_bit,{rtus[0]},status,20,,,-1,2,")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "points.csv")
        path.write_text("\n".join(lines), encoding="utf-8")
        return read_points(path, load_network("case14"))


def snapshot(rtu, seconds, quality=None, **values):
    """Times count from START, and `v=1` is the RTU's own point."""

    def named(table):
        return {key if len(key) > 1 else f"{rtu}.{key}": value for key, value in table.items()}

    extra = {"quality": named(quality)} if quality else {}
    return {"rtu": rtu, "time": format_time(START + seconds), "values": named(values), **extra}


class Bench:
    """A decoder and a frame buffer, with the frames that closed and what was rejected."""

    def __init__(self, rtus="ABC", live=True, points=None, **settings):
        self.points, self.now, self.closed, self.rejected = points or points_of(rtus), 0.0, [], []
        clock = (lambda: self.now) if live else None
        self.buffer = FrameBuffer(self.points, FrameSettings(**settings), clock, lambda: START)
        self.counts, self.decoder = self.buffer.counts, SnapshotDecoder(self.points)

    def receive(self, message):
        def reject(*problem):
            self.rejected.append(problem)

        for item in snapshots_in(message, reject):
            if report := self.decoder.report(item, reject):
                self.buffer.add(report)
        self.closed += self.buffer.ready()

    def send(self, rtu, seconds, quality=None, **values):
        self.receive(json.dumps(snapshot(rtu, seconds, quality, **values)))

    def scan(self, seconds, rtus=None, errors=None):
        """The RTUs report the true time as their `p`, at that time, each with its clock's error."""
        self.until(seconds)
        for rtu in rtus or self.points.rtu_names:
            self.send(rtu, seconds + (errors or {}).get(rtu, 0), p=seconds)

    def until(self, seconds):
        while self.now < seconds:
            self.now = min(self.now + max(0.05, (seconds - self.now - 30) / 2), seconds)
            self.closed += self.buffer.ready()

    def drain(self):
        self.closed += self.buffer.drain()

    @property
    def times(self):
        return [closed.frame.time - START for closed in self.closed]

    def _column(self, point, field):
        row = self.points.name.index(point)
        return [getattr(closed.frame, field)[row].item() for closed in self.closed]

    def values(self, point):
        return [None if value != value else value for value in self._column(point, "values")]

    def quality(self, point):
        return self._column(point, "quality")

    def sampled(self, point):
        return [time - START for time in self._column(point, "sampled")]

    @property
    def skewed(self):
        return ["".join(sorted(self.points.rtu_names[k] for k in c.skew)) for c in self.closed]
