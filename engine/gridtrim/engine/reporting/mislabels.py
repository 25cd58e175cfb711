"""The ways in which a points file can be wrong about a whole kind of readings."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gridtrim.engine.measurements.points import Kind, Points
from gridtrim.engine.runtime.arrays import Floats, Mask

USUAL_SIGMA_PU = 0.01  # to within a factor of ten, which tells the unit that sigmas are in

_INJ, _GEN = (Kind.P_INJ, Kind.Q_INJ), (Kind.P_GEN, Kind.Q_GEN)
_LOAD, _FLOW = (Kind.P_LOAD, Kind.Q_LOAD), (Kind.P_FLOW, Kind.Q_FLOW)
_P, _Q = zip(_INJ, _GEN, _LOAD, _FLOW, strict=True)
_INTO_BRANCH = "a flow is positive from the bus into the branch"
_INTO_BUS = "an injection is generation minus load"
# The points, and the convention that they break. Of two that are the same points, the first counts.
_SIGNS = (
    (_INJ, _INTO_BUS),
    (_LOAD, "a load is positive when it consumes"),
    (_GEN, "a generator is positive when it produces"),
    (_FLOW, _INTO_BRANCH),
    (_INJ + _GEN + _LOAD, _INTO_BUS),
    (_Q, f"{_INTO_BRANCH}, and {_INTO_BUS}"),
    (_P, f"{_INTO_BRANCH}, and {_INTO_BUS}"),
    (_P + _Q, f"{_INTO_BRANCH}, and {_INTO_BUS}"),
    *(((kind,), _INTO_BUS) for kind in _INJ),
    *(((kind,), _INTO_BRANCH) for kind in _FLOW),
)


class Mislabel(NamedTuple):
    """A wrong unit or sign of many points, and the warning that names it."""

    own: Mask  # the points
    factor: Floats  # puts each point's reading right; 1 for the others
    message: str

    def mended(self, points: Points) -> Points:
        """A wrong unit may be the unit of the sigmas too, or of the readings alone."""
        size, sigma = abs(self.factor), points.sigma
        unusual = np.log(sigma * points.per_unit / USUAL_SIGMA_PU)[self.own]
        if abs(np.median(unusual + np.log(size[self.own]))) < abs(np.median(unusual)):
            sigma = sigma * size
        scale, offset = points.scale * self.factor, points.offset * self.factor
        return replace(points, scale=scale, offset=offset, sigma=sigma)


def _named(points: Points, own: Mask) -> str:
    *most, last = (Kind(kind).name.lower() for kind in np.unique(points.kind[own]).tolist())
    return f"The {', '.join(most)}{' and ' * bool(most)}{last} points"


def _signs(points: Points) -> Iterator[Mislabel]:
    sets = [(np.isin(points.kind, kinds), "", rule) for kinds, rule in _SIGNS]
    for end, name in enumerate(("from", "to")):
        own = np.isin(points.kind, _FLOW) & (points.end == end)
        sets.append((own, f" at the {name} end", _INTO_BRANCH))
    for own, where, rule in sets:
        if (own := own & ~points.pseudo).any():
            message = (
                f"{_named(points, own)}{where} have the other sign throughout: here {rule}. "
                "In the points file, reverse their scale: -1 where it is blank."
            )
            yield Mislabel(own, np.where(own, -1.0, 1.0), message)


def _units(points: Points, base_mva: float, base_kv: Floats) -> Iterator[Mislabel]:
    kilo, mega = 1e-3 / base_mva, 1 / base_mva
    per_kv = 1 / np.where(base_kv > 0, base_kv, np.nan)
    choices: list[tuple[tuple[Kind, ...], str, float | Floats]] = [
        ((Kind.VM,), "kV", per_kv), ((Kind.VM,), "pu", 1.0),
        (_P, "kW", kilo), (_P, "MW", mega), (_P, "pu", 1.0),
        (_Q, "kvar", kilo), (_Q, "Mvar", mega), (_Q, "pu", 1.0),
        (_P + _Q, "kW and kvar", kilo), (_P + _Q, "MW and Mvar", mega), (_P + _Q, "pu", 1.0),
    ]  # fmt: skip
    for kinds, unit, per_unit in choices:
        factor = per_unit / points.per_unit
        own = np.isin(points.kind, kinds) & ~points.pseudo & (abs(factor - 1) > 1e-9)
        if own.any():
            message = (
                f"{_named(points, own)} read in {unit} throughout, which is not their unit in the "
                f"points file. Set their unit to {unit}, and give their sigma in the same."
            )
            yield Mislabel(own, np.where(own, factor, 1.0), message)


def mislabels(points: Points, base_mva: float, base_kv: Floats) -> list[Mislabel]:
    """`base_kv` is that of each point's bus."""
    distinct: dict[bytes, Mislabel] = {}
    for each in (*_signs(points), *_units(points, base_mva, base_kv)):
        distinct.setdefault(each.factor.tobytes(), each)
    return list(distinct.values())
