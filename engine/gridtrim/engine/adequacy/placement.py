"""Which meters to add, greedily: to observe, then to check and to pin, then to outvote."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gridtrim.engine.adequacy.critical import Redundancy
from gridtrim.engine.adequacy.nominal import file_linear
from gridtrim.engine.adequacy.sites import Sites
from gridtrim.engine.adequacy.tolerance import best_reinforcement
from gridtrim.engine.problem.model import GridModel
from gridtrim.engine.problem.prepared import PreparedFrame
from gridtrim.engine.runtime.arrays import Floats, Ints
from gridtrim.engine.runtime.wording import listed
from gridtrim.schemas.audit import Advice, Purpose

TRIED = 6  # flows whose effect on observability is worked out, for each one that is advised
WEIGHED = 48  # critical meters, or sets, that one round weighs: each costs a solve
EXPOSED = 0.05  # of a hidden error, the share that a new meter must show: 4 sigmas in 18


class Pick(NamedTuple):
    site: int
    purpose: Purpose
    reason: str


def advise(model: GridModel, prepared: PreparedFrame, most: int) -> list[Advice]:
    """Up to `most` meters. There are fewer if no more would help."""
    if not most:
        return []
    sites = Sites(model, prepared)
    picks: list[Pick] = []
    stages: list[Callable[[Sites, int], list[Pick]]] = [_observe, _expose, _reinforce]
    for stage in stages:
        while len(picks) < most and (more := stage(sites, most - len(picks))):
            sites.take([pick.site for pick in more])
            picks += more
    return [
        Advice(purpose=purpose, reason=reason, points=sites.points_at(site))
        for site, purpose, reason in picks
    ]


def _gaps(prepared: PreparedFrame) -> tuple[int, int]:
    """The live buses that are not observed, and the live branches."""
    observed = prepared.observed
    carrying = observed.topology.joined & observed.live[observed.topology.incidence.bus[0::2]]
    return int((observed.live & (observed.observability.island < 0)).sum()), int(
        (carrying & ~observed.observability.seen).sum()
    )


def _observe(sites: Sites, _: int) -> list[Pick]:
    """A voltage for an island that has none, else the flow that closes the most gaps."""
    observed, meters = sites.prepared.observed, sites.prepared.meters
    island, free = observed.topology.island, sites.free_rows()
    has_voltage = np.zeros(len(island), bool)
    has_voltage[meters.bus[meters.is_voltage & observed.available]] = True
    lacking = free & meters.is_voltage & ~np.isin(island[meters.bus], island[has_voltage])
    if lacking.any():
        rows = np.flatnonzero(lacking)
        at = meters.bus[rows]
        metered = np.bincount(meters.bus[observed.available], minlength=len(island))
        row = rows[np.lexsort((-metered[at], -np.bincount(island)[island[at]]))[0]]
        return [Pick(int(sites.of_row[row]), "observability", "gives its island a voltage meter")]
    group = observed.observability.island + 1
    size = np.where(group > 0, np.bincount(group)[group], has_voltage)
    tried = {site: _gaps(sites.prepared_with([site])) for site in _bridging_flows(sites, size)}
    if not tried:
        return []
    site = min(tried, key=lambda site: sum(tried[site]))
    buses, branches = np.subtract(_gaps(sites.prepared), tried[site])
    reason = f"makes more of the grid observable (buses: {buses}, branches: {branches})"
    return [Pick(site, "observability", reason)]


def _bridging_flows(sites: Sites, size: Ints) -> list[int]:
    """Free sites on unseen branches, from the largest islands; `size` is that of each bus's."""
    observed, first = sites.prepared.observed, 3 * len(size)
    flows = np.unique(sites.of_row[sites.free_rows() & (sites.of_row >= first)])
    branch, one_each = np.unique((flows - first) // 4, return_index=True)
    ends = np.sort(size[observed.topology.incidence.bus.reshape(-1, 2)[branch]], axis=1)
    ranked = np.lexsort((-ends[:, 1], -ends[:, 0]))
    ranked = ranked[(~observed.observability.seen[branch] & (ends[:, 1] > 0))[ranked]]
    return list(flows[one_each[ranked[:TRIED]]].tolist())


def _expose(sites: Sites, most: int) -> list[Pick]:
    """Meters that show the errors which critical meters hide, or else those that sets hide."""
    checks = Redundancy(sites.prepared.problem, file_linear(sites.model, sites.prepared))
    singles = list(checks.critical[:WEIGHED, None])
    return _cover(sites, checks, singles, most) or _cover(
        sites, checks, [rows[:2] for rows in checks.sets[:WEIGHED]], most
    )


def _hidden_error(checks: Redundancy, rows: Ints) -> Floats:
    """Errors of one sigma in all, that leave no residual: in a critical meter, or two of a set."""
    error, sigmas = np.zeros(len(checks.share)), np.ones(1)
    if len(rows) == 2:
        sigmas = np.array([1, -np.sign(checks.correlation(rows))]) / np.sqrt(checks.share[rows])
    error[rows] = sigmas / np.linalg.norm(sigmas) * checks.problem.sigma[rows]
    return error


def _cover(sites: Sites, checks: Redundancy, weak: list[Ints], most: int) -> list[Pick]:
    """Greedy set cover, by the share of each hidden error that a new meter's residual shows."""
    free, problem = np.flatnonzero(sites.free_rows()), checks.problem
    variance = (problem.sigma**2 + checks.factored.variance)[free]
    shown: dict[int, dict[int, float]] = {}
    for k, rows in enumerate(weak):
        share = checks.factored.solve(_hidden_error(checks, rows))[1][free] ** 2 / variance
        for place in np.flatnonzero(share > EXPOSED):
            of_site = shown.setdefault(int(sites.of_row[free[place]]), {})
            of_site[k] = max(of_site.get(k, 0.0), share[place])
    picks: list[Pick] = []
    while shown and len(picks) < most:
        site = max(shown, key=lambda site: (len(shown[site]), round(sum(shown[site].values()), 6)))
        covered = shown[site]
        picks.append(_exposing(sites, site, [weak[k] for k in covered]))
        left = {s: {k: v for k, v in its.items() if k not in covered} for s, its in shown.items()}
        shown = {s: its for s, its in left.items() if its}
    return picks


def _exposing(sites: Sites, site: int, weak: list[Ints]) -> Pick:
    points = sites.prepared.meters.points_of(np.concatenate(weak))
    names = listed(dict.fromkeys(sites.model.points.name[k] or "a new meter" for k in points))
    if len(weak[0]) == 1:
        return Pick(site, "critical_meter", f"checks {names}")
    return Pick(site, "critical_set", f"helps to pin an error among {names}")


def _reinforce(sites: Sites, most: int) -> list[Pick]:
    best = best_reinforcement(sites, most)
    if best is None:
        return []
    buses = listed(sites.prepared.topology.partition.labels.id[best.buses].tolist())
    reason = f"raises the tolerated count at buses {buses} to {best.tolerated}"
    if len(best.sites) > 1:
        reason += f", as one of {len(best.sites)} meters"
    return [Pick(site, "tolerance", reason) for site in best.sites]
