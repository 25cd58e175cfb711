"""Hold generators' reactive power within its limits (Monticelli 2000, section IV.E).

After any method, a bus that is beyond a limit gets a row of great weight at that limit, and loses
it again once the other rows pull it back inside.
"""

from dataclasses import replace

import numpy as np

from gridtrim.engine.measurements.meters import Role
from gridtrim.engine.measurements.points import Kind
from gridtrim.engine.network.model import Network
from gridtrim.engine.problem.gauss_newton import converge
from gridtrim.engine.problem.model import GridModel
from gridtrim.engine.problem.outcome import Outcome
from gridtrim.engine.problem.prepared import PSEUDO_SHARE, PreparedFrame
from gridtrim.engine.runtime.arrays import Floats, Ints, Mask

MOST_ROUNDS = 8
SLACK_PU = 1e-4  # by which a limit may be passed: 10 kvar on the usual base
TOLERANCE = 1e-3  # sigmas, of which a guess has very wide ones
FIRMNESS = 1e5  # times the weight with which the other rows hold that injection


def _guessed_buses(prepared: PreparedFrame) -> Mask:
    """Those whose voltage, or only whose injection, rests on pseudo-measurements."""
    meters, guessed = prepared.meters, prepared.observability.pseudo.copy()
    guessed[meters.bus[prepared.observability.used & (meters.role >= Role.FORECAST)]] = True
    return guessed


def limited_buses(model: GridModel, prepared: PreparedFrame) -> Mask:
    """A meter that shows a generator beyond its limit is believed, unless the user says not to."""
    limits = model.settings.limits
    if limits == "everywhere":
        return prepared.observability.island >= 0
    return _guessed_buses(prepared) & (limits == "gaps")


def generator_limits(network: Network) -> Floats:
    """(low or high, generators). One that the file has out of service may be running, or not."""
    low, high = network.generators.q_limits
    return np.where(network.generators.in_service, [low, high], [low.clip(max=0), high.clip(0)])


def _bounds(model: GridModel, prepared: PreparedFrame) -> Floats:
    """(low or high, buses). The file's load counts only where the estimate rests on guesses."""
    network, topology, n = model.network, prepared.topology, len(prepared.observed.live)
    bus_of, attached = topology.partition.bus_of_node, topology.sections.attached
    generators, loads = network.generators, network.loads
    on, limits = attached[generators.node], generator_limits(network)
    at = bus_of[generators.node[on]]
    load = np.bincount(bus_of[loads.node], loads.power.imag * attached[loads.node], n)
    others = np.bincount(bus_of[model.parts.node[len(generators.node) :]], minlength=n) > 0
    known = (np.bincount(at, minlength=n) > 0) & (_guessed_buses(prepared) | ~others)
    bounds = np.array([np.bincount(at, side[on], n) for side in limits]) - load
    return np.where(known & limited_buses(model, prepared), bounds, [[-np.inf], [np.inf]])


def _limit_rows(prepared: PreparedFrame) -> Ints:
    """The guessed Q rows, which every bus with a generator has, whether they are used or not."""
    meters = prepared.meters
    return np.flatnonzero((meters.role == Role.GUESS) & (meters.kind == Kind.Q_INJ))


def within_limits(model: GridModel, prepared: PreparedFrame, outcome: Outcome) -> Outcome:
    if not (model.has_limits and outcome.fit.converged):
        return outcome
    problem, fit, rows = prepared.problem, outcome.fit, _limit_rows(prepared)
    meters = problem.meters
    low, high = _bounds(model, prepared)[:, meters.bus[rows]]
    firm = FIRMNESS / np.maximum(fit.factored.variance[rows], PSEUDO_SHARE**2)
    side = np.zeros(len(rows))  # -1 at its low limit, 1 at its high one
    for _ in range(MOST_ROUNDS):
        power = fit.quantities[meters.quantity[rows]]
        beyond = 1.0 * (power > high + SLACK_PU) - (power < low - SLACK_PU)
        beyond = np.where(side == 0, beyond, side * (side * fit.residual[rows] < 0))
        if np.array_equal(beyond, side):
            break
        value, weight, held = problem.value.copy(), problem.weight.copy(), beyond != 0
        value[rows[held]], weight[rows[held]] = np.where(beyond > 0, high, low)[held], firm[held]
        bounded = replace(problem, value=value, weight=weight)
        if not (bound := converge(bounded, fit.excluded, fit.state, None, TOLERANCE)).converged:
            break
        fit, side = bound, beyond
    return replace(outcome, fit=fit, limited=meters.bus[rows[side != 0]])
