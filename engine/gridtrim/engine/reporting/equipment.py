"""Each generator's and load's share of its bus's injection."""

from typing import NamedTuple

import numpy as np

from gridtrim.engine.measurements.parts import REACTIVE, signed_per_unit
from gridtrim.engine.methods.limits import MOST_ROUNDS, generator_limits, limited_buses
from gridtrim.engine.problem.estimate import (
    BusQuality,
    BusState,
    EquipmentState,
    PointState,
    is_believed,
)
from gridtrim.engine.problem.model import GridModel
from gridtrim.engine.problem.prepared import PreparedFrame
from gridtrim.engine.runtime.arrays import Floats, Mask
from gridtrim.engine.topology.processor import split_statuses

UNMETERED = 1e8  # times a meter's variance: what no meter sees takes up all that is left over
CARRIED = 1e3  # the same, for a reading from before its meter failed
LEAST_SIZE_PU = 1e-3  # equipment that is idle in the file still takes a share


class _Readings(NamedTuple):
    """Each point's reading if it is believed, else its last that was, else NaN."""

    value: Floats
    is_new: Mask


def _readings(model: GridModel, points: PointState, last_good: Floats | None) -> _Readings:
    is_new = is_believed(model.points, points, np.arange(len(points.verdict)))
    carried = np.full(len(is_new), np.nan)
    if last_good is not None:
        carried[model.split_points] = last_good
    return _Readings(np.where(is_new, points.measured, carried), is_new)


def _shares(
    model: GridModel, prepared: PreparedFrame, readings: _Readings, reactive: bool, total: Floats
) -> tuple[Floats, Mask]:
    """The injections nearest to the readings, and then to the file, that add up at each bus.

    Also gives the parts of which the meters show only a sum with others.
    """
    parts, topology, network = model.parts, prepared.topology, model.network
    power = np.r_[network.generators.power * network.generators.in_service, -network.loads.power]
    power = np.r_[power, np.zeros(len(parts.node) - len(power))]
    attached = topology.sections.attached[parts.node]
    bus = topology.partition.bus_of_node[parts.node]
    guess, size = (power.imag if reactive else power.real) * attached, abs(power) + LEAST_SIZE_PU
    chosen = np.flatnonzero(
        ~np.isnan(readings.value) & (np.isin(model.points.kind, REACTIVE) == reactive)
    )
    position, part = parts.covered_by(chosen)
    point, share = chosen[position], size[part] / np.bincount(position, size[part])[position]
    per_unit = signed_per_unit(model.points, point)
    spare = readings.value[point] * per_unit - np.bincount(position, guess[part])[position]
    # A point that meters several parts says less of each than one that meters it alone.
    variance = (prepared.sigmas[point] * per_unit) ** 2 * np.where(
        readings.is_new[point], 1, CARRIED
    )
    weight = 1 / (variance + (1 - share) * size[part] ** 2)
    is_open = attached.copy()
    is_open[part[readings.is_new[point] & (share == 1)]] = False
    is_open &= np.bincount(bus, is_open, len(total))[bus] > 1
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
    return shares, is_open


def equipment_state(
    model: GridModel,
    prepared: PreparedFrame,
    last_good: Floats | None,
    buses: BusState,
    points: PointState,
) -> EquipmentState:
    network, topology, base = model.network, prepared.topology, model.network.base_mva
    p, q = (
        np.where(prepared.observed.live, column / base, 0.0)
        for column in (buses.p_mw, buses.q_mvar)
    )
    readings = _readings(model, points, last_good)
    with np.errstate(invalid="ignore", over="ignore"):
        active, open_p = _shares(model, prepared, readings, False, p)
        reactive, open_q = _shares(model, prepared, readings, True, q)
        power = active.astype(complex) * base
        power.imag = reactive * base
    quality = buses.quality[topology.partition.bus_of_node[model.parts.node]]
    quality = np.maximum(quality, (open_p | open_q) * int(BusQuality.DOUBTED))
    power[~prepared.observed.live[topology.partition.bus_of_node[model.parts.node]]] = 0
    generators, loads = len(network.generators.node), len(network.loads.node)
    in_use = model.parameters.network_at(prepared.parameters)
    return EquipmentState(
        node_bus=topology.partition.bus_of_node,
        node_attached=topology.sections.attached,
        switch_closed=split_statuses(network, topology.closed)[1],
        shunt_closed=topology.shunts,
        generator_power=power[:generators],
        load_power=-power[generators : generators + loads],
        generator_quality=quality[:generators],
        load_quality=quality[generators : generators + loads],
        branches=in_use.branches,
        shunt_admittance=in_use.shunts.admittance * model.parameters.connected_shunts(topology),
    )
