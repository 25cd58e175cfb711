"""The HTTP application."""

from importlib.metadata import version

from fastapi import Depends, FastAPI, HTTPException, Response
from fastapi.responses import PlainTextResponse, RedirectResponse

from gridtrim.schemas.views import Error, Health, Readiness
from gridtrim.service.api.access import bearer, same_origin
from gridtrim.service.api.results import latest, result_routes
from gridtrim.service.api.snapshots import snapshot_routes
from gridtrim.service.live.service import Service

_EXPOSITION = "text/plain; version=0.0.4; charset=utf-8"


def make_app(service: Service, token: str | None) -> FastAPI:
    app = FastAPI(
        title="gridtrim",
        summary="A real-time power grid state estimator that is right, or says where it is not",
        version=version("gridtrim"),
        redoc_url=None,
    )
    readers = [Depends(bearer(token))] if token else []
    app.include_router(result_routes(service), prefix="/v1", dependencies=readers)
    feeders = readers or [Depends(same_origin)]
    app.include_router(snapshot_routes(service), prefix="/v1", dependencies=feeders)

    @app.get("/healthz", summary="The service takes snapshots")
    async def healthz() -> Health:
        return Health(bus=service.bus)

    @app.get("/readyz", summary="It has a fresh estimate", responses={503: {"model": Error}})
    async def readyz() -> Readiness:
        publication = latest(service)
        if (age := publication.age_s()) > service.stale_s:
            raise HTTPException(503, f"the estimate is stale: it is {age:.0f} s old")
        if publication.estimate.status == "failed":
            raise HTTPException(503, "the latest frame gave no estimate: see /v1/warnings")
        return Readiness(age_s=round(age, 3))

    @app.get("/metrics", summary="Prometheus metrics", response_class=PlainTextResponse)
    async def metrics() -> Response:
        return Response(service.metrics.exposition(), media_type=_EXPOSITION)

    @app.get("/", include_in_schema=False)
    async def home() -> Response:
        return RedirectResponse("docs")

    return app
