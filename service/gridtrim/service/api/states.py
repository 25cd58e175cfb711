"""The kept states of a period, as a table. The routes run in the thread pool, between frames."""

import io
import math
from contextlib import closing
from pathlib import PurePath
from typing import Annotated, Self

from fastapi import APIRouter, HTTPException, Query, Response
from pydantic import AwareDatetime, Field, model_validator

from gridtrim.schemas.errors import InputError
from gridtrim.schemas.tables import DEFAULT_TABLES, StateTable
from gridtrim.schemas.views import Error
from gridtrim.service.api.dependencies import Active
from gridtrim.service.api.history import CSV, download, file_route
from gridtrim.service.api.history_queries import LONGEST_S, StrictQuery
from gridtrim.service.history.states import find_states, read_state
from gridtrim.service.live.priority import STEP_ROWS
from gridtrim.service.live.service import Service
from gridtrim.service.results.table_files import open_table

router = APIRouter(prefix="/history")
PARQUET = "application/vnd.apache.parquet"
MAX_ROWS = 1_000_000  # an answer is held in memory: this is about 110 MB of CSV
_TOO_MANY = {400: {"model": Error, "description": f"The period has over {MAX_ROWS:,} rows"}}
_NO_LIBRARY = {501: {"model": Error, "description": "The service lacks pyarrow"}}


class StatesQuery(StrictQuery):
    """A period in field time, and the tables that are wanted of it."""

    since: AwareDatetime | None = Field(None, description="default: the oldest that is kept")
    until: AwareDatetime | None = Field(None, description="default: the newest")
    table: list[StateTable] = Field([], description="only these; it may be repeated")
    step_s: float | None = Field(
        None, ge=0.01, le=LONGEST_S, description="only the first state in each such step"
    )

    @model_validator(mode="after")
    def _in_order(self) -> Self:
        if self.since and self.until and self.since > self.until:
            raise ValueError("since must not be after until")
        return self

    @property
    def tables(self) -> list[StateTable]:
        return [name for name in DEFAULT_TABLES if name in (self.table or DEFAULT_TABLES)]

    @property
    def period(self) -> tuple[float, float]:
        since = self.since.timestamp() if self.since else -math.inf
        return since, self.until.timestamp() if self.until else math.inf


@router.get("/states.csv", summary="The kept states of a period", **file_route(CSV, _TOO_MANY))
def states_csv(query: Annotated[StatesQuery, Query()], service: Active) -> Response:
    return _answer(service, query, "csv", CSV)


@router.get(
    "/states.parquet",
    summary="The same, as Parquet",
    **file_route(PARQUET, _TOO_MANY | _NO_LIBRARY),
)
def states_parquet(query: Annotated[StatesQuery, Query()], service: Active) -> Response:
    return _answer(service, query, "parquet", PARQUET)


def _answer(service: Service, query: StatesQuery, extension: str, media: str) -> Response:
    file, name = io.BytesIO(), f"{service.model.grid}-states.{extension}"
    pause = service.serving.priority.give_way_in_thread
    try:
        writer = open_table(file, PurePath(name), query.tables, pause=pause)
    except InputError as error:
        raise HTTPException(501, f"{error.cause}; or ask for states.csv") from None
    with closing(writer), service.history.reading() as db:
        keys, total = list[int](), 0
        for key, rows in find_states(db, query.tables, *query.period, query.step_s or 0):
            if (total := total + rows) > MAX_ROWS:
                cause = f"the period has over {MAX_ROWS:,} rows"
                raise HTTPException(400, f"{cause}; narrow it by since, until, table or step_s")
            keys.append(key)
            if len(keys) % STEP_ROWS == 0:
                pause()
        db.rollback()  # one long transaction would let the write-ahead log grow
        for key in keys:
            if state := read_state(db, key):
                writer.add(state)
    return download(file.getvalue(), name, media)
