"""The routes that the dashboard polls."""

import zlib

from fastapi import APIRouter, HTTPException, Request, Response

from gridtrim.schemas.calibration import DriftView
from gridtrim.schemas.overview import Chart, Detail, Layer, LayerName, Overview
from gridtrim.schemas.views import Error
from gridtrim.service.api.context import AnyEstimator, AnyFront, Published
from gridtrim.service.api.delivery import aging, heading, json_response, lasting
from gridtrim.service.overview import detail, problems
from gridtrim.service.overview.chart import LAYERS, chart
from gridtrim.service.publication import dumps

router = APIRouter()


@router.get("/network", response_model=Chart, summary="Buses and branches, placed on a map")
def network(request: Request, service: AnyEstimator) -> Response:
    body = chart(service.model)
    return lasting(request, body, f"{service.model.hash}-{zlib.crc32(body):x}")


@router.get("/overview", response_model=Overview, summary="Counts, problems and marks for the map")
def overview(request: Request, published: Published, front: AnyFront) -> Response:
    return aging(request, published, problems.overview, front.stale_s)


@router.get("/drift", response_model=DriftView, summary="Meters that have drifted, the worst first")
def drift(published: Published, service: AnyEstimator, front: AnyFront) -> Response:
    return json_response(dumps(heading(published, front.stale_s) | service.drift.view()))


@router.get("/layers/{name}", response_model=Layer, summary="One quantity over the whole map")
def layer(name: LayerName, request: Request, published: Published, front: AnyFront) -> Response:
    return aging(request, published, LAYERS[name], front.stale_s)


@router.get(
    "/buses/{id}", response_model=Detail, responses={404: {"model": Error}}, summary="A bus"
)
def bus(id: int, published: Published, front: AnyFront) -> Response:
    if id not in (ids := published.model.network.buses.id.tolist()):
        raise HTTPException(404, "the network file has no bus of this id")
    found = detail.bus_detail(published, ids.index(id))
    return json_response(dumps(heading(published, front.stale_s) | found))


@router.get(
    "/branches/{id}", response_model=Detail, responses={404: {"model": Error}}, summary="A branch"
)
def branch(id: int, published: Published, front: AnyFront) -> Response:
    if not 0 < id <= len(published.model.network.branches.name):
        raise HTTPException(404, "no branch has this id")
    found = detail.branch_detail(published, id - 1)
    return json_response(dumps(heading(published, front.stale_s) | found))
