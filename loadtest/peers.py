"""Other estimators on our meters, for bus-branch cases. Only their estimation is timed."""

from statistics import median
from time import perf_counter

import numpy as np
import power_grid_model as pgm
from power_grid_model.errors import PowerGridError

from gridtrim.engine.measurements.points import Kind, Points
from gridtrim.engine.network.model import Network
from gridtrim.engine.simulation.simulator import Scan

VOLTS = 1e5  # every bus's base: any will do, as the network is in per unit
RIGHT_PU = 0.02  # five sigmas of a voltage meter; an answer further from the truth is wrong
TOLERANCE_PU, REPEATS = 1e-6, 5


def _input(network: Network, points: Points, scan: Scan) -> dict:
    data, watts, bus = {}, 1e6 * network.base_mva, network.nodes.bus
    ohms, branches, shunts = VOLTS**2 / watts, network.branches, network.shunts
    value, sigma = scan.frame.values * points.per_unit, points.sigma * points.per_unit

    def add(component: str, count: int, **columns: object) -> np.ndarray:
        array = pgm.initialize_array("input", component, count)
        array["id"] = sum(map(len, data.values())) + np.arange(count)
        for name, column in columns.items():
            array[name] = column
        data[component] = array
        return array["id"]

    add("node", len(network.buses.id), u_rated=VOLTS)
    series, charging = branches.impedance * ohms, branches.charging.sum(axis=1) / ohms
    ends, closed = bus[branches.nodes], scan.closed
    branch = add(
        "generic_branch", len(ends), from_node=ends[:, 0], to_node=ends[:, 1],
        from_status=closed[:, 0], to_status=closed[:, 1], r1=series.real, x1=series.imag,
        g1=charging.real, b1=charging.imag, k=branches.ratio, theta=branches.shift_rad, sn=watts,
    )  # fmt: skip
    y = shunts.admittance / ohms
    add("shunt", len(y), node=bus[shunts.node], status=shunts.closed, g1=y.real, b1=y.imag)
    roots = np.flatnonzero(network.buses.reference)
    add("source", len(roots), node=roots, status=1, u_ref=1.0)
    vm, p_inj, q_inj, p_flow, q_flow = (
        np.flatnonzero(points.kind == kind)
        for kind in (Kind.VM, Kind.P_INJ, Kind.Q_INJ, Kind.P_FLOW, Kind.Q_FLOW)
    )
    # A node with no appliance is a zero injection.
    running = network.generators.node[network.generators.in_service]
    fed = np.unique(np.concatenate([bus[network.loads.node], bus[running], points.element[p_inj]]))
    add("sym_gen", len(fed), node=fed, status=1, type=0, p_specified=0, q_specified=0)
    add(
        "sym_voltage_sensor", len(vm), measured_object=points.element[vm],
        u_measured=value[vm] * VOLTS, u_sigma=sigma[vm] * VOLTS,
    )  # fmt: skip
    p, q = np.r_[p_inj, p_flow], np.r_[q_inj, q_flow]
    at_node = np.full(len(p_inj), pgm.MeasuredTerminalType.node)
    add(
        "sym_power_sensor", len(p),
        measured_object=np.r_[points.element[p_inj], branch[points.element[p_flow]]],
        measured_terminal_type=np.r_[at_node, points.end[p_flow]],
        p_measured=value[p] * watts, q_measured=value[q] * watts,
        p_sigma=sigma[p] * watts, q_sigma=sigma[q] * watts,
    )  # fmt: skip
    return data


def power_grid_model(network: Network, points: Points, scan: Scan) -> tuple[float, str] | None:
    """The median milliseconds and the name of its faster method that is right, if one is."""
    model, found = pgm.PowerGridModel(_input(network, points, scan)), []
    for method in "iterative_linear", "newton_raphson":
        times = []
        try:
            for _ in range(1 + REPEATS):  # the first builds its topology
                start = perf_counter()
                result = model.calculate_state_estimation(
                    calculation_method=method,
                    error_tolerance=TOLERANCE_PU,
                    max_iterations=100,
                    output_component_types=["node", "generic_branch"],
                )
                times.append(1e3 * (perf_counter() - start))
        except PowerGridError:
            continue
        if np.nanmax(abs(result["node"]["u_pu"] - scan.vm_pu)) < RIGHT_PU:
            found.append((median(times[1:]), method))
    return min(found, default=None)
