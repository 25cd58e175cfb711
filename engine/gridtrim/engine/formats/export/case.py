"""Turn an estimate into a bus-branch case whose power flow solution is that estimate."""

from dataclasses import dataclass, replace

import numpy as np

from gridtrim.engine.formats.export.branches import fitted_to_flows
from gridtrim.engine.formats.matpower_tables import BusType
from gridtrim.engine.network.equations import build_admittance
from gridtrim.engine.network.model import Branches, Network
from gridtrim.engine.problem.estimate import EquipmentState, Estimate
from gridtrim.engine.runtime.arrays import Complexes, Floats, Ints, Mask, summed
from gridtrim.engine.topology.graph import first_of_each, islands


@dataclass(frozen=True)
class CaseGenerators:
    """The case's generators: the network's, then one for each reference bus that has none."""

    bus: Ints
    power: Complexes
    running: Mask


@dataclass(frozen=True)
class PowerFlowCase:
    """The bus-branch model to export, with the estimate's buses. Powers and shunts are in MVA."""

    bus_type: Ints
    load: Complexes
    shunt: Complexes
    units: CaseGenerators
    branches: Branches  # with the parameters that give the estimate's flows
    ends: Ints  # (branches, 2)
    in_service: Mask
    charging: Floats  # the whole susceptance, of which MATPOWER puts half at each end
    as_shunt: Mask  # energised branches that reach one bus only: added to that bus's shunt
    as_load: Mask  # closed branches out of an observable island: their flow is added to the load
    idle: Mask  # branches whose flow is too small to fit: what it differs by is added to the load


def to_power_flow_case(network: Network, estimate: Estimate) -> PowerFlowCase:
    buses, equipment, closed = estimate.buses, estimate.equipment(), estimate.branches.closed
    solved, ends = np.isfinite(buses.vm_pu), equipment.node_bus[network.branches.nodes]
    turn = np.exp(1j * np.radians(buses.va_deg))
    voltage = np.asarray(np.nan_to_num(buses.vm_pu * turn), np.complex128)
    through = closed.all(axis=1) & (ends[:, 0] != ends[:, 1])
    kept = through & solved[ends].all(axis=1) & (np.diff(buses.island[ends])[:, 0] == 0)
    as_shunt = ~through & (closed & solved[ends]).any(axis=1)
    flow = (estimate.branches.p_mw + 1j * estimate.branches.q_mvar) / network.base_mva
    branches, idle = fitted_to_flows(
        equipment.branches, voltage[ends], np.asarray(flow, np.complex128), kept
    )
    network = replace(network, branches=branches)
    modelled = closed & (kept | as_shunt)[:, None]
    y = build_admittance(network, equipment.node_bus, modelled, equipment.shunt_closed)
    own, mutual = y.own.reshape(-1, 2), y.mutual.reshape(-1, 2)
    charging, rest = _charging(network)
    fixed = summed(equipment.node_bus[network.shunts.node], equipment.shunt_admittance, len(solved))
    to_shunt = np.where(kept[:, None], rest, own + mutual)
    current = summed(ends, own * voltage[ends] + mutual * voltage[ends[:, ::-1]], len(solved))
    injection = voltage * (current + fixed * voltage).conj() * network.base_mva
    island = islands(len(solved), ends[kept])
    bus_type, units = _bus_types_and_generators(network, estimate, equipment, island)
    return PowerFlowCase(
        bus_type=bus_type,
        load=summed(units.bus, units.power, len(solved)) - injection,
        shunt=(fixed + summed(ends, to_shunt, len(solved))) * network.base_mva,
        units=units,
        branches=branches,
        ends=ends,
        in_service=kept,
        charging=charging,
        as_shunt=as_shunt,
        as_load=through & ~kept & solved[ends].any(axis=1),
        idle=idle,
    )


def _charging(network: Network) -> tuple[Floats, Complexes]:
    """Split each branch's shunts into the even susceptance that MATPOWER holds, and the rest."""
    branches = network.branches
    at_from, at_to = branches.charging.imag.T
    half = np.where(np.isclose(at_from, at_to, atol=0), at_from, 0.0)
    rest = np.asarray(branches.charging - 1j * half[:, None], np.complex128)
    rest[:, 0] /= branches.ratio**2
    return 2 * half, rest


def _bus_types_and_generators(
    network: Network, estimate: Estimate, equipment: EquipmentState, island: Ints
) -> tuple[Ints, CaseGenerators]:
    """Bus types and generators.

    An island's reference is the file's if a generator runs there, else its largest plant.
    """
    generators, solved = network.generators, np.isfinite(estimate.buses.vm_pu)
    bus, power = equipment.node_bus[generators.node], np.nan_to_num(equipment.generator_power)
    running = equipment.node_attached[generators.node] & solved[bus]
    running &= generators.in_service | (power != 0)
    power = power * running
    has_plant = np.isin(np.arange(len(solved)), bus[running])
    is_reference = np.isin(estimate.buses.labels.id, network.buses.id[network.buses.reference])
    order = np.lexsort((-summed(bus, power, len(solved)).real, ~is_reference, ~has_plant))
    references = first_of_each(island, order[solved[order]])
    bus_type = np.where(solved, BusType.PQ, BusType.ISOLATED)
    bus_type[bus[running & ~np.isnan(generators.vm_pu)]] = BusType.PV
    bus_type[references] = BusType.REFERENCE
    without_generator = references[~has_plant[references]]
    added = np.ones(len(without_generator), bool)
    bus = np.r_[bus, without_generator]
    return bus_type, CaseGenerators(bus, np.r_[power, 0j * added], np.r_[running, added])
