"""The demo's routes. On any other service they offer nothing."""

from fastapi import APIRouter, HTTPException, Request

from gridtrim.schemas.overview import DemoChoice, DemoView
from gridtrim.schemas.views import Error

reading, operating = APIRouter(), APIRouter()


def _view(request: Request) -> DemoView:
    view: DemoView = request.app.state.demo
    return view


@reading.get("/demo", summary="What the demo has planted, and how each method did")
async def demo(request: Request) -> DemoView:
    return _view(request)


@operating.post("/demo", summary="Plant a fault in the demo", responses={409: {"model": Error}})
async def plant(choice: DemoChoice, request: Request) -> DemoView:
    view = _view(request)
    if not view.faults or choice.fault not in (*view.faults, None):
        raise HTTPException(409, "this is no demo, or it has no such fault: GET lists them")
    view.chosen = choice.fault
    return view
