"""The state that HTTP serves, on an estimator and on a replica."""

import math
import time

from gridtrim.schemas.times import parse_time
from gridtrim.service.live.pauses import PauseWatch
from gridtrim.service.live.priority import FramePriority
from gridtrim.service.monitoring.metrics import ServingMetrics
from gridtrim.service.results.frame_result import ServedResult


class ServingState:
    """A grid's latest result, the limits on its age and its lag, the pauses and the metrics."""

    def __init__(
        self, grid: str, stale_s: float, max_lag_s: float | None, metrics: ServingMetrics
    ) -> None:
        """With no `max_lag_s` the feed is a recording, whose stamps say nothing of a delay."""
        self.grid, self.stale_s, self.metrics = grid, stale_s, metrics
        self._max_lag_s, self.pauses, self.priority = max_lag_s, PauseWatch(), FramePriority()
        self.latest: ServedResult | None = None
        metrics.stale_after.set(stale_s)
        metrics.frame_age.set_function(lambda: self.latest.age_s() if self.latest else math.inf)
        metrics.max_lag.set(max_lag_s or math.nan)
        metrics.lag.set_function(self._latest_lag_s)

    def lag_s(self, result: ServedResult) -> float | None:
        """How far its field time is behind the clock, to a millisecond."""
        if self._max_lag_s is None:
            return None
        return round(time.time() - parse_time(result.heading["time"]), 3)

    def is_lagging(self, result: ServedResult) -> bool:
        """Its age does not count: a feed that has stopped is stale, not late."""
        lag, limit = self.lag_s(result), self._max_lag_s
        return lag is not None and limit is not None and lag - result.age_s() > limit

    def _latest_lag_s(self) -> float:
        lag = self.lag_s(self.latest) if self.latest else None
        return math.nan if lag is None else lag

    def replace(self, result: ServedResult) -> None:
        self.latest = result

    def replace_if_newer(self, result: ServedResult) -> None:
        """An older result replaces only a stale one, since a clock may have been set back."""
        latest = self.latest
        if latest is None or result.order > latest.order or latest.age_s() > self.stale_s:
            self.latest = result
