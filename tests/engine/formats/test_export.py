from dataclasses import replace
from pathlib import Path

import numpy as np
import pandapower.networks
import pytest
from numpy.testing import assert_allclose
from pandapower.converter.pypower import from_ppc

from gridtrim.engine.estimator import Estimator
from gridtrim.engine.formats.export.files import export_case
from gridtrim.engine.formats.matlab.interpreter import interpret
from gridtrim.engine.formats.networks import load_network
from gridtrim.engine.powerflow.newton import solve_case
from gridtrim.engine.simulation.simulator import Simulator
from gridtrim.schemas.errors import GridtrimError
from outside import estimate_from, pandapower_terminals, solve_pandapower


def estimated(network, blind=lambda name: False):
    simulator = Simulator(network, seed=3)
    frame = simulator.scan().frame
    lost = np.array(list(map(blind, simulator.points.name)))
    with Estimator(network, simulator.points) as estimator:
        return estimator.step(replace(frame, values=np.where(lost, np.nan, frame.values)))


def matpower_text(network, estimate, name="out"):
    return export_case(network, estimate, Path(f"{name}.m")).decode()


def reproduced(network, estimate, folder):
    """The exported text, once a power flow from a disturbed start has found the estimate."""
    (folder / "out.m").write_text(text := matpower_text(network, estimate))
    case, solved = load_network(folder / "out.m"), np.flatnonzero(estimate.buses.island)
    start = replace(case.buses, vm_pu=case.buses.vm_pu * 0.98)
    state = solve_case(replace(case, buses=start)).state[solved]
    assert_allclose(state[:, 1], estimate.buses.vm_pu[solved], atol=1e-7)
    assert_allclose(np.degrees(state[:, 0]), estimate.buses.va_deg[solved], atol=1e-5)
    return text


def test_open_ends_unequal_shunts_and_a_star_point(tmp_path):
    network = load_network(Path(__file__).with_name("network_v1.json"))
    estimate = estimated(network)
    assert "now part of its shunt: 2\n" in reproduced(network, estimate, tmp_path)
    case = load_network(tmp_path / "out.m")
    load = np.zeros(len(case.buses.id), complex)
    load[case.loads.node] = case.loads.power * 100
    assert_allclose(-load[2:4].real, estimate.buses.p_mw[2:4], atol=1e-6)
    assert abs(load[1]) < 1e-3  # the open line's charging is a shunt, and no load


def test_an_unobservable_part_is_isolated_and_stated(tmp_path):
    network = load_network("case14")
    estimate = estimated(network, lambda name: name.split(".")[0] in ("S4", "S7", "S8", "S9"))
    assert "Unobservable buses, isolated: " in reproduced(network, estimate, tmp_path)


def test_merged_buses_with_numbers_from_zero(tmp_path):
    net = solve_pandapower(pandapower.networks.example_multivoltage())
    pandapower.to_json(net, str(tmp_path / "net.json"))
    network = load_network(tmp_path / "net.json")
    reproduced(network, estimate_from(network, pandapower_terminals(net), tmp_path), tmp_path)
    assert load_network(tmp_path / "out.m").buses.id.min() > 0


def test_pandapower_reproduces_it():
    estimate = estimated(network := load_network("case_ieee30"))
    tables = ("baseMVA", "bus", "gen", "branch")
    case = interpret(matpower_text(network, estimate), "out", tables, {}).numbers
    net = solve_pandapower(from_ppc(case | {"baseMVA": case["baseMVA"].item()}))
    assert_allclose(net.res_bus.vm_pu, estimate.buses.vm_pu, atol=1e-7)
    assert_allclose(net.res_bus.va_degree, estimate.buses.va_deg, atol=1e-5)


def test_names_stay_text(tmp_path):
    network = load_network("example")
    names = ["it's'};\nmpc.baseMVA = 1; %", *network.buses.name[1:]]
    network = replace(network, buses=replace(network.buses, name=names))
    reproduced(network, estimate := estimated(network), tmp_path)
    assert load_network(tmp_path / "out.m").buses.name[0] == "it's'}; mpc.baseMVA = 1; %"
    assert matpower_text(network, estimate, "1;x").startswith("function mpc = case_1_x\n")


def test_a_frame_with_no_state_is_refused():
    estimate = estimated(network := load_network("example"), lambda name: True)
    with pytest.raises(GridtrimError, match="no state to export"):
        matpower_text(network, estimate)
