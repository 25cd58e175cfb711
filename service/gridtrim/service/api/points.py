"""The query of `/v1/points`."""

from enum import IntEnum
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import BaseModel, ConfigDict, Field

from gridtrim.engine.measurements.points import Kind, Points
from gridtrim.engine.problem.estimate import Verdict
from gridtrim.engine.runtime.arrays import Ints, Mask
from gridtrim.schemas.views import MAX_PAGE
from gridtrim.service.results.frame_result import FrameResult


def _one_of(words: type[IntEnum], description: str) -> Any:
    pattern = f"^({'|'.join(word.name.lower() for word in words)})$"
    return Field(pattern=pattern, description=description)


class PointQuery(BaseModel):
    """The filters on points, their order and the page."""

    model_config = ConfigDict(extra="forbid")  # a misspelt filter must not pass for no filter

    point: str | None = Field(None, description="only the point of this name")
    search: str | None = Field(None, description="only names that hold this text, in any case")
    rtu: str | None = Field(None, description="only this RTU's points")
    kind: Annotated[str | None, _one_of(Kind, "only points of this kind")] = None
    verdict: Annotated[str | None, _one_of(Verdict, "only points with this verdict")] = None
    order: Literal["file", "score"] = Field("file", description="score puts the worst first")
    offset: int = Field(0, ge=0, lt=2**53)
    limit: int = Field(1000, ge=1, le=MAX_PAGE)

    def rows(self, result: FrameResult) -> Ints:
        """The rows that pass the filters, on all pages."""
        state, chosen = result.estimate.points, self.chosen(result.model.points)
        if self.verdict is not None:
            chosen &= state.verdict == Verdict[self.verdict.upper()]
        rows = np.flatnonzero(chosen)
        is_by_score = self.order == "score"
        return rows[np.argsort(-state.score[rows], kind="stable")] if is_by_score else rows

    def chosen(self, points: Points) -> Mask:
        """Which points pass the filters that depend only on the points file."""
        chosen = np.ones(len(points.name), bool)
        if self.point is not None:
            chosen &= [name == self.point for name in points.name]
        if self.search is not None:
            text = self.search.casefold()
            chosen &= [text in name.casefold() for name in points.name]
        if self.rtu is not None:
            chosen &= np.array([name == self.rtu for name in points.rtu_names])[points.rtu]
        if self.kind is not None:
            chosen &= points.kind == Kind[self.kind.upper()]
        return chosen
