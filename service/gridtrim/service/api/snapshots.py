"""The route that takes snapshots."""

from fastapi import APIRouter, Request, Response

from gridtrim.schemas.errors import GridtrimError
from gridtrim.schemas.snapshots import MAX_MESSAGE_BYTES, Receipt, Snapshot
from gridtrim.service.api.dependencies import AnyEstimator, unavailable
from gridtrim.service.api.limits import read_body
from gridtrim.service.api.responses import plain_json
from gridtrim.service.intake.parsing import TOO_LARGE
from gridtrim.service.live.intake import MessageOutcome

_ONE = Snapshot.model_json_schema()
_BODY = {"application/json": {"schema": {"anyOf": [_ONE, {"type": "array", "items": _ONE}]}}}
_REFUSALS = {"malformed": 400, "too_large": 413}


router = APIRouter()


@router.post(
    "/snapshots",
    summary="Take a snapshot, or an array of them",
    status_code=202,
    response_model=Receipt,
    responses={
        400: {"model": Receipt, "description": "Not JSON"},
        413: {"model": Receipt, "description": "Over a limit"},
        422: {"model": Receipt, "description": "No snapshot in it can be used"},
    },
    openapi_extra={"requestBody": {"required": True, "content": _BODY}},
)
async def snapshots(request: Request, service: AnyEstimator) -> Response:
    if (body := await read_body(request, MAX_MESSAGE_BYTES)) is None:
        service.intake.reject("too_large", TOO_LARGE)
        outcome = MessageOutcome(0, 1, [{"reason": "too_large", "message": TOO_LARGE}])
    else:
        try:
            outcome = await service.post(body)
        except GridtrimError as error:
            raise unavailable(error) from None
    refused = outcome.rejected and not outcome.accepted
    status = _REFUSALS.get(outcome.problems[0]["reason"], 422) if refused else 202
    return plain_json(vars(outcome), status)
