"""The history's routes. Those that read the disk run in the thread pool."""

import asyncio
import math
import time
from collections.abc import Iterator, Mapping
from itertools import chain
from typing import Annotated, Any, Self

from fastapi import APIRouter, HTTPException, Path, Query, Response
from pydantic import AwareDatetime, Field, model_validator

from gridtrim.schemas.history import (
    AvailabilityView,
    CasesView,
    EventsView,
    GapsView,
    MetersView,
    QualityReport,
    Trend,
)
from gridtrim.schemas.times import format_time
from gridtrim.schemas.views import Error
from gridtrim.service.api import history_queries as queries
from gridtrim.service.api.dependencies import Active
from gridtrim.service.api.history_queries import EventQuery, MeterQuery, Paging, PeriodQuery
from gridtrim.service.api.quality import QualityQuery, quality_csv, quality_report
from gridtrim.service.api.responses import with_table
from gridtrim.service.api.work_list import work_list
from gridtrim.service.history.availability import MINUTE, AvailabilityRecord
from gridtrim.service.history.case import zip_case
from gridtrim.service.history.case_store import CASE_NAME
from gridtrim.service.history.statistics import HOUR, period_start
from gridtrim.service.live.service import Service
from gridtrim.service.results.json_text import dumps
from gridtrim.service.results.rows import Row

router = APIRouter(prefix="/history")
ZIP, CSV = "application/zip", "text/csv"
_ABSENT: dict[int | str, dict[str, Any]] = {404: {"model": Error}}


class MeterPage(MeterQuery, Paging):
    """The query for one page of meters."""


class GapPage(PeriodQuery, Paging):
    """The query for one page of gaps."""


class PeriodPage(GapPage):
    """The query for one page of availability periods."""

    step_s: int = Field(HOUR, ge=MINUTE, le=queries.LONGEST_S, multiple_of=MINUTE)


class TrendQuery(queries.StrictQuery):
    """The point, bus or branch whose trend is wanted."""

    point: str | None = Field(None, description="a point's name")
    bus: int | None = Field(None, gt=-(2**63), lt=2**63, description="a bus's id")
    branch: int | None = Field(None, description="a branch's id")

    @model_validator(mode="after")
    def _one(self) -> Self:
        if len(self.model_dump(exclude_none=True)) != 1:
            raise ValueError("give one of point, bus and branch")
        return self


def file_route(media: str, others: Mapping[Any, object] | None = None) -> dict[str, Any]:
    responses = {200: {"content": {media: {}}}, **(others or {})}
    return {"response_class": Response, "responses": responses}


def download(content: bytes, name: str, media: str) -> Response:
    return Response(content, 200, {"Content-Disposition": f'attachment; filename="{name}"'}, media)


@router.get("/events", summary="Events with their start and end, the newest first")
def events(query: Annotated[EventQuery, Query()], service: Active) -> EventsView:
    with service.history.reading() as db:
        return query.answer(db, {case.name for case in service.history.writer.case_store.cases()})


def _meters(
    service: Service, query: MeterQuery, page: slice
) -> tuple[Iterator[list[Row]], int, int]:
    """A page's rows, a few at a time; the count of rows on all pages; and the period's start."""
    model, (span, start) = service.model, period_start(time.time(), query.period_s)
    priority = service.serving.priority
    with service.history.guarded():
        sums = service.history.writer.sums(model, span, start)
    priority.give_way_in_thread()
    rows = query.rows(model.points, queries.meter_health(sums))
    steps = (queries.meter_rows(model.points, sums, some) for some in priority.in_steps(rows[page]))
    return steps, len(rows), start


@router.get(
    "/meters",
    response_model=MetersView,
    summary="Each meter's residuals and availability, the worst first",
)
def meters(query: Annotated[MeterPage, Query()], service: Active) -> Response:
    steps, total, start = _meters(service, query, query.page)
    return with_table(dumps(query.of(total) | {"since": format_time(start)}), "meters", steps)


@router.get("/meters.csv", summary="The same list, whole, for a spreadsheet", **file_route(CSV))
def meters_csv(query: Annotated[MeterQuery, Query()], service: Active) -> Response:
    content = queries.as_csv(chain.from_iterable(_meters(service, query, slice(None))[0]))
    return download(content, f"{service.model.grid}-meters.csv", CSV)


