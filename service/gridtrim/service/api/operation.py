"""The operator's routes: overrides, and reloading the model."""

from typing import Annotated

from fastapi import APIRouter, HTTPException, Query
from pydantic import AwareDatetime

from gridtrim.schemas.errors import GridtrimError, InputError
from gridtrim.schemas.operation import Override, OverrideRequest, OverridesView, Reloaded
from gridtrim.schemas.views import Error
from gridtrim.service.api.dependencies import Active, unavailable
from gridtrim.service.pipeline.overrides import effect_of

reading, operating = APIRouter(), APIRouter()


@reading.get("/overrides", summary="The overrides in force")
async def overrides(service: Active) -> OverridesView:
    store = service.overrides
    return OverridesView(overrides=list(store.in_force()), durable=store.is_durable)


@operating.post(
    "/overrides",
    status_code=201,
    summary="Take a point or RTU out of use, force a status, or enter a value",
    responses={
        409: {"model": Error, "description": "It does not fit the model, the limit or another"}
    },
)
async def add_override(request: OverrideRequest, service: Active) -> Override:
    try:
        effect_of(service.model, request)
        return await service.overrides.add(request)
    except InputError as error:
        raise HTTPException(409, str(error)) from None
    except GridtrimError as error:
        raise unavailable(error) from None


@operating.delete(
    "/overrides/{id}",
    status_code=204,
    summary="End an override",
    responses={404: {"model": Error}, 409: {"model": Error, "description": "It was replaced"}},
)
async def remove_override(
    id: str,
    service: Active,
    since: Annotated[AwareDatetime | None, Query(description="only if it began then")] = None,
) -> None:
    try:
        if not await service.overrides.remove(id, since):
            raise HTTPException(404, "no override in force has this id")
    except InputError as error:
        raise HTTPException(409, str(error)) from None
    except GridtrimError as error:
        raise unavailable(error) from None


@operating.post(
    "/reload",
    summary="Read the network and points files again",
    responses={409: {"model": Error, "description": "They are refused; the old model goes on"}},
)
async def reload(service: Active) -> Reloaded:
    try:
        changed = await service.reload()
    except InputError as error:
        raise HTTPException(409, str(error)) from None
    return Reloaded(model=service.model.hash, changed=changed)
