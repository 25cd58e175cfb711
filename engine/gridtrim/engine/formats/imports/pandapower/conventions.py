"""Change a table's points into the problem that pandapower's own estimator solves with them.

It follows `pandapower.estimation.estimate` with its defaults, as `ppc_conversion.py` sets it up.
"""

import math
from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from gridtrim.engine.formats.imports.builder import components
from gridtrim.engine.formats.imports.pandapower.measurements import MeasuredPoint
from gridtrim.engine.formats.imports.pandapower.network import PandapowerImport
from gridtrim.engine.network.model import Network

LEAST_SIGMA_PU = 1e-5  # it raises any smaller sigma to this
STAR_SIGMA_PU = 1e-3  # of the zero injection at a three-winding transformer's star point
EXACT_PU = 1e-7  # beside the least sigma, a row with this one is a constraint
_USED = ("vm", "va", "p_inj", "q_inj", "p_flow", "q_flow", "im")
_UNITS = {"p_inj": "MW", "q_inj": "Mvar", "va": "deg", "free_inj": ""}


def as_pandapower_reads(
    points: list[MeasuredPoint], imported: PandapowerImport, left_out: list[str]
) -> list[MeasuredPoint]:
    """The names of the measurements that pandapower passes over are added to `left_out`."""
    network, used = imported.network, []
    kv = dict(zip(network.buses.id.tolist(), network.buses.base_kv.tolist(), strict=True))
    for point in points:
        if point.kind in _USED and point.has_named_side:
            used.append(point)
        else:
            left_out.append(point.point)
    used = [
        point._replace(sigma=max(point.sigma, LEAST_SIGMA_PU * _base(network, point, kv)))
        for point in _averaged(used)
    ]
    return [*used, *_of_fused_buses(used, imported), *_of_other_buses(imported, used)]


def _base(network: Network, point: MeasuredPoint, kv: dict[int, float]) -> float:
    """One per unit, in the point's unit."""
    current = network.base_mva / (math.sqrt(3) * kv[point.bus])
    return {"pu": 1.0, "deg": math.degrees(1), "kA": current}.get(point.unit, network.base_mva)


def _averaged(points: list[MeasuredPoint]) -> Iterator[MeasuredPoint]:
    """Injections at one bus become their weighted mean, which bears the first one's name."""
    same: dict[tuple[str, int], list[MeasuredPoint]] = defaultdict(list)
    for point in points:
        if point.kind.endswith("_inj"):
            same[point.kind, point.bus].append(point)
        else:
            yield point
    for group in same.values():
        weight = sum(point.sigma**-2 for point in group)
        value = sum(point.value * point.sigma**-2 for point in group) / weight
        yield group[0]._replace(sigma=weight**-0.5, value=value) if group[1:] else group[0]


def _added(kind: str, bus: int, sigma: float, value: float = 0.0) -> MeasuredPoint:
    name, unit = f"assumed {kind} of bus {bus}", _UNITS[kind]
    return MeasuredPoint(name, f"bus {bus}", kind, str(bus), "", unit, sigma, "bus", value, bus)


def _of_fused_buses(
    points: list[MeasuredPoint], imported: PandapowerImport
) -> Iterator[MeasuredPoint]:
    """Where switches join buses, the measured injections are taken for the whole."""
    network, metered = imported.network, {(point.kind, point.bus) for point in points}
    bus_at = {node: bus for bus, node in imported.bus_nodes.items()}
    links = network.switches.nodes[network.switches.closed].tolist()
    for nodes in components(range(len(network.nodes.bus)), links):
        buses = [bus_at[node] for node in nodes if node in bus_at]
        for kind in "p_inj", "q_inj":
            if len(rest := [bus for bus in buses if (kind, bus) not in metered]) < len(buses):
                yield from (_added(kind, bus, EXACT_PU * network.base_mva) for bus in rest)


def _of_other_buses(
    imported: PandapowerImport, points: list[MeasuredPoint]
) -> Iterator[MeasuredPoint]:
    """No bus is a zero injection but a star point, and each slack bus keeps its angle."""
    network, buses = imported.network, imported.network.buses
    for bus in buses.id.tolist():
        if bus not in imported.bus_nodes:
            yield from (
                _added(k, bus, STAR_SIGMA_PU * network.base_mva) for k in ("p_inj", "q_inj")
            )
        else:
            yield _added("free_inj", bus, 1.0)
    slacks = np.flatnonzero(buses.reference).tolist()
    if len(slacks) > 1 or any(point.kind == "va" for point in points):
        for row in slacks:
            angle = math.degrees(buses.va_rad[row])
            yield _added("va", int(buses.id[row]), math.degrees(EXACT_PU), angle)
