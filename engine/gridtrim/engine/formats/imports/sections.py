"""A branch as the importers hand it over, with the positions of its tap changers."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from gridtrim.schemas.network import MAX_POSITIONS


class Positions(NamedTuple):
    """A branch at each position of one tap changer."""

    first: int
    sections: tuple["PiSection", ...]


@dataclass(frozen=True)
class PiSection:
    """A branch's impedance, shunts, tap and ratings, in per unit as in `model.Branches`."""

    impedance: complex
    at_from: complex = 0j
    at_to: complex = 0j
    ratio: float = 1.0
    shift_deg: float = 0.0
    rating_mva: float | None = None
    emergency_mva: float | None = None
    tap_changers: tuple[Positions, ...] = ()

    def fields(self) -> dict[str, Any]:
        """As our own format has them."""
        fields: dict[str, Any] = {"r_pu": self.impedance.real, "x_pu": self.impedance.imag}
        fields |= {"g_from_pu": self.at_from.real, "b_from_pu": self.at_from.imag}
        fields |= {"g_to_pu": self.at_to.real, "b_to_pu": self.at_to.imag}
        fields |= {"ratio": self.ratio, "shift_deg": self.shift_deg}
        fields["rating_mva"] = positive(self.rating_mva)
        fields["emergency_rating_mva"] = positive(self.emergency_mva)
        for positions in reversed(self.tap_changers):  # of two of a kind, the first counts
            fields |= _table(positions)
        return fields


def positive(limit: float | None) -> float | None:
    """Files write "no limit" as zero, NaN or infinity."""
    return limit if limit is not None and 0 < limit < math.inf else None


def _table(positions: Positions) -> dict[str, Any]:
    """A tap changer is a phase shifter if it moves the angle more than the ratio."""
    if not 1 < len(positions.sections) <= MAX_POSITIONS:
        return {}
    rows = [(pi.ratio, pi.shift_deg, pi.impedance.real, pi.impedance.imag) for pi in positions[1]]
    values = np.array(rows, np.float64).T
    varies = np.ptp(values, axis=1) > 1e-12
    varies[2:] &= values[3].all()
    if not (np.isfinite(values).all() and values[0].min() > 0 and varies[:2].any()):
        return {}
    names = ("ratio", "shift_deg", "r_pu", "x_pu")
    table = {name: at.tolist() for name, at, on in zip(names, values, varies, strict=True) if on}
    is_shifter = np.ptp(np.radians(values[1])) > np.ptp(np.log(values[0]))
    key = "shift_table" if is_shifter else "ratio_table"
    return {key: {"first_position": positions.first, **table}}
