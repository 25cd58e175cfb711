"""Read the simulator's `truth.jsonl`, a frame at a time."""

from collections.abc import Generator
from pathlib import Path
from typing import NamedTuple

import numpy as np
from pydantic import BaseModel, ConfigDict, ValidationError

from gridtrim.engine.formats.text import quoted, read_lines
from gridtrim.engine.runtime.arrays import Floats, Mask
from gridtrim.engine.simulation.recording import TRUTH_VERSION
from gridtrim.schemas.errors import InputError
from gridtrim.schemas.times import format_time, parse_time
from gridtrim.service.model import LoadedModel

MAX_LINE = 64 << 20  # characters: ten times a frame of 70,000 buses
_REMEDY = "give the truth.jsonl that `gridtrim simulate` wrote with this recording"


class _TruthVersion(BaseModel):
    """A line's version, which is read before the rest."""

    version: int


class _TruthLine(BaseModel):
    """The fields of a line that a comparison needs."""

    model_config = ConfigDict(allow_inf_nan=False)

    time: str
    bad: list[str]
    buses: list[int]
    vm_pu: list[float | None]
    va_deg: list[float | None]


class TrueFrame(NamedTuple):
    """A frame's true voltages, and which meters were bad."""

    time: float
    voltages: Floats  # (the file's buses, 2): pu and degrees; NaN at a dead bus
    bad: Mask  # over the points


class TruthFile:
    """An open truth file, and its next frame."""

    def __init__(self, path: Path, model: LoadedModel, encoding: str | None = None) -> None:
        self._path, self._model = path, model
        self._frames = self._read(encoding)
        self._next = next(self._frames, None)

    def at(self, time: float) -> TrueFrame:
        """The truth at this time. Times must be asked for in ascending order."""
        while self._next is not None and self._next.time < time - 1e-3:
            self._next = next(self._frames, None)
        if self._next is None or self._next.time > time + 1e-3:
            cause = f"has no line, in order of time, for the frame of {format_time(time)}"
            raise InputError(f"{cause}; {_REMEDY}, and leave --scan-s as it is", self._path)
        return self._next

    def close(self) -> None:
        self._frames.close()

    def _read(self, encoding: str | None) -> Generator[TrueFrame, None, None]:
        try:
            with self._path.open("rb") as file:
                for number, line in enumerate(read_lines(file, self._path, MAX_LINE, encoding), 1):
                    if line := line.strip():
                        yield self._frame(line, number)
        except OSError as error:
            cause = f"cannot be read: {error.strerror}; check the path"
            raise InputError(cause, self._path) from error

    def _frame(self, line: str, number: int) -> TrueFrame:
        try:
            if (version := _TruthVersion.model_validate_json(line).version) > TRUTH_VERSION:
                cause = f"version {version} is newer than {TRUTH_VERSION}; upgrade gridtrim"
                raise InputError(cause, self._path, number)
            return self._matched(_TruthLine.model_validate_json(line))
        except ValidationError as error:
            problem = error.errors()[0]
            cause = ": ".join([*map(str, problem["loc"][:1]), problem["msg"].lower()])
        except ValueError as error:
            cause = str(error)
        raise InputError(f"{cause}; {_REMEDY}", self._path, number)

    def _matched(self, record: _TruthLine) -> TrueFrame:
        rows, ids = self._model.point_rows, self._model.network.buses.id.tolist()
        if record.buses != ids or not len(ids) == len(record.vm_pu) == len(record.va_deg):
            raise ValueError("its buses and voltages are not those of this network")
        if unknown := [name for name in record.bad if name not in rows]:
            raise ValueError(f"the points file has no point {quoted(unknown[0])}")
        try:
            time = parse_time(record.time)
        except ValueError as error:
            raise ValueError(f"the time {quoted(record.time)} {error}") from None
        bad = np.zeros(len(rows), bool)
        bad[[rows[name] for name in record.bad]] = True
        return TrueFrame(time, np.array([record.vm_pu, record.va_deg], float).T, bad)
