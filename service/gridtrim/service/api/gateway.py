"""A gateway's two routes, for probes and for Prometheus."""

from fastapi import FastAPI, Response

from gridtrim.schemas.gateway import ConnectionHealth, GatewayHealth
from gridtrim.service.api.access import AccessPolicy
from gridtrim.service.api.health import EXPOSITION
from gridtrim.service.api.hosts import HostCheck
from gridtrim.service.api.listener import ListenConfig
from gridtrim.service.gateways.gateway import Gateway
from gridtrim.service.messaging.link import NatsLink
from gridtrim.service.monitoring.metrics import ProcessMetrics


def make_gateway_app(
    gateway: Gateway, nats: NatsLink | None, metrics: ProcessMetrics, listen: ListenConfig
) -> FastAPI:
    app = FastAPI(openapi_url=None)
    access = AccessPolicy(listen.settings, listen.is_local)
    app.add_middleware(HostCheck, listen=listen, access=access)

    @app.get("/healthz")
    async def healthz() -> GatewayHealth:
        connections = {
            link.name: ConnectionHealth(
                up=link.is_up, points=len(link.addresses), heard=link.heard()
            )
            for link in gateway.links
        }
        return GatewayHealth(bus=nats.state if nats else "none", connections=connections)

    @app.get("/metrics")
    async def exposition() -> Response:
        return Response(metrics.exposition(), media_type=EXPOSITION)

    return app
