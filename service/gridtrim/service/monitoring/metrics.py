"""Prometheus metrics. Every label has a few fixed values, and none holds a feed's text."""

from collections.abc import Callable, Iterator
from dataclasses import asdict
from itertools import product
from typing import get_args

import numpy as np
from prometheus_client import (
    CollectorRegistry,
    Counter,
    Gauge,
    Histogram,
    disable_created_metrics,
    generate_latest,
)
from prometheus_client.core import CounterMetricFamily
from prometheus_client.registry import Collector

from gridtrim.engine.problem.estimate import BusQuality, Estimate, Verdict, ViolationKind
from gridtrim.engine.runtime.budget import Timing
from gridtrim.schemas.results import Status
from gridtrim.schemas.snapshots import Reason

# From a clean frame of a small grid to many scans of a large one.
BUCKETS_S = tuple(step * 10.0**power for power, step in product(range(-4, 2), (1, 2.5, 5)))
_OF_FRAME = {
    "breakdown": "1 while the latest frame is in breakdown",
    "doubted_buses": "Buses at which the latest estimate is not to be trusted",
    "unobservable_buses": "Buses that the meters of the latest frame cannot observe",
    "outliers": "Meters left out of the latest frame",
    "questionable_meters": "Meters of the latest frame among which an error hides",
    "assumed_statuses": "Statuses that are invalid or were never reported",
    "topology_errors": "Statuses that the latest analog values contradict, outside any breakdown",
    "model_errors": "Taps, phase shifts and impedances that the analog values contradict",
    "overloads": "Branches that are over their rating, where the estimate is trusted",
    "voltage_violations": "Buses beyond a voltage limit, where the estimate is trusted",
    "uncertain_violations": "Violations where the estimate is in doubt",
    "highest_loading_ratio": "Of the most loaded branch, over its rating; NaN with no ratings",
    "failed_rtus": "RTUs that read zero, reversed, scaled or frozen in the latest frame",
    "live_rtus": "RTUs that were not silent at the latest frame",
    "skewed_rtus": "RTUs that were restamped in the latest frame",
    "frame_timestamp_seconds": "The field time of the latest frame",
}


class _CounterFunction(Collector):
    """A counter that is read at each scrape, so that counting costs a snapshot nothing."""

    def __init__(self, name: str, text: str, grid: str, read: Callable[[], int]) -> None:
        self._name, self._text, self._grid, self._read = name, text, grid, read

    def collect(self) -> Iterator[CounterMetricFamily]:
        family = CounterMetricFamily(self._name, self._text, labels=["grid"])
        family.add_metric([self._grid], self._read())
        yield family


class ProcessMetrics:
    """The registry, and the metrics of NATS and HTTP that every process has."""

    def __init__(self, grid: str) -> None:
        disable_created_metrics()  # type: ignore[no-untyped-call]
        self._grid, self._registry = grid, CollectorRegistry()
        self.nats_connected = self.gauge("bus_connected", "1 while NATS is connected")
        self.nats_configured = self.gauge("bus_configured", "1 in a process that was given NATS")
        # Alerts need these times: Prometheus sees no increase in a counter's first sample.
        self.last_loss = self.gauge(
            "last_loss_timestamp_seconds", "When messages were last lost unread; 0 if none were"
        )
        self.closed_connections = self.counter(
            "closed_connections", "HTTP connections that were closed for stalling"
        )
        self.dropped = self.counter("dropped_messages", "NATS messages lost to a full intake queue")

    def exposition(self) -> bytes:
        return generate_latest(self._registry)

    def gauge(self, name: str, text: str) -> Gauge:
        return Gauge(f"gridtrim_{name}", text, ["grid"], registry=self._registry).labels(self._grid)

    def counter(self, name: str, text: str) -> Counter:
        counter = Counter(f"gridtrim_{name}", text, ["grid"], registry=self._registry)
        return counter.labels(self._grid)

    def counter_function(self, name: str, text: str, read: Callable[[], int]) -> None:
        self._registry.register(_CounterFunction(f"gridtrim_{name}", text, self._grid, read))

    def counters(
        self, name: str, text: str, label: str, values: tuple[str, ...]
    ) -> dict[str, Counter]:
        """One counter for each value. Prometheus sees no increase in a series that appears late."""
        family = Counter(f"gridtrim_{name}", text, ["grid", label], registry=self._registry)
        return {value: family.labels(self._grid, value) for value in values}


