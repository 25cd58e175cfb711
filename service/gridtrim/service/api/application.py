"""The HTTP application. It is the same on an estimator and on a replica."""

from importlib.metadata import version
from typing import Any

from fastapi import APIRouter, Depends, FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from fastapi_offline import FastAPIOffline

from gridtrim.schemas.operation import Rights
from gridtrim.schemas.overview import DemoView
from gridtrim.schemas.views import Error
from gridtrim.service.api import (
    demo,
    health,
    history,
    operation,
    overview,
    page,
    results,
    snapshots,
    states,
)
from gridtrim.service.api.access import RELAYED, AccessPolicy, Right
from gridtrim.service.api.dependencies import NotActiveError, unavailable
from gridtrim.service.api.hosts import HostCheck
from gridtrim.service.api.limits import RequestLimits
from gridtrim.service.api.listener import ListenConfig
from gridtrim.service.api.read_queue import ReadQueue
from gridtrim.service.api.relay import relay
from gridtrim.service.api.responses import plain_json
from gridtrim.service.dashboard.network_map import NetworkMap
from gridtrim.service.history.worker import HistoryError
from gridtrim.service.live.service import Service
from gridtrim.service.live.serving import ServingState
from gridtrim.service.messaging.link import NatsLink

ROUTERS: list[tuple[Right, APIRouter]] = [
    ("read", results.router),
    ("read", operation.reading),
    ("read", history.router),
    ("read", states.router),
    ("read", overview.router),
    ("read", demo.reading),
    ("operate", demo.operating),
    ("feed", snapshots.router),
    ("operate", operation.operating),
]
_REFUSALS: dict[int | str, dict[str, Any]] = {
    401: {"model": Error, "description": "It needs a token"},
    403: {"model": Error, "description": "The token lacks this right"},
    429: {"model": Error, "description": "Over the rate limit"},
    503: {"model": Error, "description": "No estimate yet, or no active estimator"},
}


def make_app(
    serving: ServingState,
    service: Service | None,
    link: NatsLink | None,
    listen: ListenConfig,
    demo_view: DemoView | None = None,
) -> FastAPI:
    app = FastAPIOffline(  # it serves the scripts of /docs itself
        title="gridtrim",
        summary="A real-time power grid state estimator that is right, or says where it is not",
        version=version("gridtrim"),
        redoc_url=None,
    )
    app.state.serving, app.state.service, app.state.link = serving, service, link
    app.state.demo, app.state.map = demo_view or DemoView(), NetworkMap()
    access = AccessPolicy(listen.settings, listen.is_local)
    app.add_middleware(RequestLimits, settings=listen.settings, metrics=serving.metrics)
    if service:
        app.add_middleware(ReadQueue, service=service)
    app.add_middleware(HostCheck, listen=listen, access=access)  # the last that is added runs first
    app.add_exception_handler(RequestValidationError, _invalid)
    for right, router in ROUTERS:
        guard = [Depends(access.to(right))]
        app.include_router(router, prefix="/v1", dependencies=guard, responses=_REFUSALS)
    app.include_router(health.router)
    app.include_router(page.router)

    @app.exception_handler(NotActiveError)
    async def not_active(request: Request, _: Exception) -> Response:
        if link is None or RELAYED in request.scope:
            raise unavailable("this estimator is not the active one")
        return await relay(link, request)

    @app.exception_handler(HistoryError)
    async def no_history(_: Request, error: Exception) -> Response:
        raise unavailable(error)

    @app.get("/v1/rights", summary="What the caller may do", responses={429: _REFUSALS[429]})
    async def rights(request: Request) -> Rights:
        return Rights(**{right: not access.refusal(request, right) for right, _ in ROUTERS})

    return app


async def _invalid(_: Request, error: Exception) -> Response:
    """FastAPI's own answer repeats the input, which need not be valid JSON."""
    assert isinstance(error, RequestValidationError)
    problems = [{key: each[key] for key in ("type", "loc", "msg")} for each in error.errors()]
    return plain_json({"detail": problems}, 422)
