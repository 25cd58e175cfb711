"""What the routes depend on. A route that needs the active estimator is relayed to it."""

from typing import Annotated

from fastapi import Depends, HTTPException, Request

from gridtrim.service.live.service import Service
from gridtrim.service.live.serving import ServingState
from gridtrim.service.results.frame_result import FrameResult, ServedResult

NO_ESTIMATE = "there is no estimate yet: no frame has closed"


class NotActiveError(Exception):
    """Only the active estimator can answer this request, and this process is not it."""


def unavailable(cause: object) -> HTTPException:
    return HTTPException(503, str(cause), {"Retry-After": "1"})


async def _serving(request: Request) -> ServingState:
    serving: ServingState = request.app.state.serving
    return serving


async def _estimator(request: Request) -> Service:
    service: Service | None = request.app.state.service
    if service is None:
        raise NotActiveError
    return service


Serving = Annotated[ServingState, Depends(_serving)]
AnyEstimator = Annotated[Service, Depends(_estimator)]


async def _active(service: AnyEstimator) -> Service:
    if not service.is_active:
        raise NotActiveError
    return service


Active = Annotated[Service, Depends(_active)]


async def _published(service: Active) -> FrameResult:
    if (result := service.publisher.published) is None:
        raise unavailable(NO_ESTIMATE)
    return result


async def _latest(request: Request, serving: Serving) -> ServedResult:
    """A truncated result is fetched whole from the active estimator, unless it is stale."""
    latest = serving.latest
    if latest is None or ("truncated" in latest.findings() and latest.age_s() <= serving.stale_s):
        return await _published(await _active(await _estimator(request)))
    return latest


Published = Annotated[FrameResult, Depends(_published)]
Latest = Annotated[ServedResult, Depends(_latest)]
