"""What HTTP sees of a process, be it an estimator or a replica."""

import math
from typing import Literal

from gridtrim.service.live.metrics import FrontMetrics
from gridtrim.service.publication import Served

BusState = Literal["connected", "disconnected", "none"]


class Front:
    def __init__(self, grid: str, stale_s: float, metrics: FrontMetrics) -> None:
        self.grid, self.stale_s, self.metrics = grid, stale_s, metrics
        self.bus: BusState = "none"
        self.latest: Served | None = None
        metrics.stale_after.set(stale_s)
        metrics.frame_age.set_function(lambda: self.latest.age_s() if self.latest else math.inf)
        metrics.bus_connected.set_function(lambda: self.bus == "connected")

    def show(self, served: Served) -> None:
        """Results never go back, unless the newer one is stale: a clock may have been set back."""
        latest = self.latest
        if latest is None or served.order > latest.order or latest.age_s() > self.stale_s:
            self.latest = served
