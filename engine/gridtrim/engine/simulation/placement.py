"""Place meters on a network, with one RTU at each bus."""

from dataclasses import dataclass

import numpy as np

from gridtrim.engine.arrays import Floats, Ints, Mask
from gridtrim.engine.metering.points import Kind, Points, Target
from gridtrim.engine.network.equations import flow_of, injection_of
from gridtrim.engine.network.model import Network
from gridtrim.engine.simulation.graph import first_of_each, islands, spanning_forest


@dataclass(frozen=True)
class Plan:
    """The share of the places that have a meter, besides those that observability needs."""

    voltages: float
    injections: float  # of the buses with load or generation
    branches: float
    both_ends: float  # of the metered branches


PLANS = {
    "full": Plan(voltages=1.0, injections=1.0, branches=1.0, both_ends=1.0),
    "typical": Plan(voltages=0.8, injections=0.85, branches=1.0, both_ends=0.7),
    "lean": Plan(voltages=0.5, injections=0.7, branches=0.6, both_ends=0.25),
}

# A power meter's sigma is a share of its usual reading, plus a floor for the transducer's range.
VOLTAGE_SIGMA_PU = 0.004
POWER_SIGMA_SHARE = 0.01
POWER_SIGMA_FLOOR_PU = 0.005
# A feeder's flows are far below its base, and its meters have a range to suit: the floor is
# at most this share of the median flow. The least floor keeps an unloaded network's sigmas sane.
FLOOR_SHARE_OF_FLOW = 0.05
LEAST_FLOOR_PU = 1e-5

_UNITS = {Kind.VM: "pu", Kind.STATUS: ""}
_UNITS |= {Kind.P_INJ: "MW", Kind.Q_INJ: "Mvar", Kind.P_FLOW: "MW", Kind.Q_FLOW: "Mvar"}


@dataclass(frozen=True)
class Placement:
    points: Points  # in the order of their RTUs
    site: Ints  # the bus of each point's RTU
    quantity: Ints  # what each point meters in the network equations; 0 for a status


def equipped(network: Network) -> Mask:
    """The buses with a load or a generator. The others are zero injections."""
    nodes = np.concatenate([network.loads.node, network.generators.node])
    return np.bincount(network.nodes.bus[nodes], minlength=len(network.buses.id)) > 0


def place(network: Network, plan: Plan, usual: Floats, rng: np.random.Generator) -> Placement:
    """`usual` holds every quantity at an ordinary hour, and sets the sigmas."""
    buses, ends = len(network.buses.id), network.nodes.bus[network.branches.nodes]
    voltages, injections, terminals = _places(network, plan, ends, rng)
    branches, sites = np.arange(len(ends)), ends.ravel()[terminals]
    # Kind, site, element, end and quantity.
    groups: list[tuple[Ints | int, ...]] = [
        (Kind.VM, voltages, voltages, -1, voltages),
        (Kind.P_INJ, injections, injections, -1, injection_of(buses, injections, 0)),
        (Kind.Q_INJ, injections, injections, -1, injection_of(buses, injections, 1)),
        (Kind.P_FLOW, sites, terminals // 2, terminals % 2, flow_of(buses, terminals, 0)),
        (Kind.Q_FLOW, sites, terminals // 2, terminals % 2, flow_of(buses, terminals, 1)),
        (Kind.STATUS, ends[:, 0], branches, -1, 0),
    ]
    table = np.concatenate([np.broadcast_arrays(*group) for group in groups], axis=1)
    kind, site, element, end, quantity = table[:, np.argsort(table[1], kind="stable")].copy()
    sigma_pu = _sigmas(usual, buses)[quantity]
    return Placement(_points(network, kind, site, element, end, sigma_pu), site, quantity)


def _places(
    network: Network, plan: Plan, ends: Ints, rng: np.random.Generator
) -> tuple[Ints, Ints, Ints]:
    """The flows on a spanning forest and one voltage in each island make every bus observable."""
    buses, closed = len(network.buses.id), np.flatnonzero(network.branches.closed.all(axis=1))
    voltage = rng.random(buses) < plan.voltages
    island = islands(buses, ends[closed])
    voltage[first_of_each(island, np.argsort(~voltage, kind="stable"))] = True
    injection = equipped(network) & (rng.random(buses) < plan.injections)
    metered = rng.random(len(ends)) < plan.branches
    metered |= spanning_forest(buses, ends, rng.permutation(closed))
    one_end = rng.integers(2, size=(len(ends), 1)) == np.arange(2)
    flow = metered[:, None] & (one_end | (rng.random((len(ends), 1)) < plan.both_ends))
    return np.flatnonzero(voltage), np.flatnonzero(injection), np.flatnonzero(flow)


def _sigmas(usual: Floats, buses: int) -> Floats:
    flows = np.abs(usual[3 * buses :: 2])
    median = float(np.median(flows)) if len(flows) else np.inf
    floor = np.clip(FLOOR_SHARE_OF_FLOW * median, LEAST_FLOOR_PU, POWER_SIGMA_FLOOR_PU)
    sigma: Floats = floor + POWER_SIGMA_SHARE * np.abs(usual)
    sigma[:buses] = VOLTAGE_SIGMA_PU
    return sigma


def _points(
    network: Network, kind: Ints, site: Ints, element: Ints, end: Ints, sigma_pu: Floats
) -> Points:
    sites, rtu = np.unique(site, return_inverse=True)
    rtus = [f"S{number}" for number in network.buses.id[sites].tolist()]
    on_branch = np.isin(kind, (Kind.P_FLOW, Kind.Q_FLOW, Kind.STATUS))
    labels = [member.name.lower() for member in Kind]
    suffixes = (element + 1) * on_branch
    rows = zip(rtu.tolist(), kind.tolist(), suffixes.tolist(), strict=True)
    per_unit = np.where(np.isin(kind, (Kind.VM, Kind.STATUS)), 1.0, 1 / network.base_mva)
    return Points(
        name=[f"{rtus[s]}.{labels[k]}.{n}" if n else f"{rtus[s]}.{labels[k]}" for s, k, n in rows],
        rtu_names=rtus,
        rtu=rtu,
        kind=kind,
        target=np.where(on_branch, Target.BRANCH, Target.BUS),
        element=element,
        end=end,
        unit=[_UNITS[code] for code in kind.tolist()],
        per_unit=per_unit,
        sigma=np.where(kind == Kind.STATUS, 1.0, _three_digits(sigma_pu / per_unit)),
        scale=np.ones(len(kind)),
        offset=np.zeros(len(kind)),
        equipment=[""] * len(kind),
        pseudo=np.zeros(len(kind), bool),
    )


def _three_digits(values: Floats) -> Floats:
    shift = 10.0 ** (2 - np.floor(np.log10(values)))
    rounded: Floats = np.round(values * shift) / shift
    return rounded
