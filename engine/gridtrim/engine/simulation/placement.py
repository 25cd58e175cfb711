"""Place meters on a network, with one RTU at each bus, or at each substation if it has switches."""

from dataclasses import dataclass, replace

import numpy as np

from gridtrim.engine.measurements.points import Kind, Points, Target, end_to_end, new_points
from gridtrim.engine.network.model import Network
from gridtrim.engine.network.quantities import flow_of, injection_of, quantity_count
from gridtrim.engine.runtime.arrays import Floats, Ints, Mask, grouped
from gridtrim.engine.simulation.derived_meters import place_derived_meters
from gridtrim.engine.simulation.switched_network import equipment_nodes
from gridtrim.engine.topology.graph import first_of_each, islands, spanning_forest


@dataclass(frozen=True)
class MeteringPlan:
    """The share of each kind of place that has a meter, besides those that observability needs."""

    voltages: float
    injections: float  # of the buses with load or generation
    branches: float
    both_ends: float  # of the metered branches
    pmus: float = 0.0  # of the buses
    extra_meters: float = 0.0  # ammeters and angle differences of branches, grouped flows of buses


PLANS = {
    "full": MeteringPlan(voltages=1.0, injections=1.0, branches=1.0, both_ends=1.0),
    "typical": MeteringPlan(voltages=0.8, injections=0.85, branches=1.0, both_ends=0.7),
    "lean": MeteringPlan(voltages=0.5, injections=0.7, branches=0.6, both_ends=0.25),
}

# A power meter's sigma is a share of its usual reading, plus a floor for the transducer's range.
VOLTAGE_SIGMA_PU = 0.004
POWER_SIGMA_SHARE = 0.01
POWER_SIGMA_FLOOR_PU = 0.005
# A feeder's flows are far below its base, and its meters have a range to suit: the floor is
# at most this share of the median flow. The least floor keeps an unloaded network's sigmas sane.
FLOOR_SHARE_OF_FLOW = 0.05
LEAST_FLOOR_PU = 1e-5
# A station has a voltage transformer on each main busbar, and seldom more than two of those.
METERED_BUSBARS = 2

_UNITS = {kind: {"P": "MW", "Q": "Mvar", "V": "pu"}.get(kind.name[0], "") for kind in Kind}

# Columns of kind, target, site, element, end and quantity.
PointColumns = tuple[Ints | int, ...]


@dataclass(frozen=True)
class MeterPlacement:
    """The simulated points, with the bus and the quantity of each."""

    points: Points  # in the order of their RTUs
    site: Ints  # the bus of each point
    quantity: Ints  # in `OperatingPoint.quantities`; 0 for a status or a derived meter
    status_point: Ints  # the point that reports each slot of the status vector, or -1


def equipped(network: Network) -> Mask:
    """The buses with a load or a generator. The others are zero injections."""
    nodes = np.concatenate([network.loads.node, network.generators.node])
    return np.bincount(network.nodes.bus[nodes], minlength=len(network.buses.id)) > 0


def place_points(
    network: Network, plan: MeteringPlan, typical: Floats, rng: np.random.Generator
) -> MeterPlacement:
    """`typical` holds every quantity at an ordinary hour, and sets the sigmas."""
    nodes, ends = len(network.nodes.bus), network.nodes.bus[network.branches.nodes]
    voltages, injections, terminals = _choose_sites(network, plan, ends, rng)
    on_buses = _on_equipment if network.switches.name else _on_buses
    flows = Target.BRANCH, ends.ravel()[terminals], terminals // 2, terminals % 2
    blocks: list[PointColumns] = [
        *on_buses(network, voltages, injections),
        (Kind.P_FLOW, *flows, flow_of(nodes, terminals, 0)),
        (Kind.Q_FLOW, *flows, flow_of(nodes, terminals, 1)),
        _statuses(network),
    ]
    table = np.concatenate([np.broadcast_arrays(*block) for block in blocks], axis=1)
    rtu_of_bus, rtu_names = _rtus(network)
    table = table[:, np.argsort(rtu_of_bus[table[2]], kind="stable")].copy()
    site, quantity = table[2], table[5]
    used, rtu = np.unique(rtu_of_bus[site], return_inverse=True)
    sigmas = _sigmas(typical, nodes, ends.size)
    sigma_pu = sigmas[quantity]
    points = _points(network, table, rtu, [rtu_names[row] for row in used.tolist()], sigma_pu)
    if plan.pmus or plan.extra_meters:
        more, sites = place_derived_meters(network, (plan.pmus, plan.extra_meters), sigmas, rng)
        points = end_to_end(points, replace(more, sigma=_three_digits(more.sigma)))
        site, quantity = np.r_[site, sites], np.r_[quantity, 0 * sites]
    return MeterPlacement(points, site, quantity, _status_points(network, points))