@router.get(
    "/work-list.csv", summary="The same, with places and units, for a crew", **file_route(CSV)
)
def work_list_csv(query: Annotated[MeterQuery, Query()], service: Active) -> Response:
    model = service.model
    steps, _, start = _meters(service, query, slice(None))
    content = work_list(model, chain.from_iterable(steps), start, time.time())
    return download(content, f"{model.grid}-work-list.csv", CSV)


@router.get("/quality", summary="Valid solutions, outages, residuals and the worst meters")
def quality(query: Annotated[QualityQuery, Query()], service: Active) -> QualityReport:
    return quality_report(service, query)


@router.get("/quality.csv", summary="The same, for a spreadsheet", **file_route(CSV))
def quality_as_csv(query: Annotated[QualityQuery, Query()], service: Active) -> Response:
    content = quality_csv(quality_report(service, query))
    return download(content, f"{service.model.grid}-quality.csv", CSV)


@router.get("/availability", summary="The service's frames by status, and its time without any")
def availability(query: Annotated[PeriodPage, Query()], service: Active) -> AvailabilityView:
    now, step = time.time(), query.step_s
    first = math.floor(max(now - query.period_s, 0) / step) * step
    starts = range(math.floor(now / step) * step, first - 1, -step)
    with service.history.reading() as db:
        record = AvailabilityRecord(db, first, now, service.history.stale_s)
        periods = [record.period(start, start + step) for start in starts[query.page]]
        whole = record.period(first, starts[0] + step)
    return AvailabilityView(whole=whole, periods=periods, **query.of(len(starts)))


@router.get("/gaps", summary="The times without a result, the newest first")
def gaps(query: Annotated[GapPage, Query()], service: Active) -> GapsView:
    now = time.time()
    with service.history.reading() as db:
        found = AvailabilityRecord(db, now - query.period_s, now, service.history.stale_s).gaps
    page = [{"start": start, "end": end} for start, end in found[query.page]]
    return GapsView.model_validate(query.of(len(found)) | {"gaps": page})


@router.get("/trend", summary="The last frames of one point, bus or branch", responses=_ABSENT)
async def trend(query: Annotated[TrendQuery, Query()], service: Active) -> Trend:
    recent = service.history.recent
    if query.point is not None:
        found = recent.point_trend(query.point)
    elif query.bus is not None:
        found = recent.bus_trend(query.bus)
    else:
        found = recent.branch_trend(query.branch or 0)
    if found is None:
        raise HTTPException(404, "no recent frame has this point, bus or branch")
    return found


@router.get("/cases", summary="The frames that can be saved, and the cases of breakdowns")
async def cases(service: Active) -> CasesView:
    recent = list(map(format_time, service.history.recent.times()))
    saved = await asyncio.to_thread(service.history.writer.case_store.cases)
    return CasesView.model_validate({"recent": recent, "saved": [case._asdict() for case in saved]})


@router.get("/case", summary="Save a recent frame as a case", **file_route(ZIP, _ABSENT))
async def case(
    service: Active,
    time: Annotated[AwareDatetime | None, Query(description="default: the latest")] = None,
) -> Response:
    if (found := service.history.recent.case(time.timestamp() if time else None)) is None:
        raise HTTPException(404, "no recent frame has this time; /v1/history/cases lists them")
    async with service.history.zipping:
        content = await asyncio.to_thread(
            zip_case, found, service.serving.priority.give_way_in_thread
        )
    stamp = found.frames[-1].heading["time"].replace(":", "")
    return download(content, f"{found.model.grid}-{stamp}.zip", ZIP)


@router.get("/cases/{name}", summary="The saved case of a breakdown", **file_route(ZIP, _ABSENT))
def saved_case(name: Annotated[str, Path(pattern=f"^{CASE_NAME}$")], service: Active) -> Response:
    try:
        return download((service.history.writer.case_store.folder / name).read_bytes(), name, ZIP)
    except OSError:
        raise HTTPException(404, "no case of this name is kept") from None
