"""The points file as arrays: what each point measures, and how its readings become per unit."""

from dataclasses import dataclass, field, fields
from enum import IntEnum
from functools import cached_property
from typing import Any

import numpy as np

from gridtrim.engine.runtime.arrays import Floats, Ints, Mask


class Kind(IntEnum):
    """Model hashes and saved states hold these values, so new kinds go at the end."""

    VM = 0
    P_INJ = 1
    Q_INJ = 2
    P_GEN = 3
    Q_GEN = 4
    P_LOAD = 5
    Q_LOAD = 6
    P_FLOW = 7
    Q_FLOW = 8
    STATUS = 9
    ZERO_INJ = 10
    FREE_INJ = 11
    VA = 12
    IM = 13
    IA = 14
    TAP = 15
    VA_DIFF = 16
    P_GROUP = 17
    Q_GROUP = 18
    SM = 19
    TAP_POSITION = 20
    SHIFT_POSITION = 21
    SHUNT_STEP = 22
    Q_SHUNT = 23
    IGNORE = 24


TAPS = (Kind.TAP, Kind.TAP_POSITION, Kind.SHIFT_POSITION)
# The readings of these set a parameter of the model, and are no rows of the fit.
SETTINGS = (*TAPS, Kind.SHUNT_STEP, Kind.Q_SHUNT)


class Target(IntEnum):
    """The table of the network that a point's `element` is a row of."""

    BUS = 0
    BRANCH = 1
    SWITCH = 2
    NODE = 3
    SHUNT = 4
    GENERATOR = 5
    LOAD = 6


@dataclass(frozen=True)
class Points:
    """One entry per point, in the file's order.

    A reading is in the point's unit once it is `scaled`, and in pu once multiplied by `per_unit`.
    """

    name: list[str]
    rtu_names: list[str]
    rtu: Ints  # position in `rtu_names`
    kind: Ints
    target: Ints
    element: Ints
    end: Ints  # 0 from, 1 to, -1 neither
    unit: list[str]
    per_unit: Floats  # 1 for a point that is no analog
    sigma: Floats  # in the point's unit; 1 for a point that is no analog
    scale: Floats
    offset: Floats
    equipment: list[str]  # empty for all the generation, or all the load, of the bus
    pseudo: Mask
    # The further terminals, `2 * branch + end`, of each grouped flow. Empty if no point has any.
    others: list[tuple[int, ...]] = field(default_factory=list, metadata={"hashed": "if any"})
    # The change, in the point's unit, below which it is not reported again. 0 if none is given.
    deadband: Floats = field(default_factory=lambda: np.zeros(0), metadata={"blank": 0.0})
    # The seconds between two polls of the point's RTU. NaN if that is the frame's scan.
    scan_s: Floats = field(default_factory=lambda: np.zeros(0), metadata={"blank": np.nan})

    # Where the sigma is a share of the reading, that share, else 0. `sigma` is then the least.
    sigma_share: Floats = field(default_factory=lambda: np.zeros(0), metadata={"blank": 0.0})
    # Of those points, in their unit; else 0.
    full_scale: Floats = field(default_factory=lambda: np.zeros(0), metadata={"blank": 0.0})
    # A current that is fitted as it is given, however small: slower to converge, as peers are.
    is_unsmoothed: Mask = field(
        default_factory=lambda: np.zeros(0, bool), metadata={"blank": False}
    )

    def __post_init__(self) -> None:
        """An optional column that was left out is blank for every point."""
        for column in fields(self):
            if "blank" in column.metadata and not len(getattr(self, column.name)):
                blanks = np.full(len(self.name), column.metadata["blank"])
                object.__setattr__(self, column.name, blanks)

    def scaled(self, raw: Floats, at: Ints | slice = slice(None)) -> Floats:
        """Raw readings of the points `at`, in the points' units."""
        with np.errstate(over="ignore", invalid="ignore"):  # a feed may send any number
            return raw * self.scale[at] + self.offset[at]

    def unscaled(self, value: Floats | float, at: Ints | slice = slice(None)) -> Floats:
        """The raw readings that stand for these values."""
        return (value - self.offset[at]) / self.scale[at]

    def others_of(self, point: int) -> tuple[int, ...]:
        return self.others[point] if point < len(self.others) else ()

    @cached_property
    def analog(self) -> Mask:
        return ~np.isin(self.kind, (Kind.STATUS, Kind.ZERO_INJ, Kind.FREE_INJ, Kind.IGNORE))

    @cached_property
    def is_meter(self) -> Mask:
        """The analogs that are rows of the fit. The others are reported as a status is."""
        return self.analog & ~np.isin(self.kind, SETTINGS)

    @cached_property
    def proportional(self) -> Ints:
        """The points whose sigma follows their reading."""
        return np.flatnonzero(self.sigma_share)

    @cached_property
    def kind_counts(self) -> Ints:
        return np.bincount(self.kind, minlength=len(Kind))


def end_to_end(first: Points, second: Points) -> Points:
    columns: dict[str, Any] = {}
    for column in fields(Points):
        one, other = getattr(first, column.name), getattr(second, column.name)
        columns[column.name] = one + other if isinstance(one, list) else np.r_[one, other]
    columns["rtu"] = np.r_[first.rtu, len(first.rtu_names) + second.rtu]
    if second.others:
        columns["others"] = [*map(first.others_of, range(len(first.name))), *second.others]
    return Points(**columns)


def new_points(name: list[str], **columns: Any) -> Points:
    """Points with no scale, offset or equipment label, none of which is a forecast."""
    size = len(name)
    columns |= {"scale": np.ones(size), "offset": np.zeros(size)}
    return Points(name, equipment=[""] * size, pseudo=np.zeros(size, bool), **columns)
