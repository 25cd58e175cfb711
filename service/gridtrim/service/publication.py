"""One frame's result. Each part of it is serialised once, when someone first wants it."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import orjson

from gridtrim.engine.estimate import Estimate, Verdict
from gridtrim.engine.metering.frame import Frame
from gridtrim.schemas.times import format_time
from gridtrim.service.model import Model
from gridtrim.service.rows import Row, branch_rows, bus_rows, outlier_rows, with_verdict


def dumps(document: Any) -> bytes:
    return orjson.dumps(document, option=orjson.OPT_SERIALIZE_NUMPY)


def joined(*objects: bytes) -> bytes:
    """One JSON object with the members of all these, none of which is empty."""
    return b"{%b}" % b",".join(memoryview(text)[1:-1] for text in objects)


@dataclass(frozen=True)
class Publication:
    model: Model = field(repr=False)
    epoch: int
    seq: int
    frame: Frame = field(repr=False)
    estimate: Estimate = field(repr=False)

    @cached_property
    def heading(self) -> Row:
        return {
            "grid": self.model.grid,
            "model": self.model.hash,
            "epoch": self.epoch,
            "seq": self.seq,
            "time": format_time(self.estimate.time),
            "status": self.estimate.status,
        }

    @cached_property
    def findings(self) -> Row:
        """The result, less its heading, buses and branches."""
        estimate = self.estimate
        return {
            "outliers": outlier_rows(estimate, self.model.points),
            "questionable": self._names(Verdict.QUESTIONABLE),
            "untested": self._names(Verdict.UNTESTED),
            "assumed_statuses": self._names(Verdict.ASSUMED),
            "topology_errors": estimate.topology_errors,
            "warnings": [vars(w) | {"since": format_time(w.since)} for w in estimate.warnings],
            "solve": estimate.solve,
            "timing_ms": estimate.timing_ms,
        }

    @cached_property
    def state_json(self) -> bytes:
        return dumps(self.state_rows())

    def state_rows(self) -> dict[str, list[Row]]:
        branches = branch_rows(self.estimate.branches, self.model.network.branches.name)
        return {"buses": bus_rows(self.estimate.buses), "branches": branches}

    def summary_json(self) -> bytes:
        return dumps(self.heading | self.findings)

    def result_json(self) -> bytes:
        return joined(dumps(self.heading), self.state_json, dumps(self.findings))

    def _names(self, verdict: Verdict) -> list[str]:
        names = self.model.points.name
        return [names[row] for row in with_verdict(self.estimate, verdict).tolist()]
