"""The subsystem stage of a frame: powers by cycle and branch, voltages and angles by island."""

from dataclasses import replace

import numpy as np

from gridtrim.engine.baddata.context import FitContext
from gridtrim.engine.baddata.subsystems.levels import outlying_angles, outlying_voltages
from gridtrim.engine.baddata.subsystems.survey import metering_of, subsystems_at
from gridtrim.engine.baddata.subsystems.verdicts import (
    Linearisation,
    SubsystemVerdicts,
    judge_subsystems,
)
from gridtrim.engine.network.equations import flow_derivatives
from gridtrim.engine.problem.gauss_newton import residuals_at
from gridtrim.engine.problem.penalties import JUMPED_PENALTY
from gridtrim.engine.problem.thresholds import FITS_BADLY, VOLTAGE_CUTOFF
from gridtrim.engine.runtime.arrays import Floats, Ints, Mask
from gridtrim.engine.runtime.budget import Work


def _affordable(context: FitContext, owners: Ints, residual: Floats) -> Ints:
    """Only one with a misfit needs a search. They leave half of the budget to the pockets."""
    problem, most = context.problem, context.budget.affords(Work.SUBSYSTEM) // 2
    if len(owners) <= most:
        return owners
    topology, off = problem.topology, abs(residual) > FITS_BADLY * context.noise
    buses = np.bincount(problem.meters.bus[off], minlength=len(topology.island)) > 0
    return subsystems_at(topology.incidence, topology.cover, owners, buses)[:most]


def subsystem_stage(
    context: FitContext, state: Floats, excluded: Mask, suspect: Mask | None
) -> SubsystemVerdicts:
    """Judge the subsystems that have a suspect row, or else all, by the model at this state."""
    problem, topology, meters = (context.problem, context.problem.topology, context.problem.meters)
    usable, owners = problem.tested & ~excluded, topology.subsystems
    if context.start.focus is not None:
        suspect = context.in_focus(usable if suspect is None else suspect)
    if suspect is not None:
        buses = np.bincount(meters.bus[suspect], minlength=len(state)) > 0
        owners = subsystems_at(topology.incidence, topology.cover, owners, buses)
    residual = residuals_at(problem, state)
    owners = _affordable(context, owners, residual * usable)
    by_error = np.zeros((0, 2, 3))
    if problem.spread:
        by_error = problem.sensitivity(state, problem.spread * context.scale).of_flows
    penalty = context.evidence.penalty
    penalty = np.where(
        np.isnan(context.evidence.jump), penalty, np.minimum(penalty, JUMPED_PENALTY)
    )
    linearised = Linearisation(
        flow_derivatives(topology.incidence, topology.admittance, state),
        by_error,
        residual,
        context.noise,
        penalty,
    )
    verdicts = judge_subsystems(
        metering_of(problem, usable), topology.cover, linearised, owners, context.budget.pool
    )
    volts = np.flatnonzero(usable & meters.is_voltage)
    bad, island = (
        verdicts.bad & ~problem.layout.is_certain,
        problem.observability.island[meters.bus[volts]],
    )
    wanted = np.ones(len(volts), bool) if suspect is None else suspect[volts]
    bad[volts] = outlying_voltages(
        residual[volts], VOLTAGE_CUTOFF * context.noise[volts], island, wanted
    )
    rows = outlying_angles(problem, residual, VOLTAGE_CUTOFF * context.noise, usable)
    bad[rows] = True if suspect is None else suspect[rows]
    context.budget.searched = max(context.budget.searched, verdicts.searched)
    context.budget.spend(Work.SUBSYSTEM, verdicts.searched)
    context.budget.charge("lts")
    return replace(verdicts, bad=bad)
