"""The state that HTTP serves, on an estimator and on a replica."""

import math

from gridtrim.service.monitoring.metrics import ServingMetrics
from gridtrim.service.results.frame_result import ServedResult


class ServingState:
    """A grid's latest result, the age at which it is stale, and the metrics."""

    def __init__(self, grid: str, stale_s: float, metrics: ServingMetrics) -> None:
        self.grid, self.stale_s, self.metrics = grid, stale_s, metrics
        self.latest: ServedResult | None = None
        metrics.stale_after.set(stale_s)
        metrics.frame_age.set_function(lambda: self.latest.age_s() if self.latest else math.inf)

    def replace(self, result: ServedResult) -> None:
        self.latest = result

    def replace_if_newer(self, result: ServedResult) -> None:
        """An older result replaces only a stale one, since a clock may have been set back."""
        latest = self.latest
        if latest is None or result.order > latest.order or latest.age_s() > self.stale_s:
            self.latest = result
