"""Apply the operator's overrides to a frame, and report them in its result."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gridtrim.engine.formats.elements import names_of
from gridtrim.engine.measurements.frame import NO_ENTRIES, Frame, ManualEntries, Quality
from gridtrim.engine.measurements.points import TAPS, Kind, Target
from gridtrim.engine.measurements.positions import PositionTables
from gridtrim.engine.problem.estimate import Estimate, Notice
from gridtrim.engine.problem.parameters import Parameter
from gridtrim.engine.runtime.arrays import Ints, Mask
from gridtrim.schemas.errors import InputError
from gridtrim.schemas.operation import Override, OverrideRequest
from gridtrim.schemas.times import format_time
from gridtrim.service.model import LoadedModel, buses_at

_NOUNS = {"disable_rtu": "RTU", "force_switch": "Switch", "set_tap": "The tap of"}


class Effect(NamedTuple):
    """The points that an override sets or disables, or else its entry; and the nodes there."""

    nodes: Ints
    rows: Ints
    value: float = np.nan  # of those points, in their unit
    entries: ManualEntries = NO_ENTRIES


def effect_of(model: LoadedModel, override: Override | OverrideRequest) -> Effect:
    """Raises `InputError` if it does not fit the model."""
    if override.action == "force_switch":
        return _of_switch(model, override.target, bool(override.closed))
    if override.action == "set_tap":
        return _of_tap(model, override.target, override.value or 0.0)
    rows = _point_rows(model, override.action, override.target)
    given = override.closed if override.value is None else override.value
    if override.action == "set_value" and model.points.kind[rows[0]] in TAPS[1:]:
        _tap_at(model, model.points.element[rows[0]], model.points.kind[rows[0]], given or 0.0)
    return Effect(model.point_nodes[rows], rows, np.nan if given is None else float(given))


def _point_rows(model: LoadedModel, action: str, target: str) -> Ints:
    points = model.points
    if action == "disable_rtu":
        if target not in points.rtu_names:
            raise InputError(f"the RTU {target!r} is not in the points file")
        return np.flatnonzero((points.rtu == points.rtu_names.index(target)) & points.analog)
    if (row := model.point_rows.get(target)) is None:
        raise InputError(f"the point {target!r} is not in the points file")
    if action == "force_status" and points.kind[row] != Kind.STATUS:
        raise InputError(f"the point {target!r} is no status, so it cannot be forced")
    if action != "force_status" and not points.analog[row]:
        raise InputError(f"the point {target!r} is no analog; a status can be forced instead")
    return np.array([row])


def _element(model: LoadedModel, target: Target, name: str, is_read: Mask, action: str) -> int:
    """The row of the one element of this name, which none of the points `is_read` may be on."""
    names, noun, points = names_of(model.network, target), target.name.lower(), model.points
    if (count := names.count(name)) != 1:
        raise InputError(f"the network has {'more than one' if count else 'no'} {noun} {name!r}")
    is_own = (points.target == target) & (points.element == names.index(name))
    for row in np.flatnonzero(is_own & is_read).tolist():
        raise InputError(f"{name!r} has the point {points.name[row]!r}; use {action} on that")
    return names.index(name)


def _of_switch(model: LoadedModel, name: str, closed: bool) -> Effect:
    row = _element(model, Target.SWITCH, name, model.points.kind == Kind.STATUS, "force_status")
    nodes = model.network.switches.nodes[row]
    return Effect(nodes, nodes[:0], entries=ManualEntries(switches=((row, closed),)))


def _of_tap(model: LoadedModel, name: str, position: float) -> Effect:
    row = _element(model, Target.BRANCH, name, np.isin(model.points.kind, TAPS), "set_value")
    nodes, tap = model.network.branches.nodes[row], _tap_at(model, row, Kind.TAP_POSITION, position)
    return Effect(nodes, nodes[:0], entries=ManualEntries(taps=(tap,)))


def _tap_at(model: LoadedModel, branch: int, kind: int, position: float) -> tuple[int, float]:
    """The tap changer's row in the parameter table, and its value at this position."""
    names = model.network.branches.name
    if (changer := PositionTables(model.network).tap_changer(branch, kind)) is None:
        raise InputError(f"the network gives no tap positions for {names[branch]!r}")
    values = changer.shift_rad if changer.is_shifter else changer.ratio
    first, last = changer.first_position, changer.first_position + len(values) - 1
    if position % 1 or not first <= position <= last:
        raise InputError(f"the positions of {names[branch]!r} are {first} to {last}")
    parameter = Parameter.SHIFT if changer.is_shifter else Parameter.RATIO
    return int(parameter * len(names) + branch), float(values[int(position) - first])


def describe_override(override: Override) -> str:
    state = "out of use" if override.value is None else f"set to {override.value:g}"
    if override.closed is not None:
        state = f"forced {'closed' if override.closed else 'open'}"
    noun, until = (
        _NOUNS.get(override.action, "Point"),
        format_time(override.expires.timestamp() // 1),
    )
    signed = f" ({override.operator})" if override.operator else ""
    return f"{noun} {override.target} is {state} until {until}: {override.reason}{signed}"


class OverrideApplier:
    """A list of overrides, with the effect of each. One that does not fit the model is idle."""

    def __init__(self, model: LoadedModel, overrides: Sequence[Override]) -> None:
        self._model, self.overrides = model, overrides
        self._acting: list[tuple[Override, Effect]] = []
        for override in overrides:
            with suppress(InputError):
                self._acting.append((override, effect_of(model, override)))

    def applied_to(self, frame: Frame) -> Frame:
        if not self._acting:
            return frame
        points, values, quality = self._model.points, frame.values.copy(), frame.quality.copy()
        sampled, effects = frame.sampled.copy(), [effect for _, effect in self._acting]
        # An entered value holds even if its whole RTU is out of use.
        for _, rows, value, _ in sorted(effects, key=lambda effect: not np.isnan(effect.value)):
            values[rows] = points.unscaled(value, rows)
            quality[rows] = Quality.INVALID if np.isnan(value) else Quality.SUBSTITUTED
            sampled[rows] = np.where(points.is_meter[rows] & ~np.isnan(value), frame.time, -np.inf)
        switches = (each for effect in effects for each in effect.entries.switches)
        taps = (each for effect in effects for each in effect.entries.taps)
        return replace(
            frame,
            values=values,
            quality=quality,
            sampled=sampled,
            forced=np.unique(np.concatenate([effect.rows for effect in effects])),
            entries=ManualEntries.of(switches, taps),
            raw=frame.raw and self.applied_to(frame.raw),
        )

    def notices(self, estimate: Estimate) -> list[Notice]:
        return [
            Notice(
                "override",
                describe_override(override),
                buses_at(estimate, effect.nodes),
                override.since.timestamp(),
            )
            for override, effect in self._acting
        ]
