"""The tables and ranges of a network file's tap changers and switched shunts, as arrays."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from gridtrim.engine.network.model import ShuntSteps, TapChanger
from gridtrim.engine.runtime.arrays import Floats
from gridtrim.schemas.network import Section, Shunt, Tap

STEP_TOLERANCE = 0.01  # of a step: more than the rounding of a file's table of positions


def tap_changers(branches: Sequence[Section]) -> Iterator[TapChanger]:
    for row, branch in enumerate(branches):
        if not isinstance(branch, Tap):
            continue
        for is_shifter, table in ((False, branch.ratio_table), (True, branch.shift_table)):
            if table is not None:
                ratio, shift, r, x = np.broadcast_arrays(
                    table.ratio or branch.ratio,
                    table.shift_deg or branch.shift_deg,
                    table.r_pu or branch.r_pu,
                    table.x_pu or branch.x_pu,
                )
                columns = ratio.copy(), np.radians(shift), r + 1j * x
                yield TapChanger(row, is_shifter, table.first_position, *columns)


def shunt_steps(shunts: Sequence[Shunt], base_mva: float) -> Iterator[ShuntSteps]:
    for row, shunt in enumerate(shunts):
        if table := shunt.step_table:
            yield ShuntSteps(row, table.first_step, np.array(table.b_mvar) / base_mva)


def ranges(items: Sequence[Any], value: str, given: str, table: str) -> Floats:
    """(items, 3): the least, most and step of a field, from its range or else its table."""
    found = np.full((len(items), 3), np.nan)
    for row, item in enumerate(items):
        if listed := getattr(item, given, None):
            found[row] = listed.min, listed.max, listed.step or np.nan
        elif positions := getattr(item, table, None):
            found[row] = _spanned([getattr(item, value), *getattr(positions, value)])
    return np.zeros(0) if np.isnan(found).all() else found


def _spanned(positions: list[float]) -> tuple[float, float, float]:
    """It has a step only if the positions are evenly spaced."""
    values = np.unique(np.round(positions, 12))
    if len(values) < 2:
        return np.nan, np.nan, np.nan
    even, step = np.linspace(values[0], values[-1], len(values), retstep=True)
    is_even = abs(values - even).max() < STEP_TOLERANCE * step
    return values[0], values[-1], float(step) if is_even else np.nan
