"""gridtrim from Python: estimate the frames of a recording."""

import warnings
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from gridtrim.schemas.errors import InputError
from gridtrim.schemas.estimation import EstimatorSettings
from gridtrim.schemas.results import Result
from gridtrim.schemas.settings import ReplaySettings
from gridtrim.service.model import load_model
from gridtrim.service.pipeline.pipeline import Pipeline
from gridtrim.service.pipeline.replay import open_replay

__all__ = ["estimate"]


class _LibrarySettings(EstimatorSettings, ReplaySettings):
    """Every setting of `gridtrim estimate`."""

    calibration: Path | None = None


def estimate(
    network: str | Path, points: str | Path, snapshots: str | Path, **settings: Any
) -> Iterator[Result]:
    """The result of each frame of a recording, as `gridtrim estimate` gives it.

    The settings are that command's flags, such as `method="wls"` or `scan_s=4`. Bad input raises
    `InputError`. Input that is only left out gives a Python warning.
    """
    try:
        options = _LibrarySettings(**settings)
    except ValidationError as error:
        problem = error.errors()[0]
        raise InputError(problem["msg"], problem["loc"][0]) from None
    model = load_model(network, points, options.grid, None, options.calibration, options.encoding)

    def results() -> Iterator[Result]:
        remarks: list[str] = []
        with (
            open_replay(Path(snapshots), model.points, options, remarks.append) as replay,
            closing(Pipeline(model, options)) as pipeline,
        ):
            for frame in replay.frames():
                yield Result.model_validate_json(pipeline.replay(frame).result_json())
        for remark in remarks:
            warnings.warn(remark, stacklevel=2)

    for note in model.network.notes:
        warnings.warn(note, stacklevel=2)
    return results()
