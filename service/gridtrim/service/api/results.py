"""The routes that read the latest result.

They are plain functions, so they run on threads and serialise nothing on the event loop. They
answer with ready bytes: their models describe those, and the tests hold the two together.
"""

from collections.abc import Callable
from typing import Annotated

from fastapi import APIRouter, HTTPException, Query, Request, Response
from fastapi.responses import PlainTextResponse

from gridtrim.schemas import views
from gridtrim.schemas.errors import GridtrimError
from gridtrim.schemas.results import Result
from gridtrim.service.api import parts
from gridtrim.service.api.delivery import Part, aging, heading, whole
from gridtrim.service.api.points import PointQuery
from gridtrim.service.live.service import Service
from gridtrim.service.publication import Publication, dumps

_VIEWS: dict[str, tuple[Part, type[views.View], str]] = {
    "state": (parts.state, views.StateView, "Voltages, injections and flows"),
    "outliers": (parts.outliers, views.OutliersView, "Meters that are wrong, doubted or untested"),
    "warnings": (parts.warnings, views.WarningsView, "Warnings"),
    "topology": (parts.topology, views.TopologyView, "Islands, open branches and wrong statuses"),
    "subsystems": (parts.subsystems, views.SubsystemsView, "What the meters see and outvote"),
}


def json_response(body: bytes, status: int = 200) -> Response:
    return Response(body, status, {"Cache-Control": "no-cache"}, "application/json")


def latest(service: Service) -> Publication:
    if (publication := service.runner.latest) is None:
        raise HTTPException(
            503, "there is no estimate yet: no frame has closed", {"Retry-After": "1"}
        )
    return publication


def result_routes(service: Service) -> APIRouter:
    router = APIRouter(responses={503: {"model": views.Error, "description": "No estimate yet"}})

    def serving(part: Part) -> Callable[[Request], Response]:
        def route(request: Request) -> Response:
            return aging(request, latest(service), part, service.stale_s)

        return route

    @router.get("/estimate", response_model=Result, summary="The latest result, whole")
    def estimate(request: Request) -> Response:
        return whole(request, latest(service), Publication.result_json)

    for name, (part, model, summary) in _VIEWS.items():
        router.get(f"/{name}", response_model=model, name=name, summary=summary)(serving(part))

    @router.get("/points", response_model=views.PointsView, summary="Each point and its verdict")
    def points(query: Annotated[PointQuery, Query()]) -> Response:
        publication = latest(service)
        rows = query.rows(publication)
        page = parts.point_rows(publication, rows[query.offset :][: query.limit])
        paging = {"total": len(rows), "offset": query.offset, "limit": query.limit}
        now = heading(publication, service.stale_s)
        return json_response(dumps(now | paging | {"points": page}))

    @router.get("/export.m", response_class=PlainTextResponse, summary="As a MATPOWER case")
    def export(request: Request) -> Response:
        try:
            return whole(request, latest(service), parts.case, "text/plain")
        except GridtrimError as error:
            raise HTTPException(503, str(error), {"Retry-After": "1"}) from None

    return router
