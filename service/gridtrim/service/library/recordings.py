"""Estimate the frames of a recording that is in a file or in memory."""

from collections.abc import Iterator
from contextlib import closing
from pathlib import Path
from typing import Any

from gridtrim.engine.formats.memory_models import is_path
from gridtrim.service.intake.recording import Recording
from gridtrim.service.library.arguments import LibrarySettings, checked_settings, model_of, warn
from gridtrim.service.library.memory_recording import MemoryRecording
from gridtrim.service.library.result import FrameEstimate
from gridtrim.service.pipeline.pipeline import Pipeline
from gridtrim.service.pipeline.replay import Replay, SnapshotSource


def estimate(network: Any, points: Any, snapshots: Any, **settings: Any) -> Iterator[FrameEstimate]:
    """The result of each frame of a recording, as `gridtrim estimate` gives it.

    `network` is a path, a case name, a pandapower or pypowsybl network, or a dict. `points` is a
    path or a table. `snapshots` is a path, an iterable of snapshots, or a table of readings.

    The settings are that command's flags, such as `method="wls"` or `scan_s=4`. Bad input raises
    `InputError`. Input that is only left out gives a Python warning.
    """
    options = checked_settings(LibrarySettings, settings)
    model = model_of(network, points, options)
    in_memory = None if is_path(snapshots) else MemoryRecording(snapshots, model.points, options)

    def results() -> Iterator[FrameEstimate]:
        recording: SnapshotSource = in_memory or Recording(Path(snapshots), options)
        with closing(recording), closing(Pipeline(model, options)) as pipeline:
            replay = Replay(recording, model.points, options, options.keep_going)
            for frame in replay.frames():
                yield FrameEstimate(pipeline.replay(frame))
        warn(replay.remarks())

    return results()
