"""Least squares by orthogonal transformations, for fits that the gain matrix cannot hold.

Squaring the Jacobian squares its condition, so a branch of almost no impedance, or a meter of
enormous weight, drowns its neighbours in rounding. This is multifrontal QR (George and Heath 1980;
Liu 1986) on the Cholesky factor's own fronts. Its R is that factor, so the searches need no change.
"""

from typing import NamedTuple

import numpy as np

from gridtrim.engine.linalg.cholesky import Factor
from gridtrim.engine.linalg.structure import FrontSchedule, SymbolicFactor
from gridtrim.engine.runtime.arrays import Floats, Ints, Mask, grouped, spans
from gridtrim.engine.runtime.jit import in_place

# A pivot this many times smaller than its diagonal has four good digits, too few to tell a critical
# meter by its variance. The largest test networks reach 4e7.
MOST_CANCELLED = 1e12
UNWEIGHTED = 1e-14  # of the least weight: enough to give a row that takes no part its variance
NO_PIVOT = 1e-14  # of its column's size


@in_place
def is_cancelled(
    s: SymbolicFactor,
    plan: FrontSchedule,
    jacobian: Floats,
    weight: Floats,
    held: Mask,
    pivot: Floats,
) -> bool:
    """Whether a pivot of this Cholesky factor has lost too many digits to rounding."""
    for j in range(len(s.order)):
        first = second = 0.0
        for k in range(plan.entry_start[j], plan.entry_start[j + 1]):
            first += weight[plan.entry_row[k]] * jacobian[plan.entry[k], 0] ** 2
            second += weight[plan.entry_row[k]] * jacobian[plan.entry[k], 1] ** 2
        for part, diagonal in enumerate((first, second)):
            inverse = pivot[3 * j + 2 * part]
            is_lost = inverse == 0 and diagonal > 0 and not held[s.order[j], part]
            if is_lost or diagonal * inverse**2 > MOST_CANCELLED:
                return True
    return False


class _Front(NamedTuple):
    """The dense QR factors of one front."""

    rows: Ints  # of the Jacobian. What its children pass on follows them, and then its unit rows
    children: list[int]
    columns: Ints  # its own unknowns, and then its rim's
    q: Floats
    r: Floats
    width: int


