"""The subsystem stage of a frame, and the survey of what each subsystem can survive."""

from dataclasses import replace

import numpy as np

from gridtrim.engine.arrays import Floats, Ints, Mask
from gridtrim.engine.jit import kernel
from gridtrim.engine.lts.angles import outlying_angles
from gridtrim.engine.lts.subsystems import Metering, buses_of, cycle_of, members_of, surpluses
from gridtrim.engine.lts.trial import Trial
from gridtrim.engine.lts.verdicts import Point, Verdicts, judge_subsystems
from gridtrim.engine.lts.voltages import outlying_voltages
from gridtrim.engine.network.equations import Wiring, flow_slopes
from gridtrim.engine.solvers.gauss_newton import residuals
from gridtrim.engine.solvers.problem import Problem
from gridtrim.engine.topology.cycles import Cover

JUMPED_PRICE = 12.0  # a subsystem cannot tell whether a jump is explained, so it goes half way
VOLTAGE_CUTOFF = 6.0  # sigmas: it allows for the error in the shape of the voltages


@kernel
def subsystems_at(wiring: Wiring, cover: Cover, owners: Ints, buses: Mask) -> Ints:
    out, count = np.empty(len(owners), np.int64), 0
    for owner in owners:
        for t in cycle_of(cover, owner):
            if buses[wiring.bus[t]] or buses[wiring.bus[t ^ 1]]:
                out[count], count = owner, count + 1
                break
    return out[:count]


@kernel
def survey(grid: Metering, cover: Cover, owners: Ints, excluded: Mask) -> Ints:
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
    return buses_of(problem.topology.wiring, cycle_of(problem.topology.cover, owner))


def metering_of(problem: Problem, usable: Mask) -> Metering:
    topology, meters = problem.topology, problem.layout.meters
    return Metering(
        topology.wiring,
        topology.joined,
        meters.bus_start,
        meters.quantity,
        usable,
        problem.layout.is_zero,
        np.zeros_like(usable),
    )


def subsystem_stage(trial: Trial, state: Floats, excluded: Mask, suspect: Mask | None) -> Verdicts:
    """Judge the subsystems that have a suspect row, or else all, by the model at this state."""
    problem, topology, meters = trial.problem, trial.problem.topology, trial.problem.layout.meters
    usable, owners = problem.tested & ~excluded, topology.subsystems
    if suspect is not None:
        buses = np.bincount(meters.bus[suspect], minlength=len(state)) > 0
        owners = subsystems_at(topology.wiring, topology.cover, owners, buses)
    residual = residuals(problem.value, problem.measure(state), meters.quantity)
    price = trial.evidence.price
    price = np.where(np.isnan(trial.evidence.jump), price, np.minimum(price, JUMPED_PRICE))
    point = Point(
        flow_slopes(topology.wiring, topology.admittance, state), residual, trial.noise, price
    )
    verdicts = judge_subsystems(
        metering_of(problem, usable), topology.cover, point, owners, trial.effort.pool
    )
    volts = np.flatnonzero(usable & meters.is_voltage)
    bad, island = verdicts.bad.copy(), problem.view.island[meters.bus[volts]]
    wanted = np.ones(len(volts), bool) if suspect is None else suspect[volts]
    bad[volts] = outlying_voltages(
        residual[volts], VOLTAGE_CUTOFF * trial.noise[volts], island, wanted
    )
    if meters.extras:
        rows = outlying_angles(
            problem, meters.extras, residual, VOLTAGE_CUTOFF * trial.noise, usable
        )
        bad[rows] = True if suspect is None else suspect[rows]
    trial.effort.searched = max(trial.effort.searched, verdicts.searched)
    trial.effort.charge("lts")
    return replace(verdicts, bad=bad)
