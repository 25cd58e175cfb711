"""Follow a grid from Python, one frame at a time."""

import time as clock
from collections.abc import Mapping
from typing import Any, Self

from gridtrim.schemas.errors import InputError
from gridtrim.schemas.times import format_time
from gridtrim.service.intake.messages import quote
from gridtrim.service.intake.recording import time_parser
from gridtrim.service.intake.scans import ScanBuffer
from gridtrim.service.library.arguments import (
    LibrarySettings,
    checked_settings,
    model_of,
    seconds_of,
)
from gridtrim.service.library.result import FrameEstimate
from gridtrim.service.library.scan_values import ScanReader
from gridtrim.service.pipeline.pipeline import Pipeline


class Tracker:
    """An estimator, and each point's last value. Call it from one thread at a time.

    `network`, `points` and the settings are those of `gridtrim.estimate`.
    """

    def __init__(self, network: Any, points: Any, **settings: Any) -> None:
        options = checked_settings(LibrarySettings, settings)
        self._model = model = model_of(network, points, options)
        self._parser, self._scan_s = time_parser(options), options.scan_s
        self._reader, self._buffer = ScanReader(model), ScanBuffer(model.points, options)
        self._pipeline: Pipeline | None = Pipeline(model, options)
        self._last: float | None = None

    @property
    def points(self) -> list[str]:
        """The points' names, in the order that an array of values must have."""
        return list(self._model.points.name)

    def step(
        self, values: Any, time: Any = None, quality: Mapping[str, str] | None = None
    ) -> FrameEstimate:
        """Estimate one frame. After an `InputError`, the tracker is as it was.

        `values` is a dict or a Series by point, or an array in the order of `points`. A point that
        is left out keeps its value; None and NaN are invalid. `time` is a datetime, a text or
        seconds since 1970, and by default one scan after the last.
        """
        if self._pipeline is None:
            raise InputError("this tracker is closed; make a new one")
        scan = self._reader.read(values, quality)
        self._last = self._next_time(time)
        return FrameEstimate(self._pipeline.replay(self._buffer.frame(self._last, *scan)))

    def close(self) -> None:
        """End its threads. Its results can still be read."""
        pipeline, self._pipeline = self._pipeline, None
        if pipeline:
            pipeline.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __repr__(self) -> str:
        model = self._model
        sizes = f"buses={len(model.network.buses.id)}, points={len(model.points.name)}"
        return f"<Tracker of {model.grid}: {sizes}>"

    def _next_time(self, time: Any) -> float:
        last, scan_s = self._last, self._scan_s
        if time is None:
            return round(clock.time() // scan_s * scan_s if last is None else last + scan_s, 6)
        try:
            seconds = seconds_of(time, self._parser)
        except ValueError as error:
            raise InputError(f"{quote(time)} {error}", "time") from None
        if last is not None and seconds <= last:
            cause = f"{format_time(seconds)} is not after the last frame's {format_time(last)}"
            raise InputError(f"{cause}; give a later one, or make a new Tracker", "time")
        return seconds
