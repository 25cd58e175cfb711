"""Reduce an estimate to the bus-branch model of a power flow that has it as its solution."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from gridtrim.engine.network.equations import build_admittance
from gridtrim.engine.network.model import Network
from gridtrim.engine.problem.estimate import EquipmentState, Estimate
from gridtrim.engine.runtime.arrays import Complexes, Floats, Ints, Mask

PQ, PV, REFERENCE, ISOLATED = 1, 2, 3, 4


@dataclass(frozen=True)
class Units:
    """The network's generators, and then one for each reference bus that has none."""

    bus: Ints
    power: Complexes
    running: Mask


@dataclass(frozen=True)
class Case:
    """Buses are rows of the estimate's. Powers, and shunts at 1 pu, are in MVA."""

    bus_type: Ints
    load: Complexes
    shunt: Complexes
    units: Units
    ends: Ints  # (branches, 2)
    in_service: Mask
    charging: Floats  # the whole susceptance, of which MATPOWER puts half at each end
    folded: Mask  # energised, but with one bus only: it is part of that bus's shunt
    cut: Mask  # closed, but its far side has no comparable voltage: its flow is part of the load


def reduce(network: Network, estimate: Estimate) -> Case:
    buses, equipment, closed = estimate.buses, estimate.equipment(), estimate.branches.closed
    solved, ends = np.isfinite(buses.vm_pu), equipment.node_bus[network.branches.nodes]
    voltage = np.nan_to_num(buses.vm_pu * np.exp(1j * np.radians(buses.va_deg)))
    through = closed.all(axis=1) & (ends[:, 0] != ends[:, 1])
    kept = through & solved[ends].all(axis=1) & (np.diff(buses.island[ends])[:, 0] == 0)
    folded = ~through & (closed & solved[ends]).any(axis=1)
    y = build_admittance(
        network, equipment.node_bus, closed & (kept | folded)[:, None], equipment.shunt_closed
    )
    own, mutual = y.own.reshape(-1, 2), y.mutual.reshape(-1, 2)
    charging, rest = _charging(network)
    fixed = _summed(np.arange(len(y.shunt)), y.shunt, len(solved))
    moved = np.where(kept[:, None], rest, own + mutual)
    current = _summed(ends, own * voltage[ends] + mutual * voltage[ends[:, ::-1]], len(solved))
    injection = voltage * (current + fixed * voltage).conj() * network.base_mva
    bus_type, units = _controls(network, estimate, equipment, _parts(ends[kept], len(solved)))
    return Case(
        bus_type=bus_type,
        load=_summed(units.bus, units.power, len(solved)) - injection,
        shunt=(fixed + _summed(ends, moved, len(solved))) * network.base_mva,
        units=units,
        ends=ends,
        in_service=kept,
        charging=charging,
        folded=folded,
        cut=through & ~kept & solved[ends].any(axis=1),
    )


def _summed(bus: Ints, values: Complexes, buses: int) -> Complexes:
    total = np.zeros(buses, np.complex128)
    np.add.at(total, bus, values)
    return total


def _charging(network: Network) -> tuple[Floats, Complexes]:
    """What of each branch's shunts MATPOWER can hold, and the rest as its two buses see it."""
    branches = network.branches
    at_from, at_to = branches.charging.imag.T
    half = np.where(np.isclose(at_from, at_to, atol=0), at_from, 0.0)
    rest = np.asarray(branches.charging - 1j * half[:, None], np.complex128)
    rest[:, 0] /= branches.ratio**2
    return 2 * half, rest


def _parts(links: Ints, buses: int) -> Ints:
    graph = coo_array((np.ones(len(links)), (links[:, 0], links[:, 1])), shape=(buses, buses))
    return connected_components(graph, directed=False)[1].astype(np.int64)


def _controls(
    network: Network, estimate: Estimate, equipment: EquipmentState, part: Ints
) -> tuple[Ints, Units]:
    """Each part's reference is the file's if a generator runs there, else its largest plant."""
    generators, solved = network.generators, np.isfinite(estimate.buses.vm_pu)
    bus, power = equipment.node_bus[generators.node], np.nan_to_num(equipment.generator_power)
    running = equipment.node_attached[generators.node] & solved[bus]
    running &= generators.in_service | (power != 0)
    power = power * running
    has_plant = np.isin(np.arange(len(solved)), bus[running])
    named = np.isin(estimate.buses.labels.id, network.buses.id[network.buses.reference])
    order = np.lexsort((-_summed(bus, power, len(solved)).real, ~named, ~has_plant))
    order = order[solved[order]]
    references = order[np.unique(part[order], return_index=True)[1]]
    bus_type = np.where(solved, PQ, ISOLATED)
    bus_type[bus[running & ~np.isnan(generators.vm_pu)]] = PV
    bus_type[references] = REFERENCE
    bare = references[~has_plant[references]]
    added = np.ones(len(bare), bool)
    return bus_type, Units(np.r_[bus, bare], np.r_[power, 0j * added], np.r_[running, added])
