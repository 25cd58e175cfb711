"""What a route is given. One that needs the active estimator is relayed, if that is not us."""

from typing import Annotated

from fastapi import Depends, HTTPException, Request

from gridtrim.service.live.front import Front
from gridtrim.service.live.service import Service
from gridtrim.service.publication import Publication, Served

NO_ESTIMATE = "there is no estimate yet: no frame has closed"


class Elsewhere(Exception):
    """Only the active estimator can answer."""


def unavailable(cause: object) -> HTTPException:
    return HTTPException(503, str(cause), {"Retry-After": "1"})


async def _front(request: Request) -> Front:
    front: Front = request.app.state.front
    return front


async def _estimator(request: Request) -> Service:
    service: Service | None = request.app.state.service
    if service is None:
        raise Elsewhere
    return service


AnyFront = Annotated[Front, Depends(_front)]
AnyEstimator = Annotated[Service, Depends(_estimator)]


async def _active(service: AnyEstimator) -> Service:
    if not service.is_active:
        raise Elsewhere
    return service


Active = Annotated[Service, Depends(_active)]


async def _published(service: Active) -> Publication:
    if (publication := service.herald.published) is None:
        raise unavailable(NO_ESTIMATE)
    return publication


async def _latest(request: Request, front: AnyFront) -> Served:
    """A stale result is served as it is: whoever could make a better one would have."""
    latest = front.latest
    if latest is None or ("truncated" in latest.findings() and latest.age_s() <= front.stale_s):
        return await _published(await _active(await _estimator(request)))
    return latest


Published = Annotated[Publication, Depends(_published)]
Latest = Annotated[Served, Depends(_latest)]
