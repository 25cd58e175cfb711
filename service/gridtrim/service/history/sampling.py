"""Take an evenly spaced sample of frames from a recording or a history, for calibration."""

import math
import time
from collections.abc import Callable, Iterable
from pathlib import Path

from gridtrim.engine.calibration.curve import MIN_FRAMES
from gridtrim.engine.measurements.frame import Frame
from gridtrim.engine.measurements.points import Points
from gridtrim.schemas.errors import InputError
from gridtrim.schemas.settings import ReplaySettings
from gridtrim.service.history.archive import archived_frames
from gridtrim.service.pipeline.replay import open_replay

MAX_READINGS = 30_000_000  # a fit then takes about 3 GB


def _evenly(frames: Iterable[Frame], points: Points, most: int, source: Path) -> list[Frame]:
    most = max(min(most, MAX_READINGS // len(points.name)), 2 * MIN_FRAMES)
    kept, stride = list[Frame](), 1
    for number, frame in enumerate(frames):
        if number % stride == 0:
            kept.append(frame)
            if len(kept) > most:
                kept, stride = kept[::2], 2 * stride
    if len(kept) < MIN_FRAMES:
        cause = f"it has {len(kept)} frames, and a fit takes {MIN_FRAMES}; record a whole day"
        raise InputError(cause, source)
    return kept


def from_history(folder: Path, points: Points, days: float | None, most: int) -> list[Frame]:
    since = time.time() - 86_400 * days if days else -math.inf
    return _evenly(archived_frames(folder, points, since), points, most, folder)


def from_recording(
    path: Path, points: Points, settings: ReplaySettings, most: int, note: Callable[[str], None]
) -> list[Frame]:
    with open_replay(path, points, settings, note) as replay:
        return _evenly((closed.frame for closed in replay.frames()), points, most, path)
