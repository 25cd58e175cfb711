"""Each generator's and load's share of its bus's injection."""

import numpy as np

from gridtrim.engine.measurements.parts import REACTIVE, signed_per_unit
from gridtrim.engine.methods.limits import MOST_ROUNDS, generator_limits, limited_buses
from gridtrim.engine.problem.estimate import BusState, EquipmentState, PointState, Verdict
from gridtrim.engine.problem.model import GridModel
from gridtrim.engine.problem.prepared import PreparedFrame
from gridtrim.engine.runtime.arrays import Floats
from gridtrim.engine.topology.processor import split_statuses

UNMETERED = 1e8  # times a meter's variance: what no meter sees takes up all that is left over
LEAST_SIZE_PU = 1e-3  # equipment that is idle in the file still takes a share


def _shares(
    model: GridModel, prepared: PreparedFrame, points: PointState, reactive: bool, total: Floats
) -> Floats:
    """The injections nearest to the meters, and then to the file, that add up at each bus."""
    parts, topology, network = model.parts, prepared.topology, model.network
    power = np.r_[network.generators.power * network.generators.in_service, -network.loads.power]
    power = np.r_[power, np.zeros(len(parts.node) - len(power))]
    attached = topology.sections.attached[parts.node]
    bus = topology.partition.bus_of_node[parts.node]
    guess, size = (power.imag if reactive else power.real) * attached, abs(power) + LEAST_SIZE_PU
    believed = np.isin(points.verdict, (Verdict.GOOD, Verdict.UNTESTED, Verdict.UNUSED))
    chosen = np.flatnonzero(believed & (np.isin(model.points.kind, REACTIVE) == reactive))
    position, part = parts.covered_by(chosen)
    point, share = chosen[position], size[part] / np.bincount(position, size[part])[position]
    per_unit = signed_per_unit(model.points, point)
    spare = points.measured[point] * per_unit - np.bincount(position, guess[part])[position]
    # A point that meters several parts says less of each than one that meters it alone.
    weight = 1 / ((prepared.sigmas[point] * per_unit) ** 2 + (1 - share) * size[part] ** 2)
    trust = np.bincount(part, weight, len(bus)) + 1 / (UNMETERED * size)
    guess = guess + np.bincount(part, weight * share * spare, len(bus)) / trust
    guess, give = guess * attached, attached / trust
    low, high = np.repeat([[-np.inf], [np.inf]], len(bus), axis=1)
    if reactive and model.has_limits:
        units = np.flatnonzero(limited_buses(model, prepared)[bus[: len(network.generators.node)]])
        low[units], high[units] = generator_limits(network)[:, units]
    for _ in range(MOST_ROUNDS):
        left = (total - np.bincount(bus, guess, len(total))) / np.maximum(
            np.bincount(bus, give, len(total)), 1e-300
        )
        shares = np.where(attached, guess + give * left[bus], 0.0)
        if not (beyond := attached & ((shares < low) | (shares > high)) & (give > 0)).any():
            break
        guess, give = np.where(beyond, shares.clip(low, high), guess), give * ~beyond
    return shares


def equipment_state(
    model: GridModel, prepared: PreparedFrame, buses: BusState, points: PointState
) -> EquipmentState:
    network, topology, base = model.network, prepared.topology, model.network.base_mva
    p, q = (
        np.where(prepared.observed.live, column / base, 0.0)
        for column in (buses.p_mw, buses.q_mvar)
    )
    with np.errstate(invalid="ignore", over="ignore"):
        power = _shares(model, prepared, points, False, p).astype(complex) * base
        power.imag = _shares(model, prepared, points, True, q) * base
    power[~prepared.observed.live[topology.partition.bus_of_node[model.parts.node]]] = 0
    generators, loads = len(network.generators.node), len(network.loads.node)
    return EquipmentState(
        node_bus=topology.partition.bus_of_node,
        node_attached=topology.sections.attached,
        switch_closed=split_statuses(network, topology.closed)[1],
        shunt_closed=topology.shunts,
        generator_power=power[:generators],
        load_power=-power[generators : generators + loads],
    )
