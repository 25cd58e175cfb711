"""The cheapest set of columns to explain a residual, by the sweep operator (Goodnight 1979)."""

import numpy as np

from gridtrim.engine.runtime.arrays import Floats, Mask

DEPENDENT = 1e-7  # the share of a column that must be left, beside those already chosen


def _sweep(gram: Floats, k: int) -> None:
    """Takes column k in, or out again."""
    pivot, column = gram[k, k], gram[k].copy()
    gram -= np.outer(column, column / pivot)
    gram[k] = gram[:, k] = column / abs(pivot)
    gram[k, k] = -1 / pivot


def cheapest(gram: Floats, penalty: Floats, start: Mask, forced: bool) -> tuple[float, Mask]:
    """The cost that is left, with each column's `penalty`, and those columns.

    `gram` holds the products of unit columns, and last of the residual. If `forced`, the first
    column is in and free. From `start`, one column comes or goes at a time while that pays.
    """
    gram, chosen = gram.copy(), np.zeros(len(start), bool)
    for k in [0] * forced + np.flatnonzero(start).tolist():
        if gram[k, k] > DEPENDENT:
            _sweep(gram, k)
            chosen[k] = True
    for _ in range(4 * len(start)):
        pivots = abs(gram.diagonal()[:-1])
        worth = gram[-1, :-1] ** 2 / np.maximum(pivots, DEPENDENT) * (pivots > DEPENDENT)
        saving = np.where(chosen, penalty - worth, worth - penalty)
        saving[: int(forced)] = 0.0
        if saving[k := int(saving.argmax())] <= 1e-6:
            break
        _sweep(gram, k)
        chosen[k] ^= True
    chosen[: int(forced)] = False
    return float(gram[-1, -1] + penalty @ chosen), chosen
