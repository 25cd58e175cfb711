"""The routes for probes and for Prometheus. They need no token."""

from fastapi import APIRouter, HTTPException, Request, Response
from fastapi.responses import PlainTextResponse

from gridtrim.schemas.views import Error, Health, Readiness
from gridtrim.service.api.context import NO_ESTIMATE, AnyFront, unavailable

_EXPOSITION = "text/plain; version=0.0.4; charset=utf-8"

router = APIRouter()


@router.get("/healthz", summary="The process runs")
async def healthz(request: Request, front: AnyFront) -> Health:
    if (service := request.app.state.service) is None:
        return Health(bus=front.bus, role="replica")
    return Health(bus=front.bus, role="active" if service.is_active else "standby")


@router.get("/readyz", summary="It has a fresh estimate", responses={503: {"model": Error}})
async def readyz(front: AnyFront) -> Readiness:
    if (latest := front.latest) is None:
        raise unavailable(NO_ESTIMATE)
    if (age := latest.age_s()) > front.stale_s:
        raise HTTPException(503, f"the estimate is stale: it is {age:.0f} s old")
    if latest.heading["status"] == "failed":
        raise HTTPException(503, "the latest frame gave no estimate: see /v1/warnings")
    return Readiness(age_s=round(age, 3))


@router.get("/metrics", summary="Prometheus metrics", response_class=PlainTextResponse)
async def metrics(front: AnyFront) -> Response:
    return Response(front.metrics.exposition(), media_type=_EXPOSITION)