class ServingMetrics(ProcessMetrics):
    """Adds the metrics that both an estimator and a replica have."""

    def __init__(self, grid: str) -> None:
        super().__init__(grid)
        self.stale_after = self.gauge(
            "stale_after_seconds", "The age at which an estimate is stale"
        )
        self.frame_age = self.gauge(
            "frame_age_seconds", "Time since the latest result; infinite before the first"
        )
        self.lag = self.gauge(
            "lag_seconds", "The clock minus the latest result's field time; NaN for a recording"
        )
        self.max_lag = self.gauge("max_lag_seconds", "The lag that a new result may have")
        self.throttled = self.counter("throttled_requests", "Requests over a rate limit")


class EstimatorMetrics(ServingMetrics):
    """Adds the metrics of intake, frames, reloads and leadership."""

    def __init__(self, grid: str) -> None:
        super().__init__(grid)
        self._of_frame = {name: self.gauge(name, text) for name, text in _OF_FRAME.items()}
        self.rtus = self.gauge("rtus", "RTUs in the points file")
        self.last_estimate = self.gauge(
            "last_estimate_timestamp_seconds", "When the last estimate was made; 0 before the first"
        )
        self.active = self.gauge("active", "1 while this estimator is the one that publishes")
        self.overrides = self.gauge("overrides", "Operators' overrides in force")
        self.drifted = self.gauge(
            "drifted_meters", "Meters whose residual has been biased for minutes"
        )
        self.catching_up = self.gauge("catching_up", "1 while older snapshots are being read")
        self.model_differs = self.gauge("model_differs", "1 on a standby with another model")
        self.expired = self.counter("expired_messages", "Messages that left the stream unread")
        self.reloads = self.counters(
            "reloads",
            "Readings of the model's files",
            "outcome",
            ("changed", "unchanged", "refused"),
        )
        self.last_refused_reload = self.gauge(
            "last_refused_reload_timestamp_seconds", "When a model was last refused; 0 if none was"
        )
        self.skipped = self.counter("skipped_frames", "Frames passed over to keep up")
        self.errors = self.counter("estimator_errors", "Frames on which the estimator raised")
        self.unpublished = self.counter("unpublished_results", "Results that did not reach NATS")
        self.rejected = self.counters(
            "rejected", "Messages, snapshots and values not used", "reason", get_args(Reason)
        )
        self._frames = self.counters("frames", "Results by status", "status", get_args(Status))
        stages = Histogram(
            "gridtrim_stage_seconds",
            "Time per frame in each stage",
            ["grid", "stage"],
            registry=self._registry,
            buckets=[float(f"{edge:g}") for edge in BUCKETS_S],
        )
        self._stages = {s: stages.labels(grid, s) for s in ("queue", *Timing.__annotations__)}

    def observe(
        self, estimate: Estimate, live_rtus: int, skewed_rtus: int, queued_s: float
    ) -> None:
        buses = np.bincount(estimate.buses.quality, minlength=len(BusQuality))
        points = np.bincount(estimate.points.verdict, minlength=len(Verdict))
        is_overload = estimate.violations.kind == ViolationKind.OVERLOAD
        certain = estimate.violations.certain
        values = {
            "overloads": np.count_nonzero(certain & is_overload),
            "voltage_violations": np.count_nonzero(certain & ~is_overload),
            "uncertain_violations": np.count_nonzero(~certain),
            "highest_loading_ratio": np.fmax.reduce(estimate.branches.loading, initial=np.nan)
            / 100,
            "breakdown": estimate.status == "breakdown",
            "doubted_buses": buses[BusQuality.DOUBTED],
            "unobservable_buses": buses[BusQuality.UNOBSERVABLE],
            "outliers": points[Verdict.OUTLIER],
            "questionable_meters": points[Verdict.QUESTIONABLE],
            "assumed_statuses": points[Verdict.ASSUMED],
            "topology_errors": sum(not e.is_in_breakdown for e in estimate.topology_errors),
            "model_errors": len(estimate.model_errors),
            "failed_rtus": sum(notice.code == "rtu_failed" for notice in estimate.warnings),
            "live_rtus": live_rtus,
            "skewed_rtus": skewed_rtus,
            "frame_timestamp_seconds": estimate.time,
        }
        for name, value in values.items():
            self._of_frame[name].set(value)
        self._frames[estimate.status].inc()
        self._stages["queue"].observe(queued_s)
        for stage, ms in asdict(estimate.timing_ms).items():
            self._stages[stage].observe(ms / 1000)
