"""Apply the operator's overrides to a frame, and report them in its result."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from gridtrim.engine.measurements.frame import Frame, Quality
from gridtrim.engine.measurements.points import Kind
from gridtrim.engine.problem.estimate import Estimate, Notice
from gridtrim.engine.runtime.arrays import Ints
from gridtrim.schemas.errors import InputError
from gridtrim.schemas.operation import Action, Override
from gridtrim.schemas.times import format_time
from gridtrim.service.model import LoadedModel


def override_rows(model: LoadedModel, action: Action, target: str) -> Ints:
    """The rows of the points that an override acts on."""
    points = model.points
    if action == "disable_rtu":
        if target not in points.rtu_names:
            raise InputError(f"the RTU {target!r} is not in the points file")
        return np.flatnonzero((points.rtu == points.rtu_names.index(target)) & points.analog)
    if (row := model.point_rows.get(target)) is None:
        raise InputError(f"the point {target!r} is not in the points file")
    if action == "force_status" and points.kind[row] != Kind.STATUS:
        raise InputError(f"the point {target!r} is no status, so it cannot be forced")
    if action == "disable_point" and not points.analog[row]:
        raise InputError(f"the point {target!r} is no analog; a status can be forced instead")
    return np.array([row])


def describe_override(override: Override) -> str:
    forced = f"forced {'closed' if override.closed else 'open'}"
    state = forced if override.action == "force_status" else "out of use"
    noun = "RTU" if override.action == "disable_rtu" else "Point"
    until = format_time(override.expires.timestamp() // 1)
    signed = f" ({override.operator})" if override.operator else ""
    return f"{noun} {override.target} is {state} until {until}: {override.reason}{signed}"


class OverrideApplier:
    """A list of overrides, with the rows of each. One whose target is not in the model is idle."""

    def __init__(self, model: LoadedModel, overrides: Sequence[Override]) -> None:
        self._model, self.overrides = model, overrides
        self._acting: list[tuple[Override, Ints]] = []
        for override in overrides:
            with suppress(InputError):
                rows = override_rows(model, override.action, override.target)
                self._acting.append((override, rows))

    def applied_to(self, frame: Frame) -> Frame:
        if not self._acting:
            return frame
        points, values, quality = self._model.points, frame.values.copy(), frame.quality.copy()
        sampled, forced = frame.sampled.copy(), list[int]()
        for override, rows in self._acting:
            sampled[rows] = -np.inf
            if override.closed is None:
                values[rows], quality[rows] = np.nan, Quality.INVALID
            else:
                values[rows] = points.unscaled(override.closed, rows)
                quality[rows] = Quality.SUBSTITUTED
                forced += rows.tolist()
        rows = np.array(forced, np.int64)
        return replace(frame, values=values, quality=quality, sampled=sampled, forced=rows)

    def notices(self, estimate: Estimate) -> list[Notice]:
        return [
            Notice(
                "override",
                describe_override(override),
                self._model.buses_of(estimate, rows),
                override.since.timestamp(),
            )
            for override, rows in self._acting
        ]
