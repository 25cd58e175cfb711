"""Find the branches that are over their ratings, and the buses beyond their voltage limits."""

import numpy as np

from gridtrim.engine.network.model import Network
from gridtrim.engine.problem.estimate import (
    NO_VIOLATIONS,
    BusQuality,
    Estimate,
    ViolationKind,
    Violations,
)
from gridtrim.engine.runtime.arrays import rows_of
from gridtrim.engine.topology.processor import Topology

# An excess is in per cent of the rating. A voltage that is 0.01 pu off counts as a tenth of it.
PER_CENT_PER_PU = 1000.0
# A violation ends this far inside its limit, so that noise does not make it come and go. That of a
# voltage also begins this far beyond: a generator may hold it exactly at the limit.
HYSTERESIS = 2.0


class LimitCheck:
    """A network's ratings and voltage limits. A transformer's star point has none."""

    def __init__(self, network: Network) -> None:
        given, n = network.buses.vm_range, len(network.buses.id)
        limits = given if len(given) else np.full((n, 2), np.nan)
        self._least, self._most = np.where(network.is_star_point, np.nan, limits.T)
        self._ratings = network.branches.rating_pu * network.base_mva

    def violations(self, estimate: Estimate, topology: Topology, before: Violations) -> Violations:
        buses, home = estimate.buses, topology.partition.home
        loading, least, most = estimate.branches.loading, self._least[home], self._most[home]
        margin = HYSTERESIS / PER_CENT_PER_PU
        branches = rows_of(loading > 100 - HYSTERESIS)
        high, low = rows_of(buses.vm_pu > most - margin), rows_of(buses.vm_pu < least + margin)
        if not (len(branches) or len(high) or len(low)):
            return NO_VIOLATIONS
        places, ratings = np.concatenate([high, low]), self._ratings[branches]
        kind = np.repeat(np.arange(len(ViolationKind)), [len(branches), len(high), len(low)])
        element = np.concatenate([branches + 1, buses.labels.id[places]])
        value = np.concatenate([loading[branches] * ratings / 100, buses.vm_pu[places]])
        limit = np.concatenate([ratings, most[high], least[low]])
        is_load, sign = kind == ViolationKind.OVERLOAD, 1 - 2 * (kind == ViolationKind.UNDERVOLTAGE)
        excess = sign * (value - limit) * np.where(is_load, 100 / limit, PER_CENT_PER_PU)

        keys = zip(before.kind.tolist(), before.element.tolist(), strict=True)
        began = dict(zip(keys, before.since.tolist(), strict=True))
        now = zip(kind.tolist(), element.tolist(), strict=True)
        since = np.array([began.get(key, np.nan) for key in now])
        chosen = rows_of((excess > HYSTERESIS * ~is_load) | ~np.isnan(since))
        chosen = chosen[np.argsort(-excess[chosen], kind="stable")]

        is_good, ends = buses.quality == BusQuality.GOOD, topology.incidence.bus.reshape(-1, 2)
        of_branches = (is_good[ends[branches]] | ~topology.ends[branches]).all(axis=1)
        certain = np.concatenate([of_branches, is_good[places]])
        since[np.isnan(since)] = estimate.time
        columns = kind, element, np.concatenate([branches, places]), value, limit, certain, since
        return Violations._make(column[chosen] for column in columns)
