"""What an explanation of a frame costs at each bus, so that two topologies can be compared."""

import numpy as np

from gridtrim.engine.measurements.meters import Role
from gridtrim.engine.problem.history import gather_evidence
from gridtrim.engine.problem.model import GridModel
from gridtrim.engine.problem.outcome import SolvedFrame
from gridtrim.engine.problem.penalties import (
    ASSUMED_PENALTY,
    GROUP_PENALTY,
    HALF_OPEN,
    IMPOSSIBLE,
    OUTDATED_PENALTY,
    outlier_penalties,
)
from gridtrim.engine.problem.prepared import PreparedFrame
from gridtrim.engine.runtime.arrays import Floats, Mask
from gridtrim.engine.status_errors.candidates import assumed_slots
from gridtrim.engine.status_errors.suspects import disconnected_parts


def status_penalty(
    model: GridModel, prepared: PreparedFrame, closed: Mask, penalty: float
) -> float:
    """Of the statuses in which this vector differs from the reports."""
    statuses, wrong = model.statuses, np.flatnonzero(closed != prepared.reported)
    _, first, count = np.unique(statuses.source[wrong], return_index=True, return_counts=True)
    half = np.count_nonzero(count < statuses.breadth[wrong[first]])
    return float(
        np.where(assumed_slots(model, prepared)[wrong[first]], ASSUMED_PENALTY, penalty).sum()
        + HALF_OPEN * half
    )


def _outlier_penalties(
    solved: SolvedFrame, scale: float, penalty: float, jump_penalty: float
) -> Floats:
    """Of each excluded row. Those that share a cause share its penalty."""
    problem, outcome, fit = solved.prepared.problem, solved.outcome, solved.outcome.fit
    rows, noise = np.flatnonzero(fit.excluded), problem.sigma * scale
    # Not the verdicts that a trial started from: every outlier nearby would cost less in it.
    history = solved.start.inherited or solved.start.history
    evidence = gather_evidence(problem, history, noise, penalty, jump_penalty)[0]
    alone = outlier_penalties(evidence, rows, fit.residual / noise, fit.factored.variance)
    explained = ~np.isnan(evidence.jump[rows]) & (alone < (penalty + jump_penalty) / 2)
    group = np.where(outcome.cause[rows] != 0, problem.meters.groups.of_row[rows], -1)
    _, member, size = np.unique(group, return_inverse=True, return_counts=True)
    mostly = (np.bincount(member, explained) > size / 2)[member]
    shared = GROUP_PENALTY * np.where(mostly, jump_penalty, penalty) / size[member]
    return 1 + np.where(group >= 0, shared, alone)


def bus_costs(
    model: GridModel, solved: SolvedFrame, scale: float, penalty: float, jump_penalty: float
) -> Floats:
    prepared, observed, fit = solved.prepared, solved.prepared.observed, solved.outcome.fit
    meters, readings, n = prepared.meters, prepared.readings, len(observed.live)
    live, is_meter = observed.live[meters.bus], meters.role == Role.METER
    # No row costs more than its rejection would, even in a fit that went astray.
    cost = np.fmin((fit.residual / scale) ** 2 * prepared.problem.weight, IMPOSSIBLE * penalty)
    cost[fit.excluded] = _outlier_penalties(solved, scale, penalty, jump_penalty)
    if ageing := prepared.problem.ageing:
        is_old = ageing.is_old & ~ageing.was_wrong & fit.excluded
        cost[is_old] = np.minimum(cost[is_old], OUTDATED_PENALTY)
    # An untested reading costs what a good one does, or a blind spot would look attractive.
    cost[is_meter & ~prepared.problem.tested] = 1.0
    cost[is_meter & live & prepared.readings.impossible] = IMPOSSIBLE * penalty
    # On a dead bus, all but the angles should read zero.
    dead = np.flatnonzero(is_meter & ~live & ~np.isnan(readings.value) & ~meters.is_angle)
    cost[dead] = np.minimum((readings.value[dead] / readings.sigma[dead] / scale) ** 2, penalty)
    costs = np.bincount(meters.bus, cost, n).astype(float)
    if fit.errors is not None:
        ends = observed.topology.incidence.bus
        costs += np.bincount(ends, np.repeat((fit.errors**2).sum(axis=1), 2), n) / (2 * scale**2)
    # Only a voltage meter can tell a dead bus from an idle one, and idle is far likelier.
    seen_dead = (
        np.bincount(
            observed.topology.island[meters.bus[dead[meters.is_voltage[dead]]]], minlength=n
        )
        > 0
    )
    costs[~observed.live & ~seen_dead[observed.topology.island]] += penalty
    # A generator that runs on by itself is rarer still than the trip that would have left it so.
    _, first, size = np.unique(observed.topology.island, return_index=True, return_counts=True)
    costs[first] += penalty * (observed.live[first] & (size < size.max()))
    stray = observed.topology.partition.bus_of_node[
        model.parts.node[disconnected_parts(model, prepared)]
    ]
    sourceless = np.flatnonzero(observed.live & ~observed.sourced)
    np.add.at(costs, np.r_[stray, sourceless], IMPOSSIBLE * penalty)
    return costs
