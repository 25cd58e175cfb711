"""The mistakes in a points file that would explain a point's misfit in every frame."""

from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from gridtrim.engine.measurements.points import Kind, Points, Target
from gridtrim.engine.network.model import Network
from gridtrim.engine.problem.estimate import Estimate, Verdict
from gridtrim.engine.runtime.arrays import Floats, Ints

MATCH_SIGMAS = 3.0  # the root mean square of a mended point's misfit
MISFIT_SIGMAS = 4.0  # the same, beyond which a point needs mending
ESTIMATE_SHARE = 0.02  # of its size: what an estimate made without the point may be off
MOST_SWAPPED = 2000  # every pair of so many misfits is tried
# Prefixes, phase against line values, and transducers with two ranges.
USUAL_FACTORS = np.array([1e6, 1e3, 100, 10, 5, 3, 2, np.sqrt(3)])
_FLOWS = (Kind.P_FLOW, Kind.Q_FLOW, Kind.IM, Kind.SM)
FACTOR_COST, END_COST = 2.0, 0.5  # a lossless branch's other end reads the same as a wrong sign


class Hypothesis(NamedTuple):
    """One way to mend a point. Its cost is the mean square misfit then, and more if it is rare."""

    cost: float
    point: int
    factor: float = 1.0
    other_end: bool = False
    partner: int = -1


class Misfits:
    """The readings and estimates, (frames, points), of the points that misfit in most frames."""

    def __init__(self, network: Network, points: Points, estimates: list[Estimate]) -> None:
        self._network, self._points, self._estimates = network, points, estimates
        self._measured = np.array([each.points.measured for each in estimates])
        self._estimated = np.array([each.points.estimated for each in estimates])
        is_blamed = [
            np.isin(each.points.verdict, (Verdict.OUTLIER, Verdict.QUESTIONABLE))
            for each in estimates
        ]
        with np.errstate(over="ignore", invalid="ignore"):
            is_off = abs(self._measured - self._estimated) > MISFIT_SIGMAS * points.sigma
        is_wrong = (is_off & is_blamed).sum(axis=0) > np.isfinite(self._estimated).sum(axis=0) / 2
        self.rows: Ints = np.flatnonzero(is_wrong & points.is_meter & ~points.pseudo)

    def _cost(
        self, row: int | Ints, reading: Floats, estimate: Floats, gain: float = 1.0
    ) -> Floats:
        """Over the last axis but one, which is the frames'. NaN if no frame has both values."""
        noise = np.hypot(
            self._points.sigma[row] * max(gain, 1.0),
            ESTIMATE_SHARE * estimate * (self._points.kind[row] != Kind.VM),
        )
        with np.errstate(over="ignore", invalid="ignore"):
            squares = ((reading - estimate) / noise) ** 2
            return np.asarray(np.nansum(squares, axis=0) / np.sum(~np.isnan(squares), axis=0))

    def hypotheses(self) -> list[Hypothesis]:
        """Those that fit, the likeliest first."""
        found = [each for row in self.rows.tolist() for each in self._factors(row)]
        found += [*self._ends(), *self._swaps()]
        return sorted(each for each in found if each.cost < MATCH_SIGMAS**2)

    def _factors(self, row: int) -> Iterator[Hypothesis]:
        """Any other factor looks like an offset, unless the quantity moves."""
        reading, estimate = self._measured[:, row], self._estimated[:, row]
        sigma = self._points.sigma[row]
        if not np.nanmax(abs(estimate)) > MISFIT_SIGMAS * sigma / 2:
            return
        yield Hypothesis(float(self._cost(row, -reading, estimate)), row, -1.0)
        with np.errstate(all="ignore"):
            fitted = np.nansum(reading * estimate) / np.nansum(reading**2 + 0 * estimate)
        if not (
            np.isfinite(fitted) and fitted and np.nanmin(abs(estimate)) > MISFIT_SIGMAS * sigma
        ):
            return
        usual = np.r_[USUAL_FACTORS, self._network.base_mva]
        usual = np.sign(fitted) * np.r_[usual, 1 / usual]
        factor = usual[np.argmin(abs(np.log(usual / fitted)))]
        # A reading lost in its own noise is a dead meter, unless it follows the estimate closely.
        gain = abs(factor) if np.nanmin(abs(reading)) > MISFIT_SIGMAS * sigma else 1.0
        cost = float(self._cost(row, factor * reading, estimate, gain))
        yield Hypothesis(cost + FACTOR_COST, row, float(factor))
        if self._cost(row, reading - np.nanmean(reading - estimate), estimate) > MISFIT_SIGMAS**2:
            cost = float(self._cost(row, fitted * reading, estimate))
            yield Hypothesis(cost + 2 * FACTOR_COST, row, float(f"{fitted:.3g}"))

    def _at_other_end(self, row: int) -> Floats:
        points, base = self._points, self._network.base_mva
        branch, far, values = points.element[row], 1 - points.end[row], []
        for each in self._estimates:
            p, q = each.branches.p_mw[branch, far] / base, each.branches.q_mvar[branch, far] / base
            volts = each.buses.vm_pu[
                each.equipment().node_bus[self._network.branches.nodes[branch, far]]
            ]
            values.append(
                (p, q, np.hypot(p, q) / volts, np.hypot(p, q))[_FLOWS.index(points.kind[row])]
            )
        per_unit = points.per_unit[row] * end_factor(self._network, points, row)
        return np.asarray(np.array(values) / per_unit)

    def _ends(self) -> Iterator[Hypothesis]:
        """The P and Q of one end are judged together, since Q alone may show the difference."""
        points, groups = self._points, defaultdict[tuple[int, int, int], list[int]](list)
        for row in self.rows.tolist():
            if points.kind[row] in _FLOWS and points.target[row] == Target.BRANCH:
                groups[points.element[row], points.end[row], points.rtu[row]].append(row)
        for rows in groups.values():
            reading, estimate = self._measured[:, rows], self._estimated[:, rows]
            moved = self._cost(
                np.array(rows), reading, np.array(list(map(self._at_other_end, rows))).T
            )
            if moved.sum() + END_COST < self._cost(np.array(rows), -reading, estimate).sum():
                cost = 0.0 if moved.max() < MATCH_SIGMAS**2 else np.inf
                yield from (Hypothesis(cost, row, other_end=True) for row in rows)

    def _swaps(self) -> Iterator[Hypothesis]:
        rows = self.rows[:MOST_SWAPPED]
        estimate = self._estimated[:, rows]
        costs = np.array([self._cost(rows, self._measured[:, [row]], estimate) for row in rows])
        both = np.maximum(costs, costs.T).reshape(len(rows), len(rows))
        for one, other in np.argwhere(np.triu(both < MATCH_SIGMAS**2, 1)).tolist():
            # One mistake that explains two points is likelier than two.
            yield Hypothesis(both[one, other] / 2, int(rows[one]), partner=int(rows[other]))


def end_factor(network: Network, points: Points, row: int) -> float:
    """By which a point's `per_unit` changes at the other end. Amperes follow the voltage."""
    if points.unit[row] not in ("A", "kA"):
        return 1.0
    kv = network.buses.base_kv[network.nodes.bus[network.branches.nodes[points.element[row]]]]
    return float(kv[1 - points.end[row]] / kv[points.end[row]])
