"""Estimate from the exact readings of another library's power flow, and compare the states."""

import csv
from dataclasses import dataclass

import numpy as np
import pandapower
import pypowsybl

from gridtrim.engine.estimator import Estimator
from gridtrim.engine.formats.points import read_points
from gridtrim.engine.formats.stored_state import powers
from gridtrim.engine.measurements.frame import Frame
from gridtrim.engine.problem.estimate import BusQuality
from gridtrim.engine.topology.processor import connections, file_statuses

MAX_VM_ERROR_PU, MAX_VA_ERROR_DEG = 1e-4, 0.01


@dataclass(frozen=True)
class Terminal:
    branch: str
    end: int
    power: complex  # MVA into the branch
    vm_pu: float
    va_deg: float


def powsybl_terminals(grid, by_id=True):
    """CGMES has half of a transformer's magnetising at each end."""
    # Left to itself, it may put the slack on a bus that has no injection.
    tight = {"newtonRaphsonConvEpsPerEq": "1e-9", "slackBusSelectionMode": "LARGEST_GENERATOR"}
    settings = pypowsybl.loadflow.Parameters(
        distributed_slack=False,
        read_slack_bus=False,
        twt_split_shunt_admittance=grid.source_format == "CGMES",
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
    frame = frame_of([row[-1] for row in rows])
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


def frame_of(values, time=0.0):
    count = len(values)
    return Frame(time, np.array(values, float), np.zeros(count, np.int64), np.full(count, -np.inf))


def errors_from_own_readings(network, folder):
    """Estimate from a file's stored voltages and powers: the worst errors in pu and degrees.

    A power that the file lacks, such as that of a DC line, is what its voltages give.
    """
    state, base = network.origin.state, network.base_mva
    sections = connections(network, file_statuses(network), None)[0]
    nodes = np.flatnonzero(~np.isnan(state.voltage) & sections.attached)
    rows = [("vm", k + 1, "", "pu", 0.001, "node", abs(state.voltage[k])) for k in nodes]
    found, fed = (
        powers(network, state),
        np.unique(np.r_[network.loads.node, network.generators.node]),
    )
    fed, injection = (
        fed[sections.attached[fed]],
        np.where(
            np.isnan(found.stored) & (found.stiffness > 0)[:, None], found.modelled, found.stored
        ),
    )
    _, first = np.unique(found.bus[fed], return_index=True)
    for k in np.unique(np.r_[network.loads.node, network.generators.node]):
        power = injection[found.bus[k]] * base * (k in fed[first])
        for kind, unit, value in zip("pq", ("MW", "Mvar"), power, strict=True):
            rows.append((f"{kind}_inj", k + 1, "", unit, 0.5, "node", value))
    for branch, end, part in np.argwhere(~np.isnan(state.flow)):
        place = ("p_flow", "q_flow")[part], branch + 1, ("from", "to")[end], ("MW", "Mvar")[part]
        rows.append((*place, 0.5, "", state.flow[branch, end, part] * base))
    with open(folder / "points.csv", "w", newline="") as file:
        writer = csv.writer(file)
        writer.writerow(["point", "rtu", "kind", "element", "end", "unit", "sigma", "element_type"])
        writer.writerows([k, k, *row[:-1]] for k, row in enumerate(rows))
    with Estimator(network, read_points(folder / "points.csv", network)) as estimator:
        estimate = estimator.step(frame_of([row[-1] for row in rows]))
    bus = estimate.equipment().node_bus[nodes]
    is_live = estimate.buses.quality[bus] < BusQuality.UNOBSERVABLE
    assert is_live.mean() > 0.9
    bus, stored = bus[is_live], state.voltage[nodes[is_live]]
    turn = estimate.buses.va_deg[bus] - np.angle(stored, deg=True)
    _, first, island = np.unique(estimate.buses.island[bus], return_index=True, return_inverse=True)
    va = np.abs((turn - turn[first][island] + 180) % 360 - 180).max()
    return np.abs(estimate.buses.vm_pu[bus] - abs(stored)).max(), va
