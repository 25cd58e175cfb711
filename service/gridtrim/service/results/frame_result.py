"""One frame's result. Each part of it is serialised once, when it is first needed."""

import threading
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import wraps
from typing import NamedTuple, TypeVar, cast

from gridtrim.engine.measurements.frame import Frame
from gridtrim.engine.problem.estimate import Estimate, Notice, Verdict
from gridtrim.schemas.estimation import EstimatorSettings
from gridtrim.schemas.operation import Override
from gridtrim.schemas.times import format_time
from gridtrim.service.clock import uptime_s
from gridtrim.service.model import LoadedModel
from gridtrim.service.results import rows
from gridtrim.service.results.json_text import dumps, with_state
from gridtrim.service.results.rows import Row
from gridtrim.service.results.tables import json_pieces

T = TypeVar("T")
S = TypeVar("S", bound="ServedResult")
REPLAY_EPOCH = 1  # fixed, so that a replay can be repeated


def per_result(make: Callable[[S], T]) -> Callable[[S], T]:
    """Decorate a function of a result, so that it runs once for each result."""

    return wraps(make)(lambda result: result.cached(make, lambda: make(result)))


class ServedResult(ABC):
    """A result's heading and cached JSON, whether it was made here or received over NATS."""

    def __init__(self, heading: Row) -> None:
        self.heading = heading
        self._parts: dict[object, object] = {}
        self._locks: dict[object, threading.Lock] = {}
        self.made_at = uptime_s()

    @property
    def order(self) -> tuple[int, int]:
        return self.heading["epoch"], self.heading["seq"]

    def age_s(self) -> float:
        return uptime_s() - self.made_at

    def cached(self, key: object, make: Callable[[], T]) -> T:
        """Call `make` once for this key, however many threads ask for it."""
        with self._locks.setdefault(key, threading.Lock()):
            if key not in self._parts:
                self._parts[key] = make()
        return cast(T, self._parts[key])

    @abstractmethod
    def findings(self) -> Row:
        """The result without its heading and its state."""

    @abstractmethod
    def pieces(self) -> list[list[bytes]]:
        """Each table of the state, in pieces: JSON objects with commas between them."""

    @per_result
    def result_json(self) -> bytes:
        return with_state(dumps(self.heading), self.pieces(), dumps(self.findings()))


class ResultInputs(NamedTuple):
    """What is needed, besides the frame, to compute a result again."""

    settings: EstimatorSettings
    tracking: Callable[[], bytes]  # saves the estimator's state from before the frame
    follows: bool  # that state was left by the pipeline's previous frame
    notices: tuple[Notice, ...]  # the warnings that the service added to the estimator's
    step: int = 0  # counts the pipeline's frames
    overrides: tuple[Override, ...] = ()


class FrameResult(ServedResult):
    """A frame with its model and its estimate, made by this process.

    It has the `epoch` and `seq` of a replay until the live service numbers it.
    """

    def __init__(
        self, model: LoadedModel, seq: int, frame: Frame, estimate: Estimate, inputs: ResultInputs
    ) -> None:
        self.model, self.frame, self.estimate, self.inputs = model, frame, estimate, inputs
        names = {"grid": model.grid, "model": model.hash, "epoch": REPLAY_EPOCH, "seq": seq}
        super().__init__(names | {"time": format_time(estimate.time), "status": estimate.status})

    def number(self, epoch: int, seq: int) -> None:
        """Set `epoch` and `seq`. Call it before the result is serialised."""
        self.heading |= {"epoch": epoch, "seq": seq}

    @per_result
    def findings(self) -> Row:
        estimate = self.estimate
        return {
            "outliers": rows.outlier_rows(estimate, self.model.points, self.frame),
            "questionable": self._names(Verdict.QUESTIONABLE),
            "untested": self._names(Verdict.UNTESTED),
            "assumed_statuses": self._names(Verdict.ASSUMED),
            "topology_errors": rows.topology_error_rows(estimate, self.model.network),
            "model_errors": rows.model_error_rows(estimate, self.model.network),
            "violations": rows.violation_rows(estimate, self.model.network),
            "warnings": rows.warning_rows(estimate.warnings),
            "solve": estimate.solve,
            "timing_ms": estimate.timing_ms,
        }

    @per_result
    def pieces(self) -> list[list[bytes]]:
        estimate, network = self.estimate, self.model.network
        branches = rows.branch_table(estimate.branches, network)
        tables = rows.bus_table(estimate.buses), branches, *rows.equipment_tables(estimate, network)
        return list(map(json_pieces, tables))

    def _names(self, verdict: Verdict) -> list[str]:
        names = self.model.points.name
        return [names[row] for row in rows.with_verdict(self.estimate, verdict).tolist()]