def _on_buses(network: Network, voltages: Ints, injections: Ints) -> list[PointColumns]:
    nodes, node = len(network.nodes.bus), np.unique(network.nodes.bus, return_index=True)[1]
    where = Target.BUS, injections, injections, -1
    return [
        (Kind.VM, Target.BUS, voltages, voltages, -1, node[voltages]),
        (Kind.P_INJ, *where, injection_of(nodes, node[injections], 0)),
        (Kind.Q_INJ, *where, injection_of(nodes, node[injections], 1)),
    ]


def _on_equipment(network: Network, voltages: Ints, injections: Ints) -> list[PointColumns]:
    bus, busbars = network.nodes.bus, _busbars(network, voltages)
    blocks: list[PointColumns] = [(Kind.VM, Target.NODE, bus[busbars], busbars, -1, busbars)]
    first = quantity_count(len(bus), network.branches.nodes.size)
    for kinds, target, node in (
        ((Kind.P_GEN, Kind.Q_GEN), Target.GENERATOR, network.generators.node),
        ((Kind.P_LOAD, Kind.Q_LOAD), Target.LOAD, network.loads.node),
    ):
        rows = np.flatnonzero(np.isin(bus[node], injections))
        for reactive, kind in enumerate(kinds):
            blocks.append((kind, target, bus[node[rows]], rows, -1, first + 2 * rows + reactive))
        first += 2 * len(node)
    return blocks


def _busbars(network: Network, buses: Ints) -> Ints:
    """A bus's first node, and those that follow it before any with equipment."""
    start, nodes = grouped(network.nodes.bus, len(network.buses.id))
    bays = equipment_nodes(network)
    bare = np.bincount(bays, minlength=len(nodes)) == 0
    found: list[int] = []
    for bus in np.intersect1d(buses, network.nodes.bus[bays]).tolist():
        first = nodes[start[bus] : start[bus + 1]][:METERED_BUSBARS]
        found += first[: max(1, int(np.cumprod(bare[first]).sum()))].tolist()
    return np.array(found, np.int64)


def _statuses(network: Network) -> PointColumns:
    target = Target.SWITCH if network.switches.name else Target.BRANCH
    nodes = network.switches.nodes if network.switches.name else network.branches.nodes
    return Kind.STATUS, target, network.nodes.bus[nodes[:, 0]], np.arange(len(nodes)), -1, 0


def _status_points(network: Network, points: Points) -> Ints:
    status = np.flatnonzero(points.kind == Kind.STATUS)
    status = status[np.argsort(points.element[status])]
    shunts = np.full(len(network.shunts.name), -1)
    if network.switches.name:
        return np.concatenate([np.full(network.branches.nodes.size, -1), status, shunts])
    return np.concatenate([np.repeat(status, 2), shunts])


def _rtus(network: Network) -> tuple[Ints, list[str]]:
    """The RTU of each bus, and the RTUs' names."""
    names = [f"S{number}" for number in network.buses.id.tolist()]
    if network.switches.name and network.buses.substation:
        names = [given or own for given, own in zip(network.buses.substation, names, strict=True)]
    rows = {name: row for row, name in enumerate(dict.fromkeys(names))}
    return np.array([rows[name] for name in names], np.int64), list(rows)


def _choose_sites(
    network: Network, plan: MeteringPlan, ends: Ints, rng: np.random.Generator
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


def _sigmas(typical: Floats, nodes: int, terminals: int) -> Floats:
    flows = np.abs(typical[flow_of(nodes, np.arange(terminals), 0)])
    median = float(np.median(flows)) if len(flows) else np.inf
    floor = np.clip(FLOOR_SHARE_OF_FLOW * median, LEAST_FLOOR_PU, POWER_SIGMA_FLOOR_PU)
    sigma: Floats = floor + POWER_SIGMA_SHARE * np.abs(typical)
    sigma[:nodes] = VOLTAGE_SIGMA_PU
    return sigma


def _points(network: Network, table: Ints, rtu: Ints, rtus: list[str], sigma_pu: Floats) -> Points:
    kind, target, _, element, end, _ = table
    labels = [member.name.lower() for member in Kind]
    suffixes = (element + 1) * (target != Target.BUS)
    # A substation may hold both ends of a transformer.
    has_end = (end >= 0) & bool(network.switches.name)
    end_names = np.where(has_end, np.where(end, ".to", ".from"), "")
    rows = zip(rtu.tolist(), kind.tolist(), suffixes.tolist(), end_names.tolist(), strict=True)
    per_unit = np.where(np.isin(kind, (Kind.VM, Kind.STATUS)), 1.0, 1 / network.base_mva)
    return new_points(
        name=[
            f"{rtus[s]}.{labels[k]}" + (f".{n}{end_name}" if n else "")
            for s, k, n, end_name in rows
        ],
        rtu_names=rtus,
        rtu=rtu,
        kind=kind,
        target=target,
        element=element,
        end=end,
        unit=[_UNITS[code] for code in kind.tolist()],
        per_unit=per_unit,
        sigma=np.where(kind == Kind.STATUS, 1.0, _three_digits(sigma_pu / per_unit)),
    )


def _three_digits(values: Floats) -> Floats:
    shift = 10.0 ** (2 - np.floor(np.log10(values)))
    rounded: Floats = np.round(values * shift) / shift
    return rounded
