"""Estimate from the exact readings of another library's power flow, and compare the states."""

import csv
from dataclasses import dataclass

import numpy as np
import pandapower
import pypowsybl

from gridtrim.engine.estimator import Estimator
from gridtrim.engine.formats.points import read_points
from gridtrim.engine.measurements.frame import Frame

MAX_VM_ERROR_PU, MAX_VA_ERROR_DEG = 1e-4, 0.01


@dataclass(frozen=True)
class Terminal:
    branch: str
    end: int
    power: complex  # MVA into the branch
    vm_pu: float
    va_deg: float


def powsybl_terminals(grid, by_id=True):
    # Left to itself, it may put the slack on a bus that has no injection.
    tight = {"newtonRaphsonConvEpsPerEq": "1e-9", "slackBusSelectionMode": "LARGEST_GENERATOR"}
    settings = pypowsybl.loadflow.Parameters(
        distributed_slack=False,
        read_slack_bus=False,
        use_reactive_limits=False,
        voltage_init_mode=pypowsybl.loadflow.VoltageInitMode.DC_VALUES,
        provider_parameters=tight,
    )
    assert pypowsybl.loadflow.run_ac(grid, settings)[0].status.name == "CONVERGED"
    buses, kv = grid.get_buses(), grid.get_voltage_levels().nominal_v
    tables = [(grid.get_lines(), "12"), (grid.get_2_windings_transformers(), "12")]
    tables += [(grid.get_3_windings_transformers(), "123"), (grid.get_boundary_lines(), [""])]
    for table, sides in tables:
        for key, row in table.iterrows():
            unique = row["name"] and (table["name"] == row["name"]).sum() == 1
            name = (row["name"] if unique and not by_id else key).strip()
            for end, side in enumerate(sides):
                if row[f"bus{side}_id"]:
                    bus = buses.loc[row[f"bus{side}_id"]]
                    place = (f"{name}-{side}", 0) if sides == "123" else (name, end)
                    power = complex(row[f"p{side}"], row[f"q{side}"])
                    yield Terminal(*place, power, bus.v_mag / kv[bus.voltage_level_id], bus.v_angle)


def pandapower_terminals(net):
    ends = {"line": ("from", "to"), "trafo": ("hv", "lv"), "trafo3w": ("hv", "mv", "lv")}
    for table, sides in ends.items():
        for key, row in net[f"res_{table}"].iterrows():
            name = net[table].name[key] or f"{table}-{key}"
            for end, side in enumerate(sides):
                place = (f"{name}-{end + 1}", min(end, 1)) if len(sides) == 3 else (name, end)
                if abs(power := complex(row[f"p_{side}_mw"], row[f"q_{side}_mvar"])) > 1e-7:
                    yield Terminal(*place, power, row[f"vm_{side}_pu"], row[f"va_{side}_degree"])
    for key, row in net.res_impedance.iterrows():
        bus = net.res_bus.loc[net.impedance.from_bus[key]]
        power = complex(row.p_from_mw, row.q_from_mvar)
        yield Terminal(net.impedance.name[key], 0, power, bus.vm_pu, bus.va_degree)


def solve_pandapower(net):
    pandapower.runpp(net, calculate_voltage_angles=True, init="dc", numba=False)
    return net


def estimate_from(network, terminals, folder, opened=()):
    rows = [("status", name, "", "", "switch", 0) for name in opened]
    for t in terminals:
        node = network.branches.nodes[network.branches.name.index(t.branch), t.end]
        end = ("from", "to")[t.end]
        rows.append(("vm", node + 1, "", "pu", "node", t.vm_pu))
        rows.append(("p_flow", t.branch, end, "MW", "", t.power.real))
        rows.append(("q_flow", t.branch, end, "Mvar", "", t.power.imag))
    with open(folder / "points.csv", "w", newline="") as file:
        writer = csv.writer(file)
        writer.writerow(["point", "rtu", "sigma", "kind", "element", "end", "unit", "element_type"])
        writer.writerows([k, "all", "", *row[:-1]] for k, row in enumerate(rows))
    values = np.array([row[-1] for row in rows], float)
    frame = Frame(0.0, values, np.zeros(len(rows), np.int64), np.full(len(rows), -np.inf))
    with Estimator(network, read_points(folder / "points.csv", network)) as estimator:
        return estimator.step(frame)


def check_state(network, terminals, folder, opened=()):
    """The estimate, and its worst errors in pu and in degrees from each island's reference."""
    terminals = list(terminals)
    estimate = estimate_from(network, terminals, folder, opened)
    nodes = [
        network.branches.nodes[network.branches.name.index(t.branch), t.end] for t in terminals
    ]
    bus = estimate.equipment().node_bus[nodes]
    vm = np.abs(estimate.buses.vm_pu[bus] - [t.vm_pu for t in terminals]).max()
    turn = estimate.buses.va_deg[bus] - [t.va_deg for t in terminals]
    _, first, island = np.unique(estimate.buses.island[bus], return_index=True, return_inverse=True)
    va = np.abs((turn - turn[first][island] + 180) % 360 - 180).max()
    assert vm < MAX_VM_ERROR_PU and va < MAX_VA_ERROR_DEG, (vm, va)
    assert np.nanmax(estimate.points.score) < 0.01 and not estimate.topology_errors
    return estimate, vm, va
