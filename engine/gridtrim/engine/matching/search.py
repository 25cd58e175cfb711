"""Mend the points round by round, since each mended one makes the next estimate better."""

from dataclasses import dataclass, replace

import numpy as np

from gridtrim.engine.estimator import Estimator
from gridtrim.engine.matching.hypotheses import MISFIT_SIGMAS, Misfits, end_factor
from gridtrim.engine.measurements.frame import Frame
from gridtrim.engine.measurements.points import Kind, Points
from gridtrim.engine.network.model import Network
from gridtrim.engine.problem.estimate import Estimate, Verdict
from gridtrim.engine.problem.model import GridModel
from gridtrim.engine.reporting.mislabels import mislabels
from gridtrim.engine.reporting.notices import MISLABELLED
from gridtrim.engine.runtime.arrays import Floats, Ints, Mask
from gridtrim.schemas.estimation import EstimatorSettings

MOST_ROUNDS = 12
NEAR_NOMINAL = 0.15  # pu
# Least absolute value gives a state even where the search for bad meters gives up.
METHODS = "lts", "lav"


@dataclass(frozen=True)
class Corrections:
    """For each row of the points file."""

    source: Ints  # the row whose point belongs here; its own, unless two are swapped
    factor: Floats  # on that point's reading
    other_end: Mask
    sigma: Floats

    def changed(self) -> Mask:
        is_swapped = self.source != np.arange(len(self.source))
        return np.asarray(is_swapped | ~np.isclose(self.factor, 1.0) | self.other_end)

    def applied(self, network: Network, points: Points) -> Points:
        per_unit = points.per_unit.copy()
        for row in np.flatnonzero(self.other_end).tolist():
            per_unit[row] *= end_factor(network, points, row)
        return replace(
            points,
            scale=points.scale[self.source] * self.factor,
            offset=points.offset[self.source] * self.factor,
            end=points.end ^ self.other_end,
            per_unit=per_unit,
            sigma=self.sigma,
        )


class _Search:
    """A model and some frames, with the corrections so far."""

    def __init__(self, network: Network, points: Points, frames: list[Frame]) -> None:
        self._network, self._given, self._frames = network, points, frames
        self._base_kv = network.buses.base_kv[
            GridModel(network, points, EstimatorSettings()).point_bus
        ]
        count = len(points.name)
        self.found = Corrections(
            np.arange(count), np.ones(count), np.zeros(count, bool), points.sigma.copy()
        )

    def _estimates(self, method: str) -> tuple[Points, list[Estimate]]:
        points, at = self.found.applied(self._network, self._given), self.found.source
        frames = [
            Frame(each.time, each.values[at], each.quality[at], np.full(len(at), -np.inf))
            for each in self._frames
        ]
        settings = EstimatorSettings.model_validate(
            {"method": method, "cold": True, "parameters": "trust"}
        )
        with Estimator(self._network, points, settings) as estimator:
            return points, list(map(estimator.step, frames))

    def mend_voltages(self) -> None:
        """A live voltage is near nominal, so its unit shows with no estimate at all."""
        points = self._given
        for row in np.flatnonzero(points.kind == Kind.VM).tolist():
            raw = np.array([frame.values[row] for frame in self._frames])
            volts, kv = (
                points.scaled(raw, np.full(len(raw), row)) * points.per_unit[row],
                self._base_kv[row],
            )
            if np.isnan(volts).all() or abs((usual := np.nanmedian(volts)) - 1) < 2 * NEAR_NOMINAL:
                continue
            factors = 1 / kv, kv, 1e-3, 1e3, 1e-3 / kv, 1e-2, np.sqrt(3), np.sqrt(3) / kv
            if factor := next((k for k in factors if abs(k * usual - 1) < NEAR_NOMINAL), 0.0):
                self.found.factor[row] = factor
                if not 1e-4 < points.sigma[row] * points.per_unit[row] < NEAR_NOMINAL:
                    self.found.sigma[row] *= factor  # it is in the readings' unit too

    def mend(self, method: str) -> bool:
        """One round. Gives whether it found anything."""
        (points, estimates), found = self._estimates(method), self.found
        said = {n.message for each in estimates for n in each.warnings if n.code == MISLABELLED}
        for guess in mislabels(points, self._network.base_mva, self._base_kv) if said else ():
            if guess.message in said:
                found.factor[:], found.sigma[:] = (
                    found.factor * guess.factor,
                    guess.mended(points).sigma,
                )
                return True
        done = {-1}
        for each in Misfits(self._network, points, estimates).hypotheses():
            if each.point in done or (each.partner >= 0 and each.partner in done):
                continue
            done |= {each.point, each.partner}
            found.factor[each.point] *= each.factor
            found.other_end[each.point] ^= each.other_end
            if each.partner >= 0:
                pair = [each.point, each.partner]
                found.source[pair], found.factor[pair] = (
                    found.source[pair[::-1]],
                    found.factor[pair[::-1]],
                )
        return len(done) > 1

    def keep_confirmed(self) -> Ints:
        """Undo the corrections that do not fit in the end. Gives the points that still misfit."""
        (points, estimates), found = self._estimates(METHODS[0]), self.found
        scores = np.array([each.points.score for each in estimates])
        is_out = np.array([each.points.verdict == Verdict.OUTLIER for each in estimates])
        undone = (is_out & (scores > MISFIT_SIGMAS)).mean(axis=0) > 1 / 2
        for _ in found.source[: np.count_nonzero(found.changed())]:  # along each chain of swaps
            undone |= undone[found.source]
        found.source[undone] = np.flatnonzero(undone)
        found.factor[undone], found.other_end[undone] = 1.0, False
        found.sigma[undone] = self._given.sigma[undone]
        return Misfits(self._network, points, estimates).rows


def find_corrections(
    network: Network, points: Points, frames: list[Frame]
) -> tuple[Corrections, Ints]:
    """Also gives the points that misfit throughout for no such reason."""
    search = _Search(network, points, frames)
    search.mend_voltages()
    for _ in range(MOST_ROUNDS):
        if not any(map(search.mend, METHODS)):
            break
    return search.found, search.keep_confirmed()
