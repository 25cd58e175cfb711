"""Choose meters to add, greedily.

Observability comes first, then critical meters and critical sets, and then the number of bad meters
that the weakest subsystems tolerate.
"""

from typing import NamedTuple

import numpy as np

from gridtrim.engine.adequacy.critical import Redundancy
from gridtrim.engine.adequacy.nominal import linearise_at_file_state
from gridtrim.engine.adequacy.sites import CandidateSites
from gridtrim.engine.adequacy.tolerance import best_reinforcement
from gridtrim.engine.network.quantities import first_flow, flow_terminal
from gridtrim.engine.problem.model import GridModel
from gridtrim.engine.problem.prepared import PreparedFrame
from gridtrim.engine.runtime.arrays import Floats, Ints
from gridtrim.engine.runtime.wording import listed
from gridtrim.schemas.audit import Advice, Purpose

FLOWS_TRIED = 6  # each try of a flow repeats the observability analysis
CRITICAL_PER_ROUND = 48  # critical meters, or sets, considered in one round: each costs a solve
MIN_VISIBLE_SHARE = 0.05  # of a hidden error's square that a new meter must show: 4 of 18 sigmas


class Recommendation(NamedTuple):
    """A site at which to add a meter, and why."""

    site: int
    purpose: Purpose
    reason: str


def advise(model: GridModel, prepared: PreparedFrame, limit: int) -> list[Advice]:
    """Up to `limit` meters. There are fewer if no more would help."""
    if not limit:
        return []
    sites = CandidateSites(model, prepared)
    chosen: list[Recommendation] = []
    for stage in (_for_observability, _for_critical_meters, _for_tolerance):
        while len(chosen) < limit and (more := stage(sites, limit - len(chosen))):
            sites.add_meters([choice.site for choice in more])
            chosen += more
    return [
        Advice(purpose=purpose, reason=reason, points=sites.points_at(site))
        for site, purpose, reason in chosen
    ]


def _unobserved_counts(prepared: PreparedFrame) -> tuple[int, int]:
    """The numbers of live buses and of live branches that are not observed."""
    topology = prepared.topology
    live = prepared.observed.live
    observability = prepared.observability
    buses = live & (observability.island < 0)
    branches = topology.joined & live[topology.incidence.bus[0::2]] & ~observability.seen
    return int(buses.sum()), int(branches.sum())


def _for_observability(sites: CandidateSites, _: int) -> list[Recommendation]:
    """A voltage for an island that has none, else the flow that closes the most gaps."""
    observed, meters = sites.prepared.observed, sites.prepared.meters
    island, free = observed.topology.island, sites.unmetered_rows()
    has_voltage = np.zeros(len(island), bool)
    has_voltage[meters.bus[meters.is_voltage & observed.available]] = True
    lacking = free & meters.is_voltage & ~np.isin(island[meters.bus], island[has_voltage])
    if lacking.any():
        rows = np.flatnonzero(lacking)
        at = meters.bus[rows]
        metered = np.bincount(meters.bus[observed.available], minlength=len(island))
        row = rows[np.lexsort((-metered[at], -np.bincount(island)[island[at]]))[0]]
        reason = "gives its island a voltage meter"
        return [Recommendation(int(sites.of_row[row]), "observability", reason)]
    group = observed.observability.island + 1
    size = np.where(group > 0, np.bincount(group)[group], has_voltage)
    flows = _bridging_flows(sites, size)
    tried = {site: _unobserved_counts(sites.prepared_with([site])) for site in flows}
    if not tried:
        return []
    site = min(tried, key=lambda site: sum(tried[site]))
    buses, branches = np.subtract(_unobserved_counts(sites.prepared), tried[site])
    reason = f"makes more of the grid observable (buses: {buses}, branches: {branches})"
    return [Recommendation(site, "observability", reason)]


