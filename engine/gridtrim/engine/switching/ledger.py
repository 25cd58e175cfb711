"""What an explanation of a frame costs at each bus, so that two topologies can be compared."""

import numpy as np

from gridtrim.engine.arrays import Floats, Mask
from gridtrim.engine.lts.prices import DRIFT_VARIANCE, GROUP_PRICE, JUMPED, STEADY, STEADY_EXTRA
from gridtrim.engine.metering.meters import Role
from gridtrim.engine.outcome import Attempt
from gridtrim.engine.scene import Model, Scene
from gridtrim.engine.switching.moves import assumed_slots
from gridtrim.engine.switching.suspects import stray_parts

ASSUMED_PRICE = 4.0  # of a status that nobody reports; a reported one costs what a meter does
HALF_OPEN = 8.0  # more, for one end of a branch whose point speaks for both
IMPOSSIBLE = 2.0  # meters: for 0 kV on a live bus, a live bus without a source, and the like


def status_price(model: Model, scene: Scene, closed: Mask, price: float) -> float:
    """Of the statuses in which this vector differs from the reports."""
    statuses, wrong = model.statuses, np.flatnonzero(closed != scene.reported)
    _, first, count = np.unique(statuses.source[wrong], return_index=True, return_counts=True)
    half = np.count_nonzero(count < statuses.breadth[wrong[first]])
    return float(
        np.where(assumed_slots(model, scene)[wrong[first]], ASSUMED_PRICE, price).sum()
        + HALF_OPEN * half
    )


def _outlier_prices(attempt: Attempt, scale: float, price: float, jump_price: float) -> Floats:
    """Of each excluded row, as the pockets priced it, less the finer points."""
    problem, outcome, fit = attempt.scene.problem, attempt.outcome, attempt.outcome.fit
    rows = np.flatnonzero(fit.excluded)
    noise = problem.sigma[rows] * scale
    jump, error = (
        (problem.value - attempt.start.history.trusted)[rows] / noise,
        fit.residual[rows] / noise,
    )
    spread = np.sqrt(1 + DRIFT_VARIANCE + fit.linear.variance[rows] / problem.sigma[rows] ** 2)
    explained = (abs(jump) > JUMPED) & (
        abs(error - jump) < np.minimum(STEADY * spread, abs(jump) / 2)
    )
    alone = np.where(explained, jump_price, price + STEADY_EXTRA * (abs(jump) < STEADY))
    group = np.where(outcome.cause[rows] != 0, problem.layout.meters.groups.of_row[rows], -1)
    _, member, size = np.unique(group, return_inverse=True, return_counts=True)
    mostly = (np.bincount(member, explained) > size / 2)[member]
    shared = GROUP_PRICE * np.where(mostly, jump_price, price) / size[member]
    return 1 + np.where(group >= 0, shared, alone)


def bus_costs(
    model: Model, attempt: Attempt, scale: float, price: float, jump_price: float
) -> Floats:
    scene, sight, fit = attempt.scene, attempt.scene.sight, attempt.outcome.fit
    meters, readings, n = scene.problem.layout.meters, scene.readings, len(sight.live)
    live, is_meter = sight.live[meters.bus], meters.role == Role.METER
    # No row costs more than its rejection would, even in a fit that went astray.
    cost = np.fmin((fit.residual / scale) ** 2 * scene.problem.weight, IMPOSSIBLE * price)
    cost[fit.excluded] = _outlier_prices(attempt, scale, price, jump_price)
    # An untested reading costs what a good one does, or a blind spot would look attractive.
    cost[is_meter & ~scene.problem.tested] = 1.0
    cost[is_meter & live & scene.readings.impossible] = IMPOSSIBLE * price
    dead = np.flatnonzero(is_meter & ~live & ~np.isnan(readings.value))  # all should read zero
    if meters.extras:
        dead = np.setdiff1d(dead, meters.extras.row[meters.extras.is_angle])
    cost[dead] = np.minimum((readings.value[dead] / readings.sigma[dead] / scale) ** 2, price)
    costs = np.bincount(meters.bus, cost, n).astype(float)
    # Only a voltage meter can tell a dead bus from an idle one, and idle is far likelier.
    seen_dead = (
        np.bincount(sight.topology.island[meters.bus[dead[meters.is_voltage[dead]]]], minlength=n)
        > 0
    )
    costs[~sight.live & ~seen_dead[sight.topology.island]] += price
    stray = sight.topology.partition.bus_of_node[model.parts.node[stray_parts(model, scene)]]
    sourceless = np.flatnonzero(sight.live & ~sight.sourced)
    np.add.at(costs, np.r_[stray, sourceless], IMPOSSIBLE * price)
    return costs
