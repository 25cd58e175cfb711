"""The routes that read the latest result.

They run on threads, and so serialise nothing on the event loop. They
answer with ready bytes: their models describe those, and the tests hold the two together.
"""

from typing import Annotated

from fastapi import APIRouter, Query, Request, Response
from fastapi.concurrency import run_in_threadpool
from fastapi.responses import PlainTextResponse

from gridtrim.schemas import views
from gridtrim.schemas.errors import GridtrimError
from gridtrim.schemas.results import Result
from gridtrim.service.api import parts
from gridtrim.service.api.context import AnyFront, Latest, Published, unavailable
from gridtrim.service.api.delivery import aging, heading, json_response, unchanged, whole
from gridtrim.service.api.points import PointQuery
from gridtrim.service.publication import Served, dumps
from gridtrim.service.rows import point_rows

router = APIRouter()


@router.get("/estimate", response_model=Result, summary="The latest result, whole")
async def estimate(request: Request, latest: Latest) -> Response:
    # Most polls are for a frame that the client has, and a thread costs more than their answer.
    if answer := unchanged(request, latest):
        return answer
    return await run_in_threadpool(whole, request, latest, Served.result_json)


@router.get("/state", response_model=views.StateView, summary="Voltages, injections and flows")
def state(request: Request, latest: Latest, front: AnyFront) -> Response:
    return aging(request, latest, parts.state, front.stale_s)


@router.get("/outliers", response_model=views.OutliersView, summary="Wrong and doubted meters")
def outliers(request: Request, latest: Latest, front: AnyFront) -> Response:
    return aging(request, latest, parts.outliers, front.stale_s)


@router.get("/warnings", response_model=views.WarningsView, summary="Warnings")
def warnings(request: Request, latest: Latest, front: AnyFront) -> Response:
    return aging(request, latest, parts.warnings, front.stale_s)


@router.get("/topology", response_model=views.TopologyView, summary="Islands and statuses")
def topology(request: Request, published: Published, front: AnyFront) -> Response:
    return aging(request, published, parts.topology, front.stale_s)


@router.get("/subsystems", response_model=views.SubsystemsView, summary="What the meters outvote")
def subsystems(request: Request, published: Published, front: AnyFront) -> Response:
    return aging(request, published, parts.subsystems, front.stale_s)


@router.get("/points", response_model=views.PointsView, summary="Each point and its verdict")
def points(
    query: Annotated[PointQuery, Query()], published: Published, front: AnyFront
) -> Response:
    rows = query.rows(published)
    page = point_rows(
        published.model, published.frame, published.estimate, rows[query.offset :][: query.limit]
    )
    paging = {"total": len(rows), "offset": query.offset, "limit": query.limit}
    return json_response(dumps(heading(published, front.stale_s) | paging | {"points": page}))


@router.get("/export.m", response_class=PlainTextResponse, summary="As a MATPOWER case")
def export(request: Request, published: Published) -> Response:
    try:
        return whole(request, published, parts.case, "text/plain")
    except GridtrimError as error:
        raise unavailable(error) from None