class MultifrontalQr:
    """The QR factors of a weighted Jacobian, front by front."""

    def __init__(
        self, s: SymbolicFactor, plan: FrontSchedule, jacobian: Floats, weight: Floats, held: Mask
    ) -> None:
        self._s, self._derivatives, self._held = s, jacobian, held[s.order].ravel()
        self._row_start, self._place = s.row_start.astype(np.int64), s.place.astype(np.int64)
        self._root = np.sqrt(np.maximum(weight, UNWEIGHTED * weight[weight > 0].min()))
        self._fronts: list[_Front] = []
        front_of = np.repeat(np.arange(len(plan.front_start) - 1), np.diff(plan.front_start))
        first = np.minimum.reduceat(self._place, self._row_start[:-1])
        start, rows = grouped(front_of[first], len(plan.front_start) - 1)
        children: list[list[int]] = [[] for _ in start]
        for f, j in enumerate(plan.front_start[:-1].tolist()):
            places = np.append(j, s.below[s.start[j] : s.start[j + 1]]).astype(np.int64)
            width = int(plan.front_start[f + 1] - j)
            self._add(rows[start[f] : start[f + 1]], children[f], places, 2 * width)
            if len(places) > width:
                children[front_of[places[width]]].append(f)

    def _add(self, rows: Ints, children: list[int], places: Ints, width: int) -> None:
        columns = (2 * places[:, None] + np.arange(2)).ravel()
        entries = spans(self._row_start, rows)
        own = np.zeros((len(rows), len(places), 2))
        at = np.repeat(np.arange(len(rows)), self._row_start[rows + 1] - self._row_start[rows])
        np.add.at(own, (at, places.searchsorted(self._place[entries])), self._derivatives[entries])
        blocks = [own.reshape(-1, len(columns)) * self._root[rows, None] * ~self._held[columns]]
        for child in (self._fronts[k] for k in children):
            passed = child.r[child.width :, child.width :]
            blocks.append(np.zeros((len(passed), len(columns))))
            blocks[-1][:, columns.searchsorted(child.columns[child.width :])] = passed
        blocks.append(np.eye(width, len(columns)) * self._held[columns])
        matrix = np.concatenate(blocks)
        # With the largest rows first, the small ones keep their digits (Cox and Higham 1998).
        order = np.argsort(-abs(matrix).max(axis=1), kind="stable")
        q, r = np.linalg.qr(matrix[order])
        sign = np.where(r.diagonal() < 0, -1.0, 1.0)
        self._held[columns[:width]] |= abs(r.diagonal()[:width]) <= NO_PIVOT * abs(
            matrix[:, :width]
        ).max(axis=0)
        front = _Front(rows, children, columns, q[order.argsort()] * sign, r * sign[:, None], width)
        self._fronts.append(front)

    def factor(self) -> Factor:
        lower, pivot = [], np.zeros((len(self._held) // 2, 3))
        for front in self._fronts:
            moves = ~self._held[front.columns[: front.width]]
            r = front.r[: front.width] * moves[:, None]
            inverse = moves / np.where(moves, r.diagonal(), 1.0)
            a, c, own = inverse[0::2], inverse[1::2], front.columns[: front.width : 2] // 2
            pivot[own] = np.c_[a, -r.diagonal(1)[: front.width : 2] * a * c, c]
            lower += [r[k : k + 2, k + 2 :].T.ravel() for k in range(0, front.width, 2)]
        return Factor(np.concatenate(lower), pivot.ravel())

    def solve(self, residual: Floats) -> tuple[Floats, Floats]:
        """As `cholesky.least_squares`."""
        weighted, rotated = residual * self._root, list[Floats]()
        for front in self._fronts:
            passed = [rotated[k][self._fronts[k].width :] for k in front.children]
            rotated.append(
                np.concatenate([weighted[front.rows], *passed]) @ front.q[: -front.width]
            )
        x = np.zeros(len(self._held))
        for front, y in zip(self._fronts[::-1], rotated[::-1], strict=True):
            own = np.flatnonzero(~self._held[front.columns[: front.width]])
            left = y[own] - front.r[own] @ x[front.columns]
            x[front.columns[own]] = np.linalg.solve(front.r[np.ix_(own, own)], left)
        step = np.empty((len(x) // 2, 2))
        step[self._s.order] = x.reshape(-1, 2)
        along = (self._derivatives * x.reshape(-1, 2)[self._place]).sum(axis=1)
        return step, np.add.reduceat(along, self._row_start[:-1])

    def variance(self) -> Floats:
        """Of each row's fitted value, from the hat matrix.

        Each front passes its children a square root of their part of it. The hat matrix itself
        would lose a row without weight in rounding: its entry is about 1e-15.
        """
        leverage, roots = np.empty(len(self._root)), dict[int, Floats]()
        for f in range(len(self._fronts) - 1, -1, -1):
            front = self._fronts[f]
            own, passed = np.hsplit(front.q, [front.width])
            root = np.hstack([own, passed @ roots.pop(f)]) if f in roots else own
            at = len(front.rows)
            leverage[front.rows] = (root[:at] ** 2).sum(axis=1)
            for k in front.children:
                span = slice(at, at := at + len(self._fronts[k].r) - self._fronts[k].width)
                roots[k] = np.linalg.qr(root[span].T).R.T
        return np.asarray(leverage.clip(0, 1) / self._root**2)

    def resolution(self) -> Floats:
        """What the last digit of the state does to each row."""
        size = np.add.reduceat(abs(self._derivatives).sum(axis=1), self._row_start[:-1])
        return np.asarray(size * np.finfo(float).eps)
