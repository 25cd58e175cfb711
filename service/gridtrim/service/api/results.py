"""The routes that read the latest result.

They run on threads, so nothing is serialised on the event loop. They return ready JSON, and the
tests check it against their response models.
"""

from typing import Annotated

from fastapi import APIRouter, HTTPException, Query, Request, Response
from fastapi.concurrency import run_in_threadpool

from gridtrim.schemas import views
from gridtrim.schemas.errors import GridtrimError, InputError
from gridtrim.schemas.results import Result
from gridtrim.service.api import parts
from gridtrim.service.api.dependencies import Latest, Published, Serving, unavailable
from gridtrim.service.api.points import PointQuery
from gridtrim.service.api.responses import (
    frame_response,
    not_modified,
    view_of,
    view_response,
    with_table,
)
from gridtrim.service.results.frame_result import ServedResult
from gridtrim.service.results.rows import point_rows

router = APIRouter()


@router.get("/estimate", response_model=Result, summary="The latest result, whole")
async def estimate(request: Request, latest: Latest) -> Response:
    # Most polls are for a frame that the client has, and a thread costs more than their answer.
    if answer := not_modified(request, latest):
        return answer
    return await run_in_threadpool(frame_response, request, latest, ServedResult.result_json)


@router.get("/state", response_model=views.StateView, summary="Voltages, injections and flows")
def state(request: Request, latest: Latest, serving: Serving) -> Response:
    return view_response(request, latest, parts.state, serving)


@router.get("/outliers", response_model=views.OutliersView, summary="Wrong and doubted meters")
def outliers(request: Request, latest: Latest, serving: Serving) -> Response:
    return view_response(request, latest, parts.outliers, serving)


@router.get("/warnings", response_model=views.WarningsView, summary="Warnings")
def warnings(request: Request, latest: Latest, serving: Serving) -> Response:
    return view_response(request, latest, parts.warnings, serving)


@router.get("/violations", response_model=views.ViolationsView, summary="Limits that are passed")
def violations(request: Request, published: Published, serving: Serving) -> Response:
    return view_response(request, published, parts.violations, serving)


@router.get(
    "/rejection",
    response_model=views.RejectionView,
    responses={404: {"model": views.Error}},
    summary="Why a meter is left out",
)
def rejection(point: str, published: Published, serving: Serving) -> Response:
    if (row := published.model.point_rows.get(point)) is None:
        raise HTTPException(404, "the points file has no such point")
    if (found := parts.rejection(published, row)) is None:
        raise HTTPException(404, "in the latest frame, no other meters outvote this one")
    return view_of(published, serving, found)


@router.get("/topology", response_model=views.TopologyView, summary="Islands and statuses")
def topology(request: Request, published: Published, serving: Serving) -> Response:
    return view_response(request, published, parts.topology, serving)


@router.get("/subsystems", response_model=views.SubsystemsView, summary="What the meters outvote")
def subsystems(request: Request, published: Published, serving: Serving) -> Response:
    return view_response(request, published, parts.subsystems, serving)


@router.get("/points", response_model=views.PointsView, summary="Each point and its verdict")
def points(
    query: Annotated[PointQuery, Query()], published: Published, serving: Serving
) -> Response:
    rows = query.rows(published)
    steps = serving.priority.in_steps(rows[query.offset :][: query.limit])
    page = (point_rows(published.model, published.frame, published.estimate, s) for s in steps)
    paging = {"total": len(rows), "offset": query.offset, "limit": query.limit}
    return with_table(bytes(view_of(published, serving, paging).body), "points", page)


def _add_export(file: str, title: str, media: str) -> None:
    part = parts.exported(file)

    @router.get(
        f"/{file}",
        response_class=Response,
        summary=f"As {title}",
        responses={200: {"content": {media: {}}}},
    )
    def export(request: Request, published: Published) -> Response:
        try:
            return frame_response(request, published, part, media)
        except InputError as error:  # a missing extra
            raise HTTPException(501, str(error)) from None
        except GridtrimError as error:
            raise unavailable(error) from None


_add_export("export.m", "a MATPOWER case", "text/plain")
_add_export("export.raw", "a PSS/E RAW file", "text/plain")
_add_export("export.xiidm", "PowSyBl's XIIDM", "application/xml")
_add_export("export.json", "a pandapower network", "application/json")
