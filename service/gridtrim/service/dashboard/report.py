"""A replay as one HTML file: the dashboard's modules, with their data in the page."""

import base64
import heapq
import re
from array import array
from typing import get_args

import numpy as np
import orjson

from gridtrim.engine.problem.estimate import Verdict
from gridtrim.engine.runtime.arrays import Ints
from gridtrim.schemas.results import Status
from gridtrim.schemas.times import format_time
from gridtrim.service.dashboard import STATIC
from gridtrim.service.dashboard.network_map import NetworkMap
from gridtrim.service.dashboard.problems import frame_counts, overview
from gridtrim.service.results.frame_result import FrameResult
from gridtrim.service.results.json_text import dumps
from gridtrim.service.results.rows import CAUSES, Row, with_verdict

MAX_FRAMES, MAX_BUSES = 24, 200_000  # frames shown in full, and buses in all of them
MAX_SAMPLES, MAX_OFFENDERS = 1200, 50  # about a sample for each pixel
GAP_SCANS = 3  # of the usual time between frames
_STATUSES = get_args(Status)
_SERIES = (
    "time",
    "status",
    "outliers",
    "doubted",
    "unobservable",
    "wrong_statuses",
    "violations",
    "loading",
    "solve_ms",
)
_IMPORT = re.compile(r'from "\./([\w-]+\.js)"')


class ReplayReport:
    """A replay's time series and outlier counts, and the frames that are shown in full.

    Those are the last frame, and the worst of the frames in which something new went wrong.
    """

    def __init__(self) -> None:
        self._samples = array("d")
        self._worst: list[tuple[tuple[int, ...], int, FrameResult]] = []
        self._last: FrameResult | None = None
        self._frames = 0

    def add(self, result: FrameResult) -> None:
        estimate, counts = result.estimate, frame_counts(result)
        if self._last is None:
            self._outliers: Ints = np.zeros(len(estimate.points.verdict), np.int64)
            self._causes = self._outliers.copy()
        rows, status = with_verdict(estimate, Verdict.OUTLIER), _STATUSES.index(estimate.status)
        self._outliers[rows] += 1
        self._causes[rows] = estimate.points.cause[rows]
        sample = dict(counts, time=estimate.time, status=status, solve_ms=estimate.timing_ms.total)
        sample["violations"] = int(estimate.violations.certain.sum())
        sample["loading"] = np.fmax.reduce(estimate.branches.loading, initial=np.nan)
        self._samples.extend(sample[name] for name in _SERIES)
        warned = sum(notice.since == estimate.time for notice in estimate.warnings)
        found = estimate.violations
        warned += int(np.any(found.certain & (found.since == estimate.time)))
        blamed = int(np.count_nonzero(estimate.points.since[rows] == estimate.time))
        self._last, self._frames = result, self._frames + 1
        if warned or blamed:
            heapq.heappush(self._worst, ((status, warned, blamed), -self._frames, result))
            if len(self._worst) > min(MAX_FRAMES, max(MAX_BUSES // counts["buses"], 2)):
                heapq.heappop(self._worst)

    def html(self) -> bytes:
        assert self._last is not None
        shown = [each for *_, each in sorted(self._worst, key=lambda entry: -entry[1])]
        shown += [self._last] * (self._last not in shown)
        network_map = NetworkMap()
        data = {
            "chart": orjson.Fragment(network_map.chart(self._last.model)),
            "frames": [_frame(result, network_map) for result in shown],
            "offenders": self._offenders(self._last),
            **self._time_series(),
        }
        return _page(dumps(data))

    def _time_series(self) -> Row:
        """Where several frames share a sample, it has the worst value of each series."""
        samples = np.reshape(self._samples, (-1, len(_SERIES)))
        starts = np.arange(0, len(samples), -(-len(samples) // MAX_SAMPLES))
        steps = np.diff(times := samples[:, 0])
        after = (
            1 + np.flatnonzero(steps > GAP_SCANS * np.median(steps)) if len(steps) else starts[:0]
        )
        longest = np.sort(after[np.argsort(-steps[after - 1], kind="stable")[:MAX_SAMPLES]])
        gaps = [list(map(format_time, times[k - 1 : k + 1].tolist())) for k in longest]
        starts = np.union1d(starts, longest)
        series = dict(zip(_SERIES, np.fmax.reduceat(samples, starts).T.tolist(), strict=True))
        frames = np.bincount(samples[:, 1].astype(int), minlength=len(_STATUSES)).tolist()
        return {
            "first": format_time(samples[0, 0]),
            "time": list(map(format_time, series.pop("time"))),
            "series": series,
            "gaps": gaps,
            "statuses": dict(zip(_STATUSES, frames, strict=True)),
        }

    def _offenders(self, last: FrameResult) -> list[Row]:
        points = last.model.points
        worst = np.argsort(-self._outliers, kind="stable")[:MAX_OFFENDERS]
        return [
            {
                "point": points.name[row],
                "rtu": points.rtu_names[points.rtu[row]],
                "frames": self._outliers[row],
                "cause": CAUSES[self._causes[row]],
            }
            for row in worst[self._outliers[worst] > 0]
        ]


def _frame(result: FrameResult, network_map: NetworkMap) -> Row:
    layers = {name: orjson.Fragment(layer(result)) for name, layer in network_map.layers.items()}
    return {"overview": result.heading | orjson.loads(overview(result)), "layers": layers}


def _modules(name: str, found: dict[str, str]) -> dict[str, str]:
    """A module and all that it imports, as data URLs, which can import only by bare names."""
    source = (STATIC / name).read_text(encoding="utf-8")
    encoded = base64.b64encode(_IMPORT.sub(r'from "\1"', source).encode()).decode()
    found[name] = f"data:text/javascript;base64,{encoded}"
    for other in _IMPORT.findall(source):
        if other not in found:
            _modules(other, found)
    return found


def _page(data: bytes) -> bytes:
    parts = {
        b"style": (STATIC / "style.css").read_bytes(),
        b"imports": dumps({"imports": _modules("report.js", {})}),
        b"data": data.replace(b"<", b"\\u003c"),  # no name can end the script
    }
    template = STATIC.with_name("report.html").read_bytes()
    return re.sub(rb"\{\{(\w+)\}\}", lambda found: parts[found[1]], template)
