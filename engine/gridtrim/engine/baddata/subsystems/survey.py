"""Each subsystem's meters, surplus and tolerated count (Cheniae 1994, section 4.5.4)."""

import numpy as np

from gridtrim.engine.baddata.subsystems.members import (
    Metering,
    buses_of,
    cycle_of,
    members_of,
    surpluses,
)
from gridtrim.engine.network.equations import Incidence
from gridtrim.engine.problem.estimate import Subsystem
from gridtrim.engine.problem.least_squares import Problem
from gridtrim.engine.runtime.arrays import Ints, Mask
from gridtrim.engine.runtime.jit import kernel
from gridtrim.engine.topology.cycles import CycleCover


def subsystem_table(problem: Problem, excluded: Mask) -> list[Subsystem]:
    topology = problem.topology
    counts = survey(
        metering_of(problem, problem.tested), topology.cover, topology.subsystems, excluded
    )
    table = []
    for owner, (active, reactive) in zip(
        topology.subsystems.tolist(), counts.tolist(), strict=True
    ):
        cycle, surplus = cycle_of(topology.cover, owner), min(active[1], reactive[1])
        subsystem = Subsystem(
            kind="radial" if len(cycle) == 1 else "cyclic",
            buses=topology.partition.labels.id[subsystem_buses(problem, owner)].tolist(),
            branches=(cycle // 2 + 1).tolist(),
            meters=active[0] + reactive[0],
            surplus=surplus,
            tolerated=max(surplus, 0) // 2,
            outliers=active[2] + reactive[2],
        )
        table.append(subsystem)
    return table


@kernel
def subsystems_at(incidence: Incidence, cover: CycleCover, owners: Ints, buses: Mask) -> Ints:
    out, count = np.empty(len(owners), np.int64), 0
    for owner in owners:
        for t in cycle_of(cover, owner):
            if buses[incidence.bus[t]] or buses[incidence.bus[t ^ 1]]:
                out[count], count = owner, count + 1
                break
    return out[:count]


@kernel
def survey(grid: Metering, cover: CycleCover, owners: Ints, excluded: Mask) -> Ints:
    """(subsystems, P or Q, 3): the meters, the surplus, and how many of the meters are excluded."""
    out = np.zeros((len(owners), 2, 3), np.int64)
    for k, owner in enumerate(owners):
        members = members_of(grid, cycle_of(cover, owner))
        out[k, 0, 1], out[k, 1, 1] = surpluses(grid, cycle_of(cover, owner), members)
        for row, part in zip(members.row, members.reactive):  # noqa: B905
            out[k, part, 0] += 1
            out[k, part, 2] += excluded[row]
    return out


def subsystem_buses(problem: Problem, owner: int) -> Ints:
    return buses_of(problem.topology.incidence, cycle_of(problem.topology.cover, owner))


def metering_of(problem: Problem, usable: Mask) -> Metering:
    topology, meters = problem.topology, problem.meters
    return Metering(
        topology.incidence,
        topology.joined,
        meters.bus_start,
        meters.quantity,
        usable,
        problem.layout.is_zero,
        np.zeros_like(usable),
    )
