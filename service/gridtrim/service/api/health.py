"""The routes for probes and for Prometheus. They need no token."""

from fastapi import APIRouter, HTTPException, Request, Response
from fastapi.responses import PlainTextResponse

from gridtrim.schemas.views import Error, Health, Readiness
from gridtrim.service.api.dependencies import NO_ESTIMATE, Serving, unavailable

EXPOSITION = "text/plain; version=0.0.4; charset=utf-8"

router = APIRouter()


@router.get("/healthz", summary="The process runs")
async def healthz(request: Request) -> Health:
    link, service = request.app.state.link, request.app.state.service
    role = "replica" if service is None else "active" if service.is_active else "standby"
    return Health.model_validate({"bus": link.state if link else "none", "role": role})


@router.get("/readyz", summary="It has a fresh estimate", responses={503: {"model": Error}})
async def readyz(serving: Serving) -> Readiness:
    if (latest := serving.latest) is None:
        raise unavailable(NO_ESTIMATE)
    if (age := latest.age_s()) > serving.stale_s:
        raise HTTPException(503, f"the estimate is stale: it is {age:.0f} s old")
    if latest.heading["status"] == "failed":
        raise HTTPException(503, "the latest frame gave no estimate: see /v1/warnings")
    return Readiness(age_s=round(age, 3), lag_s=serving.lag_s(latest))


@router.get("/metrics", summary="Prometheus metrics", response_class=PlainTextResponse)
async def metrics(serving: Serving) -> Response:
    return Response(serving.metrics.exposition(), media_type=EXPOSITION)
