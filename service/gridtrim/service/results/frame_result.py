"""One frame's result. Each part of it is serialised once, when it is first needed."""

import threading
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import wraps
from typing import Any, NamedTuple, TypeVar, cast

import orjson

from gridtrim.engine.measurements.frame import Frame
from gridtrim.engine.problem.estimate import Estimate, Notice, Verdict
from gridtrim.schemas.estimation import EstimatorSettings
from gridtrim.schemas.operation import Override
from gridtrim.schemas.times import format_time
from gridtrim.service.model import LoadedModel
from gridtrim.service.results.rows import (
    Row,
    branch_table,
    bus_table,
    equipment_tables,
    model_error_rows,
    outlier_rows,
    topology_error_rows,
    with_verdict,
)
from gridtrim.service.results.tables import json_pieces

T = TypeVar("T")
S = TypeVar("S", bound="ServedResult")
REPLAY_EPOCH = 1  # fixed, so that a replay can be repeated
TABLES = ("buses", "branches", "generators", "loads")


def dumps(document: Any) -> bytes:
    return orjson.dumps(document, option=orjson.OPT_SERIALIZE_NUMPY)


def merge_objects(*objects: bytes) -> bytes:
    """One JSON object with the members of all these. None of them may be empty."""
    return b"{%b}" % b",".join(memoryview(text)[1:-1] for text in objects)


def with_state(before: bytes, tables: Sequence[list[bytes]], after: bytes = b"{}") -> bytes:
    """One JSON object: the members of `before`, the state, and the members of `after`.

    The state can be megabytes, so it is copied only once.
    """
    parts = [b"{" if before == b"{}" else before[:-1] + b","]
    for name, pieces in zip(TABLES, tables, strict=True):
        between = [b","] * max(2 * len(pieces) - 1, 0)
        between[::2] = pieces
        parts += [b'"%b":[' % name.encode(), *between, b"],"]
    parts[-1] = b"]}" if after == b"{}" else b"]," + after[1:]
    return b"".join(parts)


def cached_per_result(make: Callable[[S], T]) -> Callable[[S], T]:
    """Decorate a function of a result, so that it runs once for each result."""

    return wraps(make)(lambda result: result.cached(make, lambda: make(result)))


class ServedResult(ABC):
    """A result's heading and cached JSON, whether it was made here or received over NATS."""

    def __init__(self, heading: Row) -> None:
        self.heading = heading
        self._parts: dict[object, object] = {}
        self._locks: dict[object, threading.Lock] = {}
        self._created = time.monotonic()

    @property
    def order(self) -> tuple[int, int]:
        return self.heading["epoch"], self.heading["seq"]

    def age_s(self) -> float:
        return time.monotonic() - self._created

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

    @cached_per_result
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

    @cached_per_result
    def findings(self) -> Row:
        estimate = self.estimate
        return {
            "outliers": outlier_rows(estimate, self.model.points, self.frame),
            "questionable": self._names(Verdict.QUESTIONABLE),
            "untested": self._names(Verdict.UNTESTED),
            "assumed_statuses": self._names(Verdict.ASSUMED),
            "topology_errors": topology_error_rows(estimate, self.model.network),
            "model_errors": model_error_rows(estimate, self.model.network),
            "warnings": [vars(w) | {"since": format_time(w.since)} for w in estimate.warnings],
            "solve": estimate.solve,
            "timing_ms": estimate.timing_ms,
        }

    @cached_per_result
    def pieces(self) -> list[list[bytes]]:
        estimate, network = self.estimate, self.model.network
        branches = branch_table(estimate.branches, network.branches.name)
        tables = bus_table(estimate.buses), branches, *equipment_tables(estimate, network)
        return list(map(json_pieces, tables))

    def _names(self, verdict: Verdict) -> list[str]:
        names = self.model.points.name
        return [names[row] for row in with_verdict(self.estimate, verdict).tolist()]
