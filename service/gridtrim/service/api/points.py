"""Which points a request for `/v1/points` wants."""

from enum import IntEnum
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import BaseModel, ConfigDict, Field

from gridtrim.engine.measurements.points import Kind, Points
from gridtrim.engine.problem.estimate import Verdict
from gridtrim.engine.runtime.arrays import Ints, Mask
from gridtrim.schemas.views import MAX_PAGE
from gridtrim.service.publication import Publication


def _one_of(words: type[IntEnum], description: str) -> Any:
    pattern = f"^({'|'.join(word.name.lower() for word in words)})$"
    return Field(pattern=pattern, description=description)


class PointQuery(BaseModel):
    model_config = ConfigDict(extra="forbid")  # a misspelt filter must not pass for no filter

    point: str | None = Field(None, description="only the point of this name")
    search: str | None = Field(None, description="only names that hold this text, in any case")
    rtu: str | None = Field(None, description="only this RTU's points")
    kind: Annotated[str | None, _one_of(Kind, "only points of this kind")] = None
    verdict: Annotated[str | None, _one_of(Verdict, "only points with this verdict")] = None
    order: Literal["file", "score"] = Field("file", description="score puts the worst first")
    offset: int = Field(0, ge=0, lt=2**53)
    limit: int = Field(1000, ge=1, le=MAX_PAGE)

    def rows(self, publication: Publication) -> Ints:
        """On every page."""
        state, chosen = publication.estimate.points, self.chosen(publication.model.points)
        if self.verdict is not None:
            chosen &= state.verdict == Verdict[self.verdict.upper()]
        rows = np.flatnonzero(chosen)
        return (
            rows[np.argsort(-state.score[rows], kind="stable")] if self.order == "score" else rows
        )

    def chosen(self, points: Points) -> Mask:
        """By what the points file says."""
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
