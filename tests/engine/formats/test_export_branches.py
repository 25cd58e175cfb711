"""The exported case has the branch parameters that the estimate used or implies."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from gridtrim.engine.estimator import Estimator
from gridtrim.engine.formats.export.branches import fitted_to_flows
from gridtrim.engine.formats.export.files import export_case
from gridtrim.engine.formats.networks import load_network
from gridtrim.engine.network.quantities import split_quantities
from gridtrim.engine.powerflow.newton import solve_case
from gridtrim.engine.simulation.impedances import with_real_impedances
from gridtrim.engine.simulation.simulator import Simulator
from gridtrim.schemas.estimation import EstimatorSettings

NETWORK = load_network("case_ieee30")


def flows_of(network):
    solution = solve_case(network)
    flows = split_quantities(len(network.buses.id), solution.quantities)[2]
    return solution.state[:, 1] * np.exp(1j * solution.state[:, 0]), (flows @ [1, 1j]).reshape(
        -1, 2
    )


def last_estimate(simulator, frames, network=NETWORK, **settings):
    with Estimator(network, simulator.points, EstimatorSettings(**settings)) as estimator:
        return [estimator.step(simulator.scan().frame) for _ in range(frames)][-1]


def exported(folder, estimate, network=NETWORK):
    (folder / "out.m").write_bytes(export_case(network, estimate, folder / "out.m"))
    return load_network(folder / "out.m")


def assert_reproduces(case, estimate, tolerance_mva):
    start = replace(case.buses, vm_pu=case.buses.vm_pu * 0.98)
    (voltage, flows), buses = flows_of(replace(case, buses=start)), estimate.buses
    assert_allclose(voltage, buses.vm_pu * np.exp(1j * np.radians(buses.va_deg)), atol=1e-7)
    published = estimate.branches.p_mw + 1j * estimate.branches.q_mvar
    assert_allclose(flows * case.base_mva, published, atol=tolerance_mva)


def test_the_fit_finds_the_impedances_behind_the_flows():
    shifted = replace(NETWORK.branches, shift_rad=0.05 * (NETWORK.branches.ratio != 1))
    real = with_real_impedances(replace(NETWORK, branches=shifted), np.random.default_rng(0))
    (voltage, flows), every = flows_of(real), np.ones(len(shifted.name), bool)
    fitted, idle = fitted_to_flows(shifted, voltage[shifted.nodes], flows, every)
    assert_allclose(fitted.impedance, real.branches.impedance, atol=1e-9)
    assert_allclose(fitted.charging, real.branches.charging, atol=1e-9)
    assert not idle.any()


@pytest.mark.parametrize(("drop", "flow"), [(1e-5, 0), (0, 1e-5), (-1e-5j, -1e-9)])
def test_an_idle_branch_keeps_its_impedance(drop, flow):
    branches, size = NETWORK.branches, len(NETWORK.branches.name)
    chosen = (branches.ratio == 1) & (branches.charging[:, 0] == 0)
    voltage, flows = (np.tile(ends, (size, 1)) + 0j for ends in ([1 + drop, 1], [flow, -flow]))
    fitted, idle = fitted_to_flows(branches, voltage, flows, chosen)
    assert_array_equal(fitted.impedance, branches.impedance)
    assert_array_equal(idle, chosen)


def test_an_estimate_on_the_files_impedances_leaves_them(tmp_path):
    case = exported(tmp_path, last_estimate(Simulator(NETWORK), 1, method="wls"))
    assert_array_equal(case.branches.impedance, NETWORK.branches.impedance)
    assert_array_equal(case.branches.charging, NETWORK.branches.charging)


def test_applied_corrections_are_exported(tmp_path):
    ratio = NETWORK.branches.ratio.copy()
    ratio[14] = 1.0
    real = replace(NETWORK, branches=replace(NETWORK.branches, ratio=ratio))
    estimate = last_estimate(Simulator(real, "full"), 3)
    assert [(error.element, error.applied) for error in estimate.model_errors] == [(15, True)]
    assert_allclose((case := exported(tmp_path, estimate)).branches.ratio, ratio, atol=0.015)
    assert_reproduces(case, estimate, 1e-5)


def test_a_scada_feed_with_a_moved_tap_is_reproduced(tmp_path):
    simulator = Simulator(NETWORK, feed="scada")
    estimate = last_estimate(simulator, 90)
    case = exported(tmp_path, estimate)
    assert abs(case.branches.ratio - NETWORK.branches.ratio).max() == pytest.approx(0.00625)
    assert_reproduces(case, estimate, 1e-5)
