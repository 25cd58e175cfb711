from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from gridtrim.engine.formats.networks import load_network
from gridtrim.engine.network.equations import ANGLE, MAGNITUDE
from gridtrim.engine.powerflow.newton import PowerFlow, bus_generation, bus_loads, solve_case
from gridtrim.schemas.errors import ConvergenceError


def losses_mw(network, solution):
    return solution.quantities[3 * len(network.buses.id) :: 2].sum() * network.base_mva


@pytest.mark.parametrize(
    ("case", "vm_pu", "va_deg"),
    [
        ("case39", 1e-6, 1e-5),
        ("case60nordic", 1e-5, 1e-3),
        ("case3375wp", 1e-4, 1e-2),
        ("case_ACTIVSg10k", 1e-4, 1e-2),
    ],
)
def test_it_finds_the_solution_that_the_file_holds(case, vm_pu, va_deg):
    network = load_network(case)
    buses, generators = network.buses, network.generators
    # Generators at a reactive limit hold the file's voltage, not their setpoint.
    held = np.where(np.isnan(generators.vm_pu), np.nan, buses.vm_pu[generators.node])
    network = replace(network, generators=replace(generators, vm_pu=held))
    flow = PowerFlow(network, network.branches.closed)
    start = np.stack([0.97 * buses.va_rad, 0.99 * buses.vm_pu], axis=1)
    state = flow.solve(bus_generation(network) - bus_loads(network), start).state
    assert_allclose(state[:, MAGNITUDE], buses.vm_pu, rtol=0, atol=vm_pu)
    assert_allclose(np.degrees(state[:, ANGLE] - buses.va_rad), 0, atol=va_deg)


@pytest.mark.parametrize(
    ("case", "expected"),
    [("case9", 4.641), ("case14", 13.393), ("case118", 132.863), ("case33bw", 0.2027)],
)
def test_known_losses(case, expected):
    network = load_network(case)
    assert losses_mw(network, solve_case(network)) == pytest.approx(expected, rel=2e-4)


def test_islands_have_their_own_slack_and_reference_or_are_dead():
    network = load_network("example")
    closed = network.branches.closed.copy()
    closed[[9, 10, 11, 23]] = False  # the three grid transformers, and the spur
    injection = (bus_generation(network) - bus_loads(network)) / 3
    solution = PowerFlow(network, closed).solve(injection)
    power = solution.quantities[16:48:2]
    assert solution.live.tolist() == [True] * 14 + [False] * 2
    assert solution.state[[0, 6], ANGLE].tolist() == [0, 0]
    assert solution.state[[0, 10], MAGNITUDE].tolist() == [1.04, 1.02]
    assert np.flatnonzero(np.abs(power - injection.real)[:14] > 1e-8).tolist() == [0, 10]
    assert not solution.quantities[[14, 15, 44, 45, 46, 47]].any()


def test_a_kept_factor_does_not_spoil_a_far_start():
    network = load_network("case300")
    injection = bus_generation(network) - bus_loads(network)
    closed = network.branches.closed.copy()
    closed[265] = False  # a line with 700 Mvar of charging
    start = PowerFlow(network, closed).solve(injection).state
    flow = PowerFlow(network, network.branches.closed)
    first, second = (flow.solve(injection, start).state for _ in range(2))
    assert_allclose(second, first, atol=1e-7)


def test_a_load_that_the_grid_cannot_carry():
    network = load_network("example")
    injection = bus_generation(network) - bus_loads(network)
    injection[15] = -5
    with pytest.raises(ConvergenceError, match=r"example does not converge.* at bus 16"):
        PowerFlow(network, network.branches.closed).solve(injection)
