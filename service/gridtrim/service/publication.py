"""One frame's result. Each part of it is serialised once, when someone first wants it."""

import threading
import time
from collections.abc import Callable, Iterable
from functools import wraps
from typing import Any, TypeVar, cast

import orjson

from gridtrim.engine.estimate import Estimate, Verdict
from gridtrim.engine.metering.frame import Frame
from gridtrim.schemas.times import format_time
from gridtrim.service.model import Model
from gridtrim.service.rows import (
    Row,
    branch_rows,
    bus_rows,
    equipment_rows,
    outlier_rows,
    topology_error_rows,
    with_verdict,
)

T = TypeVar("T")
# About 50 kB: a small part of a bus message, and too little work to keep other threads waiting.
PIECE_ROWS = 256
_STATE = b'{"buses":[%b],"branches":[%b],"generators":[%b],"loads":[%b]}'


def dumps(document: Any) -> bytes:
    return orjson.dumps(document, option=orjson.OPT_SERIALIZE_NUMPY)


def joined(*objects: bytes) -> bytes:
    """One JSON object with the members of all these, none of which is empty."""
    return b"{%b}" % b",".join(memoryview(text)[1:-1] for text in objects)


def state_object(*tables: Iterable[bytes]) -> bytes:
    return _STATE % tuple(map(b",".join, tables))


def once(make: "Callable[[Publication], T]") -> "Callable[[Publication], T]":
    """Work out a part of a publication one time, however many threads ask for it."""

    @wraps(make)
    def cached(publication: "Publication") -> T:
        with publication.locks.setdefault(make, threading.Lock()):
            if make not in publication.parts:
                publication.parts[make] = make(publication)
        return cast(T, publication.parts[make])

    return cached


class Publication:
    def __init__(
        self, model: Model, epoch: int, seq: int, frame: Frame, estimate: Estimate
    ) -> None:
        self.model, self.seq, self.frame, self.estimate = model, seq, frame, estimate
        self.heading: Row = {
            "grid": model.grid,
            "model": model.hash,
            "epoch": epoch,
            "seq": seq,
            "time": format_time(estimate.time),
            "status": estimate.status,
        }
        self.parts: dict[object, object] = {}
        self.locks: dict[object, threading.Lock] = {}
        self._made = time.monotonic()

    def age_s(self) -> float:
        return time.monotonic() - self._made

    @once
    def findings(self) -> Row:
        """The result, less its heading and its state."""
        estimate = self.estimate
        return {
            "outliers": outlier_rows(estimate, self.model.points),
            "questionable": self._names(Verdict.QUESTIONABLE),
            "untested": self._names(Verdict.UNTESTED),
            "assumed_statuses": self._names(Verdict.ASSUMED),
            "topology_errors": topology_error_rows(estimate, self.model.network),
            "warnings": [vars(w) | {"since": format_time(w.since)} for w in estimate.warnings],
            "solve": estimate.solve,
            "timing_ms": estimate.timing_ms,
        }

    @once
    def pieces(self) -> list[list[bytes]]:
        """Each table of the state, as runs of JSON objects with commas between them."""
        estimate, network = self.estimate, self.model.network
        branches = branch_rows(estimate.branches, network.branches.name)
        tables = bus_rows(estimate.buses), branches, *equipment_rows(estimate, network)
        return list(map(_pieces, tables))

    @once
    def result_json(self) -> bytes:
        return joined(dumps(self.heading), state_object(*self.pieces()), dumps(self.findings()))

    def _names(self, verdict: Verdict) -> list[str]:
        names = self.model.points.name
        return [names[row] for row in with_verdict(self.estimate, verdict).tolist()]


def _pieces(rows: list[Row]) -> list[bytes]:
    return [dumps(rows[k : k + PIECE_ROWS])[1:-1] for k in range(0, len(rows), PIECE_ROWS)]
