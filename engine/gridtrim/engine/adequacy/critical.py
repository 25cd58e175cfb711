"""Find critical meters and sets from the covariance of the residuals (Monticelli 2000, VI).

That covariance is dense, so it is never formed. A meter's signature is its residuals in a few fits
of pure noise, and meters with fully correlated residuals have parallel signatures. The signs of
random projections find such pairs (Charikar 2002), and borderline ones are computed exactly.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gridtrim.engine.linalg.covariance import Scratch, covariance_among, scratch_for
from gridtrim.engine.measurements.meters import Role
from gridtrim.engine.problem.least_squares import UNCHECKED, FactoredJacobian, Problem
from gridtrim.engine.runtime.arrays import Floats, Ints, Mask, grouped
from gridtrim.engine.topology.graph import islands

# A limit on 1 - correlation². Below it, an error of 30 sigmas fits either meter within 3 sigmas.
# It cannot be zero: in the AC model, Q and V meters tell a little about P.
INSEPARABLE = 1e-2
# With so many fits of noise, a few pairs in a million are misjudged by more than the margin.
PROBES, MARGIN = 48, 4.0
# Unrelated signatures seldom share a hash of so many bits. A borderline pair shares one in two.
# All the hashes then miss such a pair about once in 10,000.
BITS, HASHES = 24, 16
LAGS = (1, 2, 3)  # only near neighbours in a bucket are compared: a chain of pairs makes a set


@dataclass(frozen=True)
class Redundancy:
    """A linearised problem, and from it how well the other meters check each one."""

    problem: Problem
    factored: FactoredJacobian

    @cached_property
    def share(self) -> Floats:
        """The share of each row's error that shows in its residual."""
        return 1 - self.factored.weight * self.factored.variance

    @cached_property
    def critical(self) -> Ints:
        """The rows that the estimator calls untested, the least checked first."""
        rows = np.flatnonzero(self._metered & (self.share <= UNCHECKED))
        return rows[np.argsort(self.share[rows].round(6), kind="stable")]

    @cached_property
    def sets(self) -> list[Ints]:
        """The rows of each critical set, the largest set first."""
        rows = np.flatnonzero(self._metered & (self.share > UNCHECKED) & (self.factored.weight > 0))
        if len(rows) < 2:
            return []
        pairs, separation = _near_parallel(self._signatures(rows))
        for k in np.flatnonzero(separation > INSEPARABLE / MARGIN):
            separation[k] = 1 - self.correlation(rows[pairs[k]]) ** 2
        label = islands(len(rows), pairs[separation < INSEPARABLE])
        start, members = grouped(label, int(label.max()) + 1)
        size = np.diff(start)
        largest = np.argsort(-size, kind="stable")[: np.count_nonzero(size > 1)]
        return [rows[members[start[k] : start[k + 1]]] for k in largest]

    def correlation(self, pair: Ints) -> float:
        """The correlation of two rows' residuals."""
        factored, amounts = self.factored, np.sqrt(self.factored.weight[pair])
        fitted = covariance_among(
            factored.structure, factored.factor, factored.jacobian, pair, amounts, self._scratch
        )
        return float(-fitted[0, 1] / np.sqrt(self.share[pair].prod()))

    @cached_property
    def _metered(self) -> Mask:
        metered: Mask = self.problem.tested & (self.problem.meters.role == Role.METER)
        return metered

    @cached_property
    def _scratch(self) -> Scratch:
        return scratch_for(self.factored.structure)

    def _signatures(self, rows: Ints) -> Floats:
        """(rows, PROBES), each of unit length."""
        rng, weight = np.random.default_rng(0), self.factored.weight
        spread = 1 / np.sqrt(np.where(weight > 0, weight, np.inf))
        residuals = np.empty((len(rows), PROBES))
        for probe in range(PROBES):
            noise = spread * rng.standard_normal(len(spread))
            residuals[:, probe] = (noise - self.factored.solve(noise)[1])[rows]
        residuals /= np.linalg.norm(residuals, axis=1, keepdims=True)
        return residuals


def _near_parallel(signatures: Floats) -> tuple[Ints, Floats]:
    """Pairs that may be inseparable, and the squared sine of the angle between each."""
    rng, count, codes = np.random.default_rng(1), len(signatures), []
    for _ in range(HASHES):
        side = signatures @ rng.standard_normal((PROBES, BITS + 1)) > 0
        key = (side[:, 1:] ^ side[:, :1]) @ (1 << np.arange(BITS))  # the same for x and -x
        order = np.lexsort((rng.random(count), key))
        for lag in LAGS:
            same = key[order[lag:]] == key[order[:-lag]]
            one, other = order[lag:][same], order[:-lag][same]
            codes.append(np.minimum(one, other) * count + np.maximum(one, other))
    pairs = np.stack(np.divmod(np.unique(np.concatenate(codes)), count), axis=1)
    separation = 1 - np.einsum("ij,ij->i", signatures[pairs[:, 0]], signatures[pairs[:, 1]]) ** 2
    near = separation < INSEPARABLE * MARGIN
    return pairs[near], separation[near]
