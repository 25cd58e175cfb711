"""The points file as arrays: what each point measures, and how its readings become per unit."""

from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property

from gridtrim.engine.arrays import Floats, Ints, Mask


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

    A raw reading r is `scale * r + offset` in the point's unit, and that times `per_unit` in pu.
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

    @cached_property
    def analog(self) -> Mask:
        return (self.kind < Kind.STATUS) | (self.kind > Kind.FREE_INJ)
