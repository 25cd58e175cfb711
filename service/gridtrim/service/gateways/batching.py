"""Hold each point's latest reading, and make each RTU's snapshots once a scan."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

from gridtrim.schemas.snapshots import Quality
from gridtrim.schemas.times import format_time
from gridtrim.service.gateways.addresses import MappedPoint
from gridtrim.service.messaging.sending import Snapshot

Reading = tuple[float | None, Quality]
LOST: Reading = (None, "invalid")
_SAME_EVENT_S = 0.01  # changes of several statuses this close together share a snapshot


@dataclass(slots=True, eq=False)
class Rtu:
    """An RTU's points, and what they have reported since the last scan."""

    name: str
    points: list["HeldPoint"] = field(default_factory=list)
    heard: int = 0  # points that hold a reading
    reported: dict["HeldPoint", None] = field(default_factory=dict)
    changes: list[tuple[float, str, Reading]] = field(default_factory=list)


@dataclass(slots=True, eq=False)
class HeldPoint:
    """A point and its latest reading, which is None until it is heard and once it is lost."""

    name: str
    rtu: Rtu
    is_status: bool
    reading: Reading | None = None

    def hold(self, reading: Reading | None, time: float) -> None:
        if reading is None and self.reading is None:
            return
        rtu, before, self.reading = self.rtu, self.reading, reading
        rtu.heard += (reading is not None) - (before is not None)
        if self.is_status and reading != before:
            rtu.changes.append((time, self.name, reading or LOST))
        else:
            rtu.reported[self] = None


class Batch(NamedTuple):
    """An RTU's snapshots of one scan. A later report of everything can replace `latest`."""

    rtu: str
    changes: list[Snapshot]
    latest: list[Snapshot]


class Batcher:
    """The RTUs, and the time of the last scan."""

    def __init__(self) -> None:
        self._rtus: dict[str, Rtu] = {}

    def add(self, point: MappedPoint) -> HeldPoint:
        rtu = self._rtus.setdefault(point.rtu, Rtu(point.rtu))
        rtu.points.append(HeldPoint(point.name, rtu, point.is_status))
        return rtu.points[-1]

    def cut(self, after: float, time: float, everything: bool) -> Iterator[Batch]:
        """The batches of the scan that began `after` and ends at `time`."""
        for rtu in self._rtus.values():
            points = rtu.points if everything else rtu.reported
            readings = {point.name: point.reading or LOST for point in points}
            latest = [_snapshot(rtu.name, time, readings)] if readings else []
            if rtu.heard and all(point.is_status for point in points):
                latest.append(_snapshot(rtu.name, time, {}))  # the analogs have not moved
            changes = [_snapshot(rtu.name, *event) for event in _events(rtu, after, time)]
            rtu.reported, rtu.changes = {}, []
            if changes or latest:
                yield Batch(rtu.name, changes, latest)


def _events(rtu: Rtu, after: float, until: float) -> list[tuple[float, dict[str, Reading]]]:
    """The changes in their order, within the scan: an earlier stamp would lose to older data."""
    events: list[tuple[float, dict[str, Reading]]] = []
    stamp = after + 0.001
    for time, name, reading in rtu.changes:
        stamp = round(min(max(time, stamp), until), 3)
        if not events or stamp - events[-1][0] > _SAME_EVENT_S or name in events[-1][1]:
            events.append((stamp, {}))
        events[-1][1][name] = reading
    return events


def _snapshot(rtu: str, time: float, readings: dict[str, Reading]) -> Snapshot:
    values = {name: value for name, (value, _) in readings.items()}
    snapshot: Snapshot = {"rtu": rtu, "time": format_time(time), "values": values}
    doubts = {name: word for name, (_, word) in readings.items() if word not in ("good", "invalid")}
    return snapshot | {"quality": doubts} if doubts else snapshot
