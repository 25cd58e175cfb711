"""Each exported format, read back by gridtrim and solved by its own tool."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandapower
import pypowsybl
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from gridtrim.engine.estimator import Estimator
from gridtrim.engine.formats.export.files import export_case
from gridtrim.engine.formats.native.reader import network_from_json
from gridtrim.engine.formats.networks import load_network
from gridtrim.engine.powerflow.newton import solve_case
from gridtrim.engine.simulation.simulator import Simulator
from gridtrim.engine.simulation.substations import expand
from outside import powsybl_terminals, solve_pandapower

FORMATS = [".m", ".raw", ".xiidm", ".json"]


def estimated(network, **options):
    simulator = Simulator(network, "full", **options)
    with Estimator(network, simulator.points) as estimator:
        return [estimator.step(simulator.scan().frame) for _ in range(3)][-1]


def exported(network, estimate, path):
    path.write_bytes(export_case(network, estimate, path))
    return path


def random_network(seed):
    """Lines and phase shifters, unequal shunts, an open end, and plants with odd names."""
    rng = np.random.default_rng(seed)
    count = int(rng.integers(3, 10))
    kv, ids = rng.choice([110.0, 220.0], count).tolist(), rng.permutation(50)[:count].tolist()
    pairs = [(int(rng.integers(k)), k) for k in range(1, count)]
    pairs += [rng.choice(count, 2, replace=False).tolist() for _ in range(3)]
    branches = []
    for k, (one, other) in enumerate(pairs):
        branch = {
            "name": f"<'{k}\", &/>",
            "kind": "line",
            "from_node": one + 1,
            "to_node": other + 1,
        }
        branch |= {
            "r_pu": rng.uniform(0, 0.02),
            "x_pu": rng.uniform(0.02, 0.1),
            "rating_mva": 200.0,
        }
        branch |= {
            "b_from_pu": 0.02,
            "b_to_pu": float(rng.choice([0.02, 0.01])),
            "to_closed": k < count + 1,
        }
        if kv[one] != kv[other] or rng.random() < 0.2:
            branch |= {"kind": "transformer", "ratio": rng.uniform(0.97, 1.03)}
            branch["shift_deg"] = float(rng.choice([0, -3.0]))
        branches.append(branch)
    document = {
        "format": "gridtrim-network",
        "version": 2,
        "base_mva": float(rng.choice([10, 100])),
    }
    document["buses"] = [
        {"id": ids[k], "name": f"Bus {k}", "base_kv": kv[k], "reference": not k}
        for k in range(count)
    ]
    share = document["base_mva"] / 100
    document["loads"] = [
        {"name": f"L{k}", "node": k + 1, "p_mw": share * rng.uniform(5, 30), "q_mvar": 5 * share}
        for k in range(1, count)
    ]
    document["generators"] = [
        {"name": "G\n", "node": k, "p_mw": 10 * share, "vm_pu": 1.02} for k in (1, 1, 3)
    ]
    document["shunts"] = [{"name": "C", "node": 2, "b_mvar": 9 * share, "g_mw": share}]
    return network_from_json(document | {"branches": branches}, Path("random"))


@pytest.mark.parametrize("suffix", FORMATS)
@settings(derandomize=True, max_examples=12, deadline=None, suppress_health_check=list(HealthCheck))
@given(seed=st.integers(0, 10**6))
def test_a_random_network_reads_back_to_the_same_power_flow(tmp_path, suffix, seed):
    estimate = estimated(network := random_network(seed))
    case = load_network(exported(network, estimate, tmp_path / f"out{suffix}"))
    assert not case.notes
    rows = [case.buses.name.index(name) for name in estimate.buses.labels.name]
    is_first = np.arange(len(rows)) == rows[0]  # XIIDM names no reference
    start = replace(case.buses, vm_pu=case.buses.vm_pu * 0.98, reference=is_first)
    angle, volts = solve_case(replace(case, buses=start)).state[rows].T
    assert_allclose(volts, estimate.buses.vm_pu, atol=1e-7)
    assert_allclose(
        np.degrees(angle - angle[0]), estimate.buses.va_deg - estimate.buses.va_deg[0], atol=1e-5
    )


@pytest.fixture(scope="module", params=["case118", "substations", "random"])
def solved(request):
    make = {
        "substations": lambda: expand(load_network("case_ieee30")),
        "random": lambda: random_network(5),
    }
    network = make.get(request.param, lambda: load_network("case118"))()
    return network, estimated(network, feed="scada" if request.param == "case118" else "ideal")


@pytest.mark.parametrize("suffix", [".raw", ".xiidm"])
def test_pypowsybl_solves_it_to_the_estimate(solved, tmp_path, suffix):
    grid = pypowsybl.network.load(exported(*solved, tmp_path / f"out{suffix}"))
    assert list(powsybl_terminals(grid))
    buses, state = grid.get_bus_breaker_view_buses(), solved[1].buses
    volts = buses.v_mag / grid.get_voltage_levels().nominal_v[buses.voltage_level_id].to_numpy()
    by_number = {int(re.search(r"\d+", key)[0]): value for key, value in volts.items()}
    assert_allclose(
        [by_number[k] for k in state.labels.id if k], state.vm_pu[state.labels.id > 0], atol=1e-6
    )


def test_pandapower_solves_it_to_the_estimate(solved, tmp_path):
    net = solve_pandapower(pandapower.from_json(exported(*solved, tmp_path / "out.json")))
    assert_allclose(net.res_bus.vm_pu, solved[1].buses.vm_pu, atol=1e-6)
    assert {*net.line.name, *net.trafo.name} == set(solved[0].branches.name)


@pytest.mark.parametrize("suffix", FORMATS)
def test_names_ratings_and_limits_go_along(tmp_path, suffix):
    network = load_network(Path(__file__).with_name("station.raw"))
    case = load_network(path := exported(network, estimated(network), tmp_path / f"out{suffix}"))
    assert sorted(case.buses.name) == sorted(network.buses.name)
    assert all(name in path.read_text() for name in ("B1-G1", "T-2-4-1", "L-1-3-1"))
    assert_allclose(case.generators.q_range * 100, [[-200, 200]])
    assert_allclose(case.generators.p_range * 100, [[0, 350]])
    assert_allclose(case.buses.vm_range, network.buses.vm_range)
    assert_allclose(sorted(case.branches.rating_pu), sorted(network.branches.rating_pu))
    if suffix != ".json":  # pandapower has one rating
        assert_allclose(sorted(case.branches.emergency_pu), sorted(network.branches.emergency_pu))


def test_a_limit_that_the_estimate_exceeds_is_widened_and_stated(tmp_path):
    estimate = estimated(network := load_network(Path(__file__).with_name("station.raw")))
    tight = replace(network, generators=replace(network.generators, p_range=np.array([[0, 1.0]])))
    case = load_network(path := exported(tight, estimate, tmp_path / "out.m"))
    assert case.generators.p_range[0, 1] == pytest.approx(case.generators.power[0].real)
    assert "widened to their output: 1" in path.read_text()
