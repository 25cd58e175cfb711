"""Check the arguments that the Python functions share: settings, the model and times."""

import inspect
import os
import warnings
from collections.abc import Iterable, Mapping
from dataclasses import replace
from datetime import datetime
from difflib import get_close_matches
from numbers import Real
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from pydantic import BaseModel, ValidationError

from gridtrim.engine.formats.calibration import read_curves
from gridtrim.engine.formats.memory_models import as_network, as_points, is_path
from gridtrim.engine.formats.memory_tables import is_missing
from gridtrim.engine.formats.timestamps import TimestampParser
from gridtrim.schemas.errors import InputError
from gridtrim.schemas.estimation import EstimatorSettings
from gridtrim.schemas.settings import ReplaySettings
from gridtrim.service.model import LoadedModel, grid_name, make_model

M = TypeVar("M", bound=BaseModel)
NO_ZONE = 'has no time zone; give it one, or pass a setting such as timezone="UTC"'
_LAST_S = 2.5e11  # near the end of the calendar
_TIMES = 'a datetime, a text such as "2026-01-05T08:00:00Z", or seconds since 1970'


class LibrarySettings(EstimatorSettings, ReplaySettings):
    """Every setting of `gridtrim estimate`."""

    calibration: Path | None = None


def checked_settings(model: type[M], settings: Mapping[str, Any]) -> M:
    try:
        return model.model_validate(settings)
    except ValidationError as error:
        problem = error.errors()[0]
    name, known = str(problem["loc"][0]), sorted(model.model_fields)
    if problem["type"] == "tuple_type":
        raise InputError(f"give a list, such as [{problem['input']!r}]", name)
    if problem["type"] != "extra_forbidden":
        raise InputError(f"{problem['msg']}, not {problem['input']!r}", name)
    guess = "".join(f" (did you mean {each}?)" for each in get_close_matches(name, known, 1, 0.75))
    raise InputError(f"there is no such setting{guess}; use {', '.join(known)}", name)


def model_of(network: Any, points: Any, options: LibrarySettings) -> LoadedModel:
    loaded = as_network(network, options.encoding)
    grid = options.grid or grid_name(os.fspath(network) if is_path(network) else loaded.name)
    model = make_model(grid, loaded, as_points(points, loaded, options.encoding))
    if options.calibration:
        curves = read_curves(options.calibration, model.points, options.encoding)
        model = replace(model, curves=curves)
    warn(loaded.notes)
    return model


def warn(remarks: Iterable[str]) -> None:
    """As Python warnings, at the line that called gridtrim."""
    level, frame = 1, inspect.currentframe()
    while frame and frame.f_globals.get("__name__", "").startswith("gridtrim."):
        level, frame = level + 1, frame.f_back
    for remark in remarks:
        warnings.warn(remark, stacklevel=level)


def is_naive(time: object) -> bool:
    is_local = isinstance(time, datetime) and time.tzinfo is None
    return (is_local or isinstance(time, np.datetime64)) and not is_missing(time)


def seconds_of(time: Any, parser: TimestampParser) -> float:
    """Raises ValueError, with the cause as the end of a sentence about the time."""
    if isinstance(time, Real) and not isinstance(time, bool) and 0 <= float(time) < _LAST_S:
        return float(time)
    if not isinstance(time, str | datetime | np.datetime64) or is_missing(time):
        raise ValueError(f"is no time; give {_TIMES}")
    if parser.zone is None and is_naive(time):
        raise ValueError(NO_ZONE)
    return parser.seconds(str(time))
