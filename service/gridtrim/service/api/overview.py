"""The routes that the dashboard polls."""

import zlib
from typing import Annotated

from fastapi import APIRouter, HTTPException, Query, Request, Response

from gridtrim.schemas.calibration import DriftView
from gridtrim.schemas.diagram import Diagram
from gridtrim.schemas.overview import Chart, Detail, Found, Layer, LayerName, Overview
from gridtrim.schemas.views import Error
from gridtrim.service.api.dependencies import AnyEstimator, Published, Serving
from gridtrim.service.api.responses import static_response, view_of, view_response
from gridtrim.service.dashboard import detail, problems
from gridtrim.service.dashboard.diagram import diagram
from gridtrim.service.dashboard.search import search as find
from gridtrim.service.results.rows import Row

router = APIRouter()


@router.get("/network", response_model=Chart, summary="Buses and branches, placed on a map")
def network(request: Request, service: AnyEstimator) -> Response:
    body = request.app.state.map.chart(service.model)
    return static_response(request, body, f"{service.model.hash}-{zlib.crc32(body):x}")


@router.get("/overview", response_model=Overview, summary="Counts, problems and marks for the map")
def overview(request: Request, published: Published, serving: Serving) -> Response:
    return view_response(request, published, problems.overview, serving)


@router.get("/drift", response_model=DriftView, summary="Meters that have drifted, the worst first")
def drift(published: Published, service: AnyEstimator, serving: Serving) -> Response:
    return view_of(published, serving, service.drift.view())


@router.get("/layers/{name}", response_model=Layer, summary="One quantity over the whole map")
def layer(name: LayerName, request: Request, published: Published, serving: Serving) -> Response:
    return view_response(request, published, request.app.state.map.layers[name], serving)


@router.get("/search", response_model=Found, summary="Buses, branches, switches and meters by name")
def search(text: Annotated[str, Query(min_length=1, max_length=256)], service: AnyEstimator) -> Row:
    return find(service.model, text)


def _bus_row(id: int, published: Published) -> int:
    if id not in (ids := published.model.network.buses.id.tolist()):
        raise HTTPException(404, "the network file has no bus of this id")
    return int(ids.index(id))


@router.get(
    "/buses/{id}", response_model=Detail, responses={404: {"model": Error}}, summary="A bus"
)
def bus(id: int, published: Published, serving: Serving) -> Response:
    return view_of(published, serving, detail.bus_detail(published, _bus_row(id, published)))


@router.get(
    "/buses/{id}/diagram",
    response_model=Diagram,
    responses={404: {"model": Error}},
    summary="The one-line diagram of a bus's substation",
)
def one_line_diagram(id: int, published: Published, serving: Serving) -> Response:
    return view_of(published, serving, diagram(published, _bus_row(id, published)))


@router.get(
    "/branches/{id}", response_model=Detail, responses={404: {"model": Error}}, summary="A branch"
)
def branch(id: int, published: Published, serving: Serving) -> Response:
    if not 0 < id <= len(published.model.network.branches.name):
        raise HTTPException(404, "no branch has this id")
    return view_of(published, serving, detail.branch_detail(published, id - 1))
