"""The taps, phase shifters and shunts whose move could have made a frame's new outliers."""

import numpy as np

from gridtrim.engine.network.equations import MAGNITUDE
from gridtrim.engine.network.quantities import flow_of, injection_of
from gridtrim.engine.problem.history import certain
from gridtrim.engine.problem.outcome import SolvedFrame
from gridtrim.engine.problem.parameters import Mobility, Parameter, ParameterTable
from gridtrim.engine.problem.thresholds import FITS_BADLY, JUMPED
from gridtrim.engine.runtime.arrays import Ints, Mask, rows_of

BEND = 0.05  # the share of a move by which the linear model may misjudge it


def _quantities_with(solved: SolvedFrame, rows: Mask) -> Mask:
    has_row = np.zeros(len(solved.outcome.fit.quantities), bool)
    has_row[solved.prepared.meters.quantity[rows]] = True
    return has_row


def _is_balanced(solved: SolvedFrame, buses: Ints) -> Mask:
    """Whether the reactive power at each of these adds up, by believed meters alone."""
    problem, fit = solved.prepared.problem, solved.outcome.fit
    topology, n = problem.topology, len(fit.state)
    is_believed = _quantities_with(solved, problem.tested & ~fit.excluded)
    ends = topology.incidence.bus.reshape(-1, 2)
    flows, has_gap = is_believed[flow_of(n, np.arange(ends.size), 1)], np.zeros(n, bool)
    has_gap[ends[topology.joined & ~(flows[0::2] | flows[1::2])]] = True
    return np.asarray(is_believed[injection_of(n, buses, 1)] & ~has_gap[buses])


def _has_one_lone_jump(table: ParameterTable, solved: SolvedFrame, parameters: Ints) -> Mask:
    """Whether all that is wrong near each is one meter, which jumped while nothing else moved.

    An error that is just the size of a shunt does not count: that may have been switched off.
    """
    problem, fit, scale = solved.prepared.problem, solved.outcome.fit, solved.outcome.scale
    meters, incidence = problem.meters, problem.topology.incidence
    rows = rows_of((fit.excluded | (abs(fit.normalised) > FITS_BADLY * scale)) & ~meters.is_active)
    noise, error, bus = problem.sigma[rows] * scale, fit.residual[rows], meters.bus[rows]
    jump = (problem.value[rows] - solved.start.history.trusted[rows]) / noise
    is_lone = certain(fit.excluded[rows], jump, error / noise, fit.normalised[rows] / scale)
    size = abs(problem.topology.admittance.shunt.imag) * fit.state[:, MAGNITUDE] ** 2
    far = np.where(meters.is_flow[rows], incidence.bus[meters.terminal[rows] ^ 1], bus)
    spread = scale * np.sqrt(problem.sigma[rows] ** 2 + fit.factored.variance[rows])
    for at in (bus, far):
        is_lone &= abs(abs(error) - size[at]) > JUMPED * spread + BEND * size[at]
    own = np.bincount(bus, 2 - is_lone, len(size))
    around = own + np.bincount(
        incidence.bus, own[incidence.bus.reshape(-1, 2)[:, ::-1].ravel()], len(own)
    )
    return np.asarray(around[table.end_buses(problem.topology, parameters)].max(axis=1) < 2)


def suspect_parameters(
    table: ParameterTable, solved: SolvedFrame, parameters: Ints, new: Ints
) -> Ints:
    """Of these, those within a branch of a new outlier of a kind that they bear on.

    A move changes the branch's own flow, or else the voltage at one end. So believed meters that
    have stood still there rule it out.
    """
    problem, outcome = solved.prepared.problem, solved.outcome
    meters, topology, n = problem.meters, problem.topology, len(outcome.fit.state)
    kind, ends = table.kind[parameters], table.end_buses(topology, parameters)
    believed = problem.tested & ~outcome.fit.excluded
    change = abs(problem.value - solved.start.history.trusted)
    steady = believed & (change < JUMPED * outcome.scale * solved.prepared.readings.sigma)
    if problem.ageing:
        steady &= ~problem.ageing.is_old
    is_steady = _quantities_with(solved, steady)

    def beside(chosen: Mask) -> Mask:
        near = topology.near(meters.bus[new[chosen]], 1)
        return np.asarray(near[ends[:, 0]] | near[ends[:, 1]])

    is_shunt, is_ratio = kind == Parameter.SUSCEPTANCE, kind == Parameter.RATIO
    terminal = 2 * table.row[parameters] * ~is_shunt
    flow, twin = flow_of(n, terminal, is_ratio), flow_of(n, terminal + 1, is_ratio)
    is_active, is_voltage = meters.is_active[new], meters.is_voltage[new]
    active, reactive = beside(is_active | ~(meters.is_power[new] | is_voltage)), beside(~is_active)
    bears_on = (active & ~is_ratio) | (reactive & (kind != Parameter.SHIFT))
    suspect = bears_on & (is_shunt | ~(is_steady[flow] | is_steady[twin]))
    suspect |= is_ratio & beside(is_voltage) & ~(is_steady[ends[:, 0]] & is_steady[ends[:, 1]])
    if len(shunts := rows_of(is_shunt & suspect)):
        suspect[shunts] = reactive[shunts] & ~_is_balanced(solved, ends[shunts, 0])
    # What the file lists no steps for needs more than one meter to speak for it.
    is_unlisted = (table.mobility[parameters] == Mobility.UNLISTED) & (is_shunt | is_ratio)
    is_unlisted &= solved.prepared.parameters[parameters] == table.file[parameters]
    if len(unlisted := rows_of(is_unlisted & suspect)):
        suspect[unlisted] = ~_has_one_lone_jump(table, solved, parameters[unlisted])
    return parameters[rows_of(suspect)]
