"""The last frames, kept in memory for trends and for saving a case."""

from collections import deque
from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gridtrim.engine.runtime.arrays import Ints
from gridtrim.schemas.history import MAX_CASE_FRAMES, Trend
from gridtrim.schemas.times import format_time
from gridtrim.service.history.case import ReplayCase, SavedFrame
from gridtrim.service.model import LoadedModel
from gridtrim.service.results.frame_result import FrameResult

MAX_FRAMES = 300  # ten minutes at the usual scan
TREND_VALUES = 16_000_000  # 64 MB
CASE_READINGS = 3_000_000  # 72 MB, besides the keyframes
SAME_TIME_S = 1e-3  # a browser's resolution; frames are at least ten times as far apart
_SERIES = {
    "point": ("measured", "estimated"),
    "bus": ("vm_pu", "p_mw", "q_mvar"),
    "branch": ("p_from_mw", "p_to_mw", "q_from_mvar", "q_to_mvar"),
}


class _Sample(NamedTuple):
    """One frame's values for the trends, as 32-bit floats."""

    time: float
    model: LoadedModel
    bus_ids: Ints
    tables: dict[str, NDArray[np.float32]]  # a row for each series


def frames_within(budget: int, each: int) -> int:
    """How many frames of `each` values fit in a budget of values."""
    return min(max(budget // each, 2), MAX_FRAMES)


class RecentFrames:
    """A case and a trend sample for each recent frame. Use it only on the event loop."""

    def __init__(self) -> None:
        self._cases: deque[ReplayCase] = deque()  # one ends at each frame; they share frames
        self._samples: deque[_Sample] = deque()
        self._step = 0

    def add(self, result: FrameResult) -> ReplayCase:
        case, sample = self._case(result), _sample(result)
        if self._samples and sample.time <= self._samples[-1].time:
            self._samples.clear()
        self._cases.append(case)
        self._samples.append(sample)
        while len(self._cases) > frames_within(CASE_READINGS, len(result.frame.values)):
            self._cases.popleft()
        values = sum(table.size for table in sample.tables.values())
        while len(self._samples) > frames_within(TREND_VALUES, values):
            self._samples.popleft()
        return case

    def _case(self, result: FrameResult) -> ReplayCase:
        inputs, model = result.inputs, result.model
        saved = SavedFrame(result.heading, result.frame, inputs.notices)
        follows, self._step = inputs.follows and inputs.step == self._step + 1, inputs.step
        last = self._cases[-1] if follows and self._cases else None
        if last and last.model is model and len(last.frames) < MAX_CASE_FRAMES:
            return last._replace(frames=(*last.frames, saved))
        return ReplayCase(model, inputs.settings, inputs.tracking, (saved,))

    def times(self) -> list[float]:
        return [case.frames[-1].frame.time for case in self._cases]

    def case(self, time: float | None) -> ReplayCase | None:
        """The newest case that ends at this field time. With no time, the newest of all."""
        for case in reversed(self._cases):
            if time is None or abs(case.frames[-1].frame.time - time) < SAME_TIME_S:
                return case
        return None

    def point_trend(self, name: str) -> Trend | None:
        return self._trend("point", lambda sample: sample.model.point_rows.get(name))

    def bus_trend(self, bus: int) -> Trend | None:
        return self._trend("bus", lambda s: next(map(int, np.flatnonzero(s.bus_ids == bus)), None))

    def branch_trend(self, branch: int) -> Trend | None:
        """Follows the branch by name across a reload, since its id is only a row number."""
        models = {sample.model.hash: sample.model for sample in self._samples}
        present = self._samples[-1].model.network.branches.name if models else []
        if not 1 <= branch <= len(present):
            return None

        @cache
        def row_in(model: str) -> int | None:
            names, name = models[model].network.branches.name, present[branch - 1]
            if names[branch - 1 : branch] == [name]:
                return branch - 1
            return names.index(name) if name in names else None

        return self._trend("branch", lambda sample: row_in(sample.model.hash))

    def _trend(self, table: str, find: Callable[[_Sample], int | None]) -> Trend | None:
        found = [(sample, row) for sample in self._samples if (row := find(sample)) is not None]
        if not found:
            return None
        columns = np.array([sample.tables[table][:, row] for sample, row in found]).T
        series = {
            name: [float(str(value)) if np.isfinite(value) else None for value in column]
            for name, column in zip(_SERIES[table], columns, strict=True)
        }
        times = [format_time(sample.time) for sample, _ in found]
        return Trend.model_validate({"time": times, "series": series})


def _sample(result: FrameResult) -> _Sample:
    estimate = result.estimate
    points, buses, branches = estimate.points, estimate.buses, estimate.branches
    columns = {
        "point": [points.measured, points.estimated],
        "bus": [buses.vm_pu, buses.p_mw, buses.q_mvar],
        "branch": [*branches.p_mw.T, *branches.q_mvar.T],
    }
    with np.errstate(over="ignore"):
        tables = {name: np.array(rows, np.float32) for name, rows in columns.items()}
    return _Sample(estimate.time, result.model, buses.labels.id, tables)
