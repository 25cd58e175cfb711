"""Frames from whole scans: the caller says what belongs together, so no clock is judged."""

from gridtrim.engine.measurements.points import Points
from gridtrim.engine.runtime.arrays import Floats, Ints
from gridtrim.schemas.settings import FrameSettings
from gridtrim.service.intake.buffer import ClosedFrame, max_ages
from gridtrim.service.intake.held_values import HeldValues, ScanRows


class ScanBuffer:
    """Each point's held value. Values are held and lost as in `FrameBuffer`."""

    def __init__(self, points: Points, settings: FrameSettings) -> None:
        self._held, self._scan = HeldValues(points), settings.scan_s
        self._max_age = max_ages(points, settings)

    def frame(
        self, time: float, rows: ScanRows, values: Floats, quality: Ints | None = None
    ) -> ClosedFrame:
        """The time must be later than any before. Without a `quality`, every value is good."""
        silent_before = time - self._max_age
        self._held.expire(silent_before - self._scan)
        self._held.apply_scan(time, rows, values, quality)
        self._held.expire(silent_before)
        return ClosedFrame(self._held.frame(time), {}, len(rows.heard), 0)
