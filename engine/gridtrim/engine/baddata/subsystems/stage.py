"""The subsystem stage of a frame, and the survey of what each subsystem can survive."""

from dataclasses import replace

import numpy as np

from gridtrim.engine.baddata.context import FitContext
from gridtrim.engine.baddata.subsystems.levels import outlying_angles, outlying_voltages
from gridtrim.engine.baddata.subsystems.survey import (
    metering_of,
    subsystems_at,
)
from gridtrim.engine.baddata.subsystems.verdicts import (
    Linearisation,
    SubsystemVerdicts,
    judge_subsystems,
)
from gridtrim.engine.network.equations import flow_derivatives
from gridtrim.engine.problem.gauss_newton import residuals
from gridtrim.engine.runtime.arrays import Floats, Mask

JUMPED_PENALTY = 12.0  # a subsystem cannot tell whether a jump is explained, so it goes half way
VOLTAGE_CUTOFF = 6.0  # sigmas: it allows for the error in the shape of the voltages


def subsystem_stage(
    context: FitContext, state: Floats, excluded: Mask, suspect: Mask | None
) -> SubsystemVerdicts:
    """Judge the subsystems that have a suspect row, or else all, by the model at this state."""
    problem, topology, meters = (
        context.problem,
        context.problem.topology,
        context.problem.meters,
    )
    usable, owners = problem.tested & ~excluded, topology.subsystems
    if suspect is not None:
        buses = np.bincount(meters.bus[suspect], minlength=len(state)) > 0
        owners = subsystems_at(topology.incidence, topology.cover, owners, buses)
    residual = residuals(problem.value, problem.measure(state), meters.quantity)
    penalty = context.evidence.penalty
    penalty = np.where(
        np.isnan(context.evidence.jump), penalty, np.minimum(penalty, JUMPED_PENALTY)
    )
    linearised = Linearisation(
        flow_derivatives(topology.incidence, topology.admittance, state),
        residual,
        context.noise,
        penalty,
    )
    verdicts = judge_subsystems(
        metering_of(problem, usable), topology.cover, linearised, owners, context.budget.pool
    )
    volts = np.flatnonzero(usable & meters.is_voltage)
    bad, island = verdicts.bad.copy(), problem.observability.island[meters.bus[volts]]
    wanted = np.ones(len(volts), bool) if suspect is None else suspect[volts]
    bad[volts] = outlying_voltages(
        residual[volts], VOLTAGE_CUTOFF * context.noise[volts], island, wanted
    )
    if meters.derived:
        rows = outlying_angles(
            problem, meters.derived, residual, VOLTAGE_CUTOFF * context.noise, usable
        )
        bad[rows] = True if suspect is None else suspect[rows]
    context.budget.searched = max(context.budget.searched, verdicts.searched)
    context.budget.charge("lts")
    return replace(verdicts, bad=bad)
