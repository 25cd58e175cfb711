"""Each subsystem's meters, surplus and tolerated count (Cheniae 1994, section 4.5.4)."""

from gridtrim.engine.arrays import Mask
from gridtrim.engine.estimate import Subsystem
from gridtrim.engine.lts.stage import metering_of, subsystem_buses, survey
from gridtrim.engine.lts.subsystems import cycle_of
from gridtrim.engine.solvers.problem import Problem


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
