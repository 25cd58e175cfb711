import numpy as np
import pytest
from numpy.testing import assert_allclose

from engine.builders import dense, network_of, random_ends, with_fields
from gridtrim.engine.network import equations

BUSES, BRANCHES = 7, 14


def drawn(seed):
    """Taps, shifters, uneven charging, shunts, parallel branches and open ends."""
    rng = np.random.default_rng(seed)
    network = with_fields(
        network_of(random_ends(rng, BUSES, BRANCHES), np.arange(BUSES)),
        branches={
            "impedance": rng.uniform(0, 0.1, BRANCHES) + 1j * rng.uniform(0.05, 0.4, BRANCHES),
            "charging": rng.uniform(0, 0.1, (BRANCHES, 2)) * (0.1 + 1j),
            "ratio": rng.uniform(0.9, 1.1, BRANCHES),
            "shift_rad": rng.uniform(-0.3, 0.3, BRANCHES),
            "closed": rng.random((BRANCHES, 2)) < 0.75,
        },
        shunts={
            "node": np.array([1, 1, 4]),
            "admittance": np.array([0.02 + 0.3j, -0.1j, 0.2j]),
            "closed": np.array([True, True, False]),
        },
    )
    at = network.nodes.bus
    y = equations.build_admittance(network, at, network.branches.closed, network.shunts.closed)
    state = np.stack([rng.uniform(-0.4, 0.4, BUSES), rng.uniform(0.9, 1.1, BUSES)], axis=1)
    return network, equations.build_incidence(network, at), y, state


def by_dense_ybus(network, state):
    """Each open end gets a bus of its own, into which no current flows."""
    branches, size = network.branches, BUSES + 2 * BRANCHES
    ends = np.where(branches.closed, branches.nodes, np.arange(BUSES, size).reshape(-1, 2))
    ybus, blocks = np.zeros((size, size), complex), []
    for k, pair in enumerate(ends):
        turns = np.diag([1 / (branches.ratio[k] * np.exp(1j * branches.shift_rad[k])), 1])
        pi = np.array([[1, -1], [-1, 1]]) / branches.impedance[k] + np.diag(branches.charging[k])
        blocks.append(turns.conj() @ pi @ turns)
        ybus[np.ix_(pair, pair)] += blocks[-1]
    shunts = network.shunts
    np.add.at(ybus, (shunts.node, shunts.node), shunts.admittance * shunts.closed)
    v, loose = np.zeros(size, complex), ends[~branches.closed]
    v[:BUSES] = state[:, 1] * np.exp(1j * state[:, 0])
    v[loose] = np.linalg.solve(ybus[np.ix_(loose, loose)], -ybus[loose] @ v)
    flows = [v[pair] * np.conj(block @ v[pair]) for pair, block in zip(ends, blocks, strict=True)]
    power = np.concatenate([(v * np.conj(ybus @ v))[:BUSES], *flows])
    return np.r_[state[:, 1], power.view(float)]


@pytest.mark.parametrize("seed", range(8))
def test_quantities_equal_those_of_a_dense_admittance_matrix(seed):
    network, incidence, y, state = drawn(seed)
    assert_allclose(
        equations.measure(incidence, y, state), by_dense_ybus(network, state), atol=1e-11
    )


@pytest.mark.parametrize("seed", range(8))
def test_the_jacobian_equals_finite_differences(seed):
    _, incidence, y, state = drawn(seed)
    quantity = np.random.default_rng(seed).permutation(3 * BUSES + 4 * BRANCHES)
    pattern = equations.pattern_of(incidence, quantity)
    differences = [
        equations.measure(incidence, y, state + step)
        - equations.measure(incidence, y, state - step)
        for step in 1e-6 * np.eye(2 * BUSES).reshape(-1, BUSES, 2)
    ]
    found = dense(pattern, equations.build_jacobian(incidence, y, pattern, state), BUSES)
    assert_allclose(found, np.transpose(differences)[quantity] / 2e-6, atol=1e-6)
