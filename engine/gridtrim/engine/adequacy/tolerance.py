"""The fewest meters that raise the tolerated count of one of the weakest subsystems."""

from typing import NamedTuple

import numpy as np

from gridtrim.engine.adequacy.sites import CandidateSites
from gridtrim.engine.baddata.subsystems.survey import (
    metering_of,
    subsystem_buses,
    subsystems_at,
    survey,
)
from gridtrim.engine.problem.least_squares import Problem
from gridtrim.engine.runtime.arrays import Ints, Mask, spans

SUBSYSTEMS_TRIED = 100  # each piece of advice compares this many of the weakest subsystems


class Reinforcement(NamedTuple):
    """The sites whose meters raise one subsystem's tolerated count, and the count they give."""

    sites: list[int]
    buses: Ints  # of the subsystem
    tolerated: int  # with the new meters


def _surplus(problem: Problem, usable: Mask, owners: Ints) -> Ints:
    counts = survey(metering_of(problem, usable), problem.topology.cover, owners, usable)
    surplus: Ints = counts[:, :, 1].min(axis=1)
    return surplus


def _tolerated(problem: Problem, usable: Mask, owners: Ints) -> Ints:
    return np.maximum(_surplus(problem, usable, owners), 0) // 2


def _fewest_sites(sites: CandidateSites, free: Mask, owner: int, wanted: int) -> Reinforcement:
    """Meter every site at the subsystem's buses, then remove each that the count does not need."""
    problem, owners = sites.prepared.problem, np.array([owner])
    buses = subsystem_buses(problem, owner)
    rows = spans(problem.meters.bus_start, buses)
    rows, usable, needed = rows[free[rows]], problem.tested.copy(), []
    usable[rows] = True
    for site in np.unique(sites.of_row[rows]).tolist():  # injections go first: salvage can fail
        site_rows = rows[sites.of_row[rows] == site]
        usable[site_rows] = False
        if _tolerated(problem, usable, owners)[0] < wanted:
            usable[site_rows] = True
            needed.append(site)
    return Reinforcement(needed, buses, wanted)


def _added_surplus(sites: CandidateSites, free: Mask, option: Reinforcement) -> int:
    """The surplus that these meters add, summed over the subsystems at their buses."""
    problem, topology = sites.prepared.problem, sites.prepared.topology
    touched = np.zeros(len(topology.island), bool)
    touched[option.buses] = True
    owners = subsystems_at(topology.incidence, topology.cover, topology.subsystems, touched)
    usable = problem.tested | (free & np.isin(sites.of_row, option.sites))
    before, after = (_surplus(problem, rows, owners) for rows in (problem.tested, usable))
    return int((after - before).sum())


def best_reinforcement(sites: CandidateSites, limit: int) -> Reinforcement | None:
    """The lowest count first, then the fewest meters, then the most help to the neighbours."""
    problem, free = sites.prepared.problem, sites.unmetered_rows()
    owners = problem.topology.subsystems
    surplus = _surplus(problem, problem.tested, owners)
    now = np.maximum(surplus, 0) // 2
    ranked = np.lexsort((-surplus, now))
    ranked = ranked[(_tolerated(problem, problem.tested | free, owners) > now)[ranked]]
    tried = ranked[:SUBSYSTEMS_TRIED]
    options = [_fewest_sites(sites, free, int(owners[k]), int(now[k]) + 1) for k in tried]
    options = [option for option in options if len(option.sites) <= limit]
    if not options:
        return None
    least = min((option.tolerated, len(option.sites)) for option in options)
    cheapest = [option for option in options if (option.tolerated, len(option.sites)) == least]
    return max(cheapest, key=lambda option: _added_surplus(sites, free, option))