def _bridging_flows(sites: CandidateSites, size: Ints) -> list[int]:
    """Free flow sites on unobserved branches, those between the largest islands first.

    `size` is the size of each bus's observable island.
    """
    observed, buses = sites.prepared.observed, len(size)
    flows = np.unique(sites.of_row[sites.unmetered_rows() & (sites.of_row >= first_flow(buses))])
    branch, one_each = np.unique(flow_terminal(buses, flows) // 2, return_index=True)
    ends = np.sort(size[observed.topology.incidence.bus.reshape(-1, 2)[branch]], axis=1)
    ranked = np.lexsort((-ends[:, 1], -ends[:, 0]))
    ranked = ranked[(~observed.observability.seen[branch] & (ends[:, 1] > 0))[ranked]]
    return list(flows[one_each[ranked[:FLOWS_TRIED]]].tolist())


def _for_critical_meters(sites: CandidateSites, limit: int) -> list[Recommendation]:
    """Meters that reveal the errors of critical meters or, failing that, of critical sets."""
    redundancy = Redundancy(
        sites.prepared.problem, linearise_at_file_state(sites.model, sites.prepared)
    )
    singles = list(redundancy.critical[:CRITICAL_PER_ROUND, None])
    return _cover(sites, redundancy, singles, limit) or _cover(
        sites, redundancy, [rows[:2] for rows in redundancy.sets[:CRITICAL_PER_ROUND]], limit
    )


def _hidden_error(redundancy: Redundancy, rows: Ints) -> Floats:
    """An error of one sigma that leaves no residual, in a critical meter or in two of a set."""
    error, sigmas = np.zeros(len(redundancy.share)), np.ones(1)
    if len(rows) == 2:
        signs = np.array([1, -np.sign(redundancy.correlation(rows))])
        sigmas = signs / np.sqrt(redundancy.share[rows])
    error[rows] = sigmas / np.linalg.norm(sigmas) * redundancy.problem.sigma[rows]
    return error


def _cover(
    sites: CandidateSites, redundancy: Redundancy, critical: list[Ints], limit: int
) -> list[Recommendation]:
    """Greedy set cover, by the share of each hidden error that a new meter's residual shows."""
    free, problem = np.flatnonzero(sites.unmetered_rows()), redundancy.problem
    variance = (problem.sigma**2 + redundancy.factored.variance)[free]
    visible: dict[int, dict[int, float]] = {}
    for k, rows in enumerate(critical):
        share = redundancy.factored.solve(_hidden_error(redundancy, rows))[1][free] ** 2 / variance
        for place in np.flatnonzero(share > MIN_VISIBLE_SHARE):
            of_site = visible.setdefault(int(sites.of_row[free[place]]), {})
            of_site[k] = max(of_site.get(k, 0.0), share[place])
    chosen: list[Recommendation] = []
    while visible and len(chosen) < limit:
        site = max(visible, key=lambda s: (len(visible[s]), round(sum(visible[s].values()), 6)))
        covered = visible[site]
        chosen.append(_recommendation(sites, site, [critical[k] for k in covered]))
        left = {s: {k: v for k, v in of.items() if k not in covered} for s, of in visible.items()}
        visible = {s: shares for s, shares in left.items() if shares}
    return chosen


def _recommendation(sites: CandidateSites, site: int, critical: list[Ints]) -> Recommendation:
    points = sites.prepared.meters.points_of(np.concatenate(critical))
    names = listed(dict.fromkeys(sites.model.points.name[k] or "a new meter" for k in points))
    if len(critical[0]) == 1:
        return Recommendation(site, "critical_meter", f"checks {names}")
    return Recommendation(site, "critical_set", f"helps to pin an error among {names}")


def _for_tolerance(sites: CandidateSites, limit: int) -> list[Recommendation]:
    best = best_reinforcement(sites, limit)
    if best is None:
        return []
    buses = listed(sites.prepared.topology.partition.labels.id[best.buses].tolist())
    reason = f"raises the tolerated count at buses {buses} to {best.tolerated}"
    if len(best.sites) > 1:
        reason += f", as one of {len(best.sites)} meters"
    return [Recommendation(site, "tolerance", reason) for site in best.sites]
