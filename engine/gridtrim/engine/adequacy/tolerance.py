"""The fewest meters that raise the tolerated count of one of the weakest subsystems."""

from typing import NamedTuple

import numpy as np

from gridtrim.engine.adequacy.sites import Sites
from gridtrim.engine.baddata.subsystems.survey import (
    metering_of,
    subsystem_buses,
    subsystems_at,
    survey,
)
from gridtrim.engine.problem.least_squares import Problem
from gridtrim.engine.runtime.arrays import Ints, Mask, spans

SEARCHED = 100  # of the weakest subsystems that can be helped, for each one that is


class Reinforcement(NamedTuple):
    sites: list[int]
    buses: Ints  # of the subsystem
    tolerated: int  # with the new meters


def _surplus(problem: Problem, usable: Mask, owners: Ints) -> Ints:
    counts = survey(metering_of(problem, usable), problem.topology.cover, owners, usable)
    surplus: Ints = counts[:, :, 1].min(axis=1)
    return surplus


def _tolerated(problem: Problem, usable: Mask, owners: Ints) -> Ints:
    return np.maximum(_surplus(problem, usable, owners), 0) // 2


def _fewest(sites: Sites, free: Mask, owner: int, wanted: int) -> Reinforcement:
    """Fill every site at the subsystem's buses, and empty each that the count can do without."""
    problem, owners = sites.prepared.problem, np.array([owner])
    buses = subsystem_buses(problem, owner)
    rows = spans(problem.meters.bus_start, buses)
    rows, usable, needed = rows[free[rows]], problem.tested.copy(), []
    usable[rows] = True
    for site in np.unique(sites.of_row[rows]).tolist():  # injections go first: salvage can fail
        its = rows[sites.of_row[rows] == site]
        usable[its] = False
        if _tolerated(problem, usable, owners)[0] < wanted:
            usable[its] = True
            needed.append(site)
    return Reinforcement(needed, buses, wanted)


def _gain(sites: Sites, free: Mask, option: Reinforcement) -> int:
    """The surplus that it adds to all the subsystems that it touches."""
    problem, topology = sites.prepared.problem, sites.prepared.topology
    touched = np.zeros(len(topology.island), bool)
    touched[option.buses] = True
    owners = subsystems_at(topology.incidence, topology.cover, topology.subsystems, touched)
    usable = problem.tested | (free & np.isin(sites.of_row, option.sites))
    return int(
        (_surplus(problem, usable, owners) - _surplus(problem, problem.tested, owners)).sum()
    )


def best_reinforcement(sites: Sites, most: int) -> Reinforcement | None:
    """The lowest count first, then the fewest meters, then the most help to the neighbours."""
    problem, free, owners = (
        sites.prepared.problem,
        sites.free_rows(),
        sites.prepared.topology.subsystems,
    )
    surplus = _surplus(problem, problem.tested, owners)
    now = np.maximum(surplus, 0) // 2
    ranked = np.lexsort((-surplus, now))
    ranked = ranked[(_tolerated(problem, problem.tested | free, owners) > now)[ranked]]
    options = [_fewest(sites, free, int(owners[k]), int(now[k]) + 1) for k in ranked[:SEARCHED]]
    options = [option for option in options if len(option.sites) <= most]
    if not options:
        return None
    least = min((option.tolerated, len(option.sites)) for option in options)
    cheapest = [option for option in options if (option.tolerated, len(option.sites)) == least]
    return max(cheapest, key=lambda option: _gain(sites, free, option))
