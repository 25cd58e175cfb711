"""A gateway's Prometheus metrics."""

import time
from collections.abc import Callable

from gridtrim.service.gateways.gateway import Gateway
from gridtrim.service.gateways.link import Link
from gridtrim.service.monitoring.metrics import ProcessMetrics

_GAUGES: dict[str, tuple[str, Callable[[Link], int]]] = {
    "links": ("Connections in the configuration", lambda _: 1),
    "links_up": ("Connections whose other end answers", lambda link: link.is_up),
    "points": ("Points with an address", lambda link: len(link.addresses)),
    "unheard_points": (
        "Points that their connection does not report, although it is up",
        lambda link: link.is_up * (len(link.addresses) - link.heard()),
    ),
}
_COUNTERS: dict[str, tuple[str, Callable[[Link], int]]] = {
    "readings": ("Values received for a point", lambda link: link.readings),
    "unmapped_readings": ("Values at an address that no point has", lambda link: link.unmapped),
    "link_losses": ("Connections that were up and ended", lambda link: link.losses),
}


def gateway_metrics(grid: str, gateway: Gateway) -> ProcessMetrics:
    metrics, outbox = ProcessMetrics(grid), gateway.outbox

    def total(of_link: Callable[[Link], int]) -> Callable[[], int]:
        return lambda: sum(map(of_link, gateway.links))

    for name, (text, of_link) in _GAUGES.items():
        metrics.gauge(f"gateway_{name}", text).set_function(total(of_link))
    for name, (text, of_link) in _COUNTERS.items():
        metrics.counter_function(f"gateway_{name}", text, total(of_link))
    if outbox:

        def age() -> float:
            return 0 if (oldest := outbox.oldest()) is None else time.time() - oldest

        metrics.last_loss.set_function(lambda: gateway.last_overflow)
        size = metrics.gauge("gateway_queue_bytes", "What NATS has not confirmed")
        size.set_function(lambda: outbox.size)
        metrics.gauge("gateway_queue_age_seconds", "The age of the oldest of it").set_function(age)
        metrics.counter_function(
            "gateway_published_messages", "Messages that NATS confirmed", lambda: outbox.published
        )
        metrics.counter_function(
            "gateway_dropped_messages",
            "Analog messages lost to a full queue",
            lambda: outbox.dropped,
        )
    return metrics
