"""What an adapter reports to: one connection's points, and whether it is alive."""

import asyncio
import math
from collections.abc import Iterable
from time import time as wall_clock
from typing import Any, get_args

from gridtrim.schemas.snapshots import Quality
from gridtrim.service.clock import uptime_s
from gridtrim.service.gateways.batching import LOST, Batcher, Reading
from gridtrim.service.gateways.config import ConnectionPlan, Endpoint
from gridtrim.service.monitoring.logs import LogThrottle

Sample = tuple[str, float | None, Quality, str]  # the address, the reading and its type
# For this long after connecting, an analog with an earlier time tag is from the station's buffer.
# Later it is from a station whose clock is slow.
BUFFERED_S = 30.0
_QUALITIES = frozenset(get_args(Quality))
_KEPT_INSTANTS = 4  # of phasors that come before our clock reaches them


class Link:
    """One connection, as its adapter sees it.

    An adapter is `async def read(link)`. It connects, and then calls `report` and `alive` from the
    event loop. When it returns, raises or stays silent for `timeout_s`, its values are lost and it
    is called again.
    """

    lists_all = False  # whether addresses that no point has are wanted too

    def __init__(self, plan: ConnectionPlan, scan_s: float, batcher: Batcher) -> None:
        self.plan, self.name, self.scan_s = plan, plan.name, scan_s
        self.addresses = tuple(plan.points)
        self.options: dict[str, Any] = dict(plan.settings.model_extra or {})
        self.is_up, self.readings, self.unmapped, self.losses = False, 0, 0, 0
        self.endpoint = Endpoint("", 0)
        self.sampled = asyncio.Event()
        self._points = {address: batcher.add(point) for address, point in plan.points.items()}
        self._samples: dict[float, list[Sample]] = {}
        self._throttle = LogThrottle()
        self._heard_at, self._opened_at, self._taken = uptime_s(), wall_clock(), -math.inf

    def report(
        self,
        address: str,
        value: float | None,
        quality: Quality = "good",
        time: float | None = None,
        kind: str = "",
    ) -> None:
        """A raw value. `time` is its time tag since the epoch, and `kind` is shown by --list."""
        self.alive()
        if (point := self._points.get(address)) is None:
            self.unmapped += 1
            return
        self.readings += 1
        now = wall_clock()
        if time is None or math.isnan(time):
            time = now
        elif not point.is_status and point.reading is None and self._is_buffered(time, now):
            return
        point.hold(self._reading(address, value, quality), min(time, now))

    def alive(self) -> None:
        """The other end still answers, so the values that it has reported still hold."""
        self.is_up, self._heard_at = True, uptime_s()

    def lose(self, prefix: str = "") -> None:
        """The values at the addresses with this prefix hold no longer."""
        now = wall_clock()
        for address, point in self._points.items():
            if address.startswith(prefix):
                point.hold(None, now)

    def warn(self, reason: str, message: str) -> None:
        self._throttle.warn("link_fault", reason, f"{self.name}: {message}")

    def sample(self, instant: float, samples: Iterable[Sample]) -> None:
        """Synchronised values. They enter the scan of this instant, and no other."""
        if (
            late := wall_clock() - instant
        ) < -_KEPT_INSTANTS * self.scan_s or instant <= self._taken:
            when = f"{late:.2f} s after" if late > 0 else f"{-late:.2f} s before"
            remedy = "check the clocks and phasor_wait_s"
            self.warn("untimely", f"phasors came {when} their time, and are not used; {remedy}")
            return
        self._samples[instant] = list(samples)
        self.sampled.set()

    def awaits(self, instant: float) -> bool:
        return self.is_up and not any(each >= instant for each in self._samples)

    def take_samples(self, instant: float) -> None:
        """Hold the samples of this instant. A point that has none is lost."""
        samples, self._taken = self._samples.pop(instant, []), instant
        self._samples = {each: kept for each, kept in self._samples.items() if each > instant}
        self.readings += len(samples)
        found = {each[0]: self._reading(*each[:3]) for each in samples}
        for address, point in self._points.items():
            point.hold(found.get(address), instant)

    def open(self, endpoint: Endpoint) -> None:
        self.endpoint, self._heard_at, self._opened_at = endpoint, uptime_s(), wall_clock()

    def close(self) -> None:
        self.losses += self.is_up
        self.is_up = False
        self.lose()

    def patience_s(self) -> float:
        """How much longer it may stay silent."""
        return self._heard_at + self.plan.settings.timeout_s - uptime_s()

    def heard(self) -> int:
        return sum(point.reading is not None for point in self._points.values())

    def _is_buffered(self, time: float, now: float) -> bool:
        return time < self._opened_at - self.scan_s and now < self._opened_at + BUFFERED_S

    def _reading(self, address: str, value: Any, quality: Quality) -> Reading:
        if value is None or quality == "invalid":
            return LOST
        try:
            if quality in _QUALITIES:
                return (number, quality) if math.isfinite(number := float(value)) else LOST
        except (TypeError, ValueError, OverflowError):
            pass
        self.warn(
            "bad_value", f"{address!r} has {value!r:.40}, {quality!r:.40}: that is no reading"
        )
        return LOST
