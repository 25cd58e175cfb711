"""Place PMUs, ammeters, angle differences and grouped flows, and compute their true values."""

import numpy as np

from gridtrim.engine.measurements.derived import ANGLES, derived_points
from gridtrim.engine.measurements.derived_equations import wrapped
from gridtrim.engine.measurements.parts import point_nodes
from gridtrim.engine.measurements.points import Kind, Points, Target, new_points
from gridtrim.engine.network.equations import ANGLE, MAGNITUDE, build_incidence
from gridtrim.engine.network.model import Network
from gridtrim.engine.network.quantities import flow_of, split_quantities
from gridtrim.engine.runtime.arrays import Floats, Ints
from gridtrim.engine.simulation.switched_network import OperatingPoint
from gridtrim.schemas.points import ENDS, KINDS, UNITS


def _choose_sites(
    network: Network, pmus: float, extra_meters: float, rng: np.random.Generator
) -> Ints:
    """Rows of RTU code, kind, terminal and a group's second terminal, sorted by RTU.

    Each bus has two RTUs for these: its PMU, coded as the bus, and one for the other meters.
    """
    incidence, buses = build_incidence(network, network.nodes.bus), len(network.buses.id)
    degree, at = np.diff(incidence.start), incidence.bus
    sites = rng.permutation(np.flatnonzero(degree))[: int(np.ceil(pmus * buses))]
    phasors, first = np.flatnonzero(np.isin(at, sites)), incidence.start[:-1]
    ammeters, differences = map(np.flatnonzero, rng.random((2, len(at))) < extra_meters / 2)
    grouped = np.flatnonzero((degree > 2) & (rng.random(buses) < extra_meters))
    pair = incidence.terminals[first[grouped]], incidence.terminals[first[grouped] + 1]
    blocks: list[tuple[Ints | int, ...]] = [
        (sites, Kind.VA, incidence.terminals[first[sites]], -1),
        *((at[phasors], kind, phasors, -1) for kind in (Kind.IM, Kind.IA)),
        (buses + at[ammeters], Kind.IM, ammeters, -1),
        (buses + at[differences], Kind.VA_DIFF, differences, -1),
        *((buses + grouped, kind, *pair) for kind in (Kind.P_GROUP, Kind.Q_GROUP)),
    ]
    table: Ints = np.concatenate([np.broadcast_arrays(*block) for block in blocks], axis=1)
    return table[:, np.argsort(table[0], kind="stable")]


def place_derived_meters(
    network: Network, shares: tuple[float, float], sigmas: Floats, rng: np.random.Generator
) -> tuple[Points, Ints]:
    """The points and their buses. `sigmas` holds the sigma of each voltage and power quantity."""
    rtu_code, kind, terminal, second = _choose_sites(network, *shares, rng)
    ids, size, is_va = network.buses.id.tolist(), len(kind), kind == Kind.VA
    used, rtu = np.unique(rtu_code, return_inverse=True)
    rtus = [f"{('PMU', 'AUX')[k // len(ids)]}{ids[k % len(ids)]}" for k in used.tolist()]
    kinds = [Kind(code).name.lower() for code in kind.tolist()]
    suffixes = [f".{t // 2 + 1}.{ENDS[t % 2]}" for t in terminal.tolist()]
    unit = ["pu" if name == "im" else KINDS[name].units[0] for name in kinds]
    per_unit = np.array([UNITS[name].size for name in unit])
    per_unit[second >= 0] /= network.base_mva
    p, q = (sigmas[flow_of(len(network.nodes.bus), terminal, part)] for part in (0, 1))
    default_sigma = np.array([KINDS[name].default_sigma_pu for name in kinds])
    sigma = np.where(np.isin(kind, ANGLES), default_sigma, np.maximum(p, q) * (1 + (second >= 0)))
    site, on_node = rtu_code % len(ids), bool(network.switches.name)
    place = network.branches.nodes.ravel()[terminal] if on_node else site
    points = new_points(
        name=[f"{rtus[rtu[k]]}.{kinds[k]}{'' if is_va[k] else suffixes[k]}" for k in range(size)],
        rtu_names=rtus,
        rtu=rtu,
        kind=kind,
        target=np.where(is_va, Target.NODE if on_node else Target.BUS, Target.BRANCH),
        element=np.where(is_va, place, terminal // 2),
        end=np.where(is_va, -1, terminal % 2),
        unit=unit,
        per_unit=per_unit,
        sigma=sigma / per_unit,
        others=[(t,) * (t >= 0) for t in second.tolist()] if (second >= 0).any() else [],
    )
    return points, site


def fill_derived_values(
    network: Network, points: Points, solved: OperatingPoint, out: Floats
) -> None:
    """Write the true values of the angle, current and group points to `out`, in their units."""
    if not len(own := derived_points(points)):
        return
    kind, element = points.kind[own], points.element[own]
    angle, volts = solved.state[:, ANGLE], solved.state[:, MAGNITUDE]
    ends, is_va = network.branches.nodes.ravel(), kind == Kind.VA
    flows = split_quantities(len(angle), solved.quantities)[2].view(np.complex128)[:, 0]
    t = np.where(is_va, 0, 2 * element + points.end[own])
    power = flows[t] + [flows[list(points.others_of(point))].sum() for point in own.tolist()]
    node = np.where(is_va, point_nodes(network, points)[own], ends[t])
    values = {
        Kind.VA: wrapped(angle[node]),
        Kind.IM: abs(power) / volts[node],
        Kind.IA: wrapped(angle[node] - np.angle(power)),
        Kind.VA_DIFF: angle[node] - angle[ends[t ^ 1]],
        Kind.P_GROUP: power.real,
        Kind.Q_GROUP: power.imag,
    }
    out[own] = np.select([kind == k for k in values], list(values.values())) / points.per_unit[own]
