"""One frame's result. Each part of it is serialised once, when someone first wants it."""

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
from gridtrim.service.model import Model
from gridtrim.service.rows import (
    Row,
    branch_table,
    bus_table,
    equipment_tables,
    model_error_rows,
    outlier_rows,
    topology_error_rows,
    with_verdict,
)
from gridtrim.service.tables import pieces_of

T = TypeVar("T")
S = TypeVar("S", bound="Served")
REPLAY_EPOCH = 1  # fixed, so that a replay can be repeated
TABLES = ("buses", "branches", "generators", "loads")


def dumps(document: Any) -> bytes:
    return orjson.dumps(document, option=orjson.OPT_SERIALIZE_NUMPY)


def joined(*objects: bytes) -> bytes:
    """One JSON object with the members of all these, none of which is empty."""
    return b"{%b}" % b",".join(memoryview(text)[1:-1] for text in objects)


def with_state(before: bytes, tables: Sequence[list[bytes]], after: bytes = b"{}") -> bytes:
    """One JSON object: the members of `before`, the state, and those of `after`.

    The state is megabytes, and is copied once.
    """
    parts = [b"{" if before == b"{}" else before[:-1] + b","]
    for name, pieces in zip(TABLES, tables, strict=True):
        between = [b","] * max(2 * len(pieces) - 1, 0)
        between[::2] = pieces
        parts += [b'"%b":[' % name.encode(), *between, b"],"]
    parts[-1] = b"]}" if after == b"{}" else b"]," + after[1:]
    return b"".join(parts)


def once(make: Callable[[S], T]) -> Callable[[S], T]:
    """Work out a part of a result one time, however many threads ask for it."""

    @wraps(make)
    def cached(served: S) -> T:
        with served.locks.setdefault(make, threading.Lock()):
            if make not in served.parts:
                served.parts[make] = make(served)
        return cast(T, served.parts[make])

    return cached


class Served(ABC):
    """A result as it is served, whether this process made it or heard it on the bus."""

    def __init__(self, heading: Row) -> None:
        self.heading = heading
        self.parts: dict[object, object] = {}
        self.locks: dict[object, threading.Lock] = {}
        self._made = time.monotonic()

    @property
    def order(self) -> tuple[int, int]:
        return self.heading["epoch"], self.heading["seq"]

    def age_s(self) -> float:
        return time.monotonic() - self._made

    @abstractmethod
    def findings(self) -> Row:
        """The result, less its heading and its state."""

    @abstractmethod
    def pieces(self) -> list[list[bytes]]:
        """Each table of the state, as runs of JSON objects with commas between them."""

    @once
    def result_json(self) -> bytes:
        return with_state(dumps(self.heading), self.pieces(), dumps(self.findings()))


class Origin(NamedTuple):
    """With the frame, all that it takes to make a result again."""

    settings: EstimatorSettings
    tracking: Callable[[], bytes]  # saves the estimator's state from before the frame
    follows: bool  # that state is the one which the pipeline's previous frame left
    notices: tuple[Notice, ...]  # the warnings that the service added to the estimator's
    step: int = 0  # counts the pipeline's frames
    overrides: tuple[Override, ...] = ()


class Publication(Served):
    """Its `epoch` and `seq` are a replay's, until the live service numbers it."""

    def __init__(
        self, model: Model, seq: int, frame: Frame, estimate: Estimate, origin: Origin
    ) -> None:
        self.model, self.frame, self.estimate, self.origin = model, frame, estimate, origin
        names = {"grid": model.grid, "model": model.hash, "epoch": REPLAY_EPOCH, "seq": seq}
        super().__init__(names | {"time": format_time(estimate.time), "status": estimate.status})

    def number(self, epoch: int, seq: int) -> None:
        """Before anyone reads it."""
        self.heading |= {"epoch": epoch, "seq": seq}

    @once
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

    @once
    def pieces(self) -> list[list[bytes]]:
        estimate, network = self.estimate, self.model.network
        branches = branch_table(estimate.branches, network.branches.name)
        tables = bus_table(estimate.buses), branches, *equipment_tables(estimate, network)
        return list(map(pieces_of, tables))

    def _names(self, verdict: Verdict) -> list[str]:
        names = self.model.points.name
        return [names[row] for row in with_verdict(self.estimate, verdict).tolist()]
