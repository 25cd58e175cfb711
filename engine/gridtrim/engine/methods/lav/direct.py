"""The direct LAV method (Rouhi 1988, chapter 3): go through the rows that least squares fits best.

It knows nothing of grids. A system says which rows can stand together, and solves for them.
"""

from typing import Protocol

import numpy as np

from gridtrim.engine.runtime.arrays import Floats, Ints, Mask, same

TIE_DIGITS = 9  # residuals that agree to so many decimals of a sigma are tied


class System(Protocol):
    """What the direct method needs of a model.

    `active` marks the inequalities held as equalities.
    """

    def misfit(self, x: Floats) -> Floats:
        """Each row's residual, in sigmas."""

    def choose(self, order: Ints, active: Mask) -> Mask:
        """The equality constraints, and the first rows in this order that fix the rest of x."""

    def through(self, chosen: Mask, active: Mask) -> Floats:
        """The x that interpolates these rows."""

    def violated(self, x: Floats) -> Mask:
        """Of the inequality constraints."""


def _untied(system: System, size: Floats, active: Mask) -> Floats:
    """Ties are broken by row, forwards and backwards, and the lower sum wins (section 3.2.4)."""
    rows = np.arange(len(size))
    one, other = (system.choose(np.lexsort((way, size)), active) for way in (rows, -rows))
    found = [system.through(each, active) for each in ([one] if same(one, other) else [one, other])]
    return min(found, key=lambda x: abs(system.misfit(x)).sum())


def interpolate(system: System, least_squares: Floats) -> Floats:
    """An inequality that the answer violates becomes an equality (section 3.3)."""
    size = abs(system.misfit(least_squares)).round(TIE_DIGITS)
    active = np.zeros_like(system.violated(least_squares))
    while True:
        x = _untied(system, size, active)
        if not (more := system.violated(x) & ~active).any():
            return x
        active = active | more
