"""The HTTP application. It is the same on an estimator and on a replica."""

from collections.abc import Awaitable, Callable
from importlib.metadata import version
from typing import Any

from fastapi import APIRouter, Depends, FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError

from gridtrim.schemas.operation import Rights
from gridtrim.schemas.settings import HttpSettings
from gridtrim.schemas.views import Error
from gridtrim.service.api import demo, health, history, operation, overview, results, snapshots
from gridtrim.service.api.access import RELAYED, Access, Right
from gridtrim.service.api.context import Elsewhere, unavailable
from gridtrim.service.api.delivery import plain_json
from gridtrim.service.api.limits import Limits
from gridtrim.service.dashboard import page
from gridtrim.service.history.keeper import HistoryError
from gridtrim.service.live.front import Front
from gridtrim.service.live.service import Service

ROUTERS: list[tuple[Right, APIRouter]] = [
    ("read", results.router),
    ("read", operation.reading),
    ("read", history.router),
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
    front: Front,
    service: Service | None,
    relay: Callable[[Request], Awaitable[Response]] | None,
    settings: HttpSettings,
    is_local: bool,
) -> FastAPI:
    app = FastAPI(
        title="gridtrim",
        summary="A real-time power grid state estimator that is right, or says where it is not",
        version=version("gridtrim"),
        redoc_url=None,
    )
    app.state.front, app.state.service, access = front, service, Access(settings, is_local)
    app.add_middleware(Limits, settings=settings, metrics=front.metrics)
    app.add_exception_handler(RequestValidationError, _invalid)
    for right, router in ROUTERS:
        guard = [Depends(access.to(right))]
        app.include_router(router, prefix="/v1", dependencies=guard, responses=_REFUSALS)
    app.include_router(health.router)
    app.include_router(page.router)

    @app.exception_handler(Elsewhere)
    async def elsewhere(request: Request, _: Exception) -> Response:
        if relay is None or RELAYED in request.scope:
            raise unavailable("this estimator is not the active one")
        return await relay(request)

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
