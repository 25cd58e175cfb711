from itertools import product

import numpy as np
import pytest

from gridtrim.engine.baddata.subsystems.surplus import EXACT, surplus, tolerated, trimming


def by_removal(flows, injections):
    """One less than the fewest meters whose loss lowers the rank."""
    size = len(injections)
    flow = (np.eye(size) - np.roll(np.eye(size), 1, axis=1))[: len(flows)]
    weighted = flow * np.sqrt(np.arange(2, len(flows) + 2))[:, None]
    h, counts = np.r_[weighted, flow.T @ weighted], np.r_[flows, injections]
    lost = np.array(list(product([0, 1], repeat=len(h))))
    ranks = np.linalg.matrix_rank(h * ((counts > 0) * (1 - lost))[:, :, None], 1e-9)
    return min((lost @ counts)[ranks < size - 1].min(), EXACT) - 1


@pytest.mark.parametrize("branches", [1, 2, 3, 4, 5])
def test_the_surplus_equals_brute_force_removal(branches):
    rng = np.random.default_rng(branches)
    for _ in range(60):
        flows = rng.integers(3, size=branches)
        injections = rng.choice([0, 1, 1, 2, EXACT], max(branches, 2))
        assert surplus(flows, injections) == by_removal(flows, injections), (flows, injections)


def test_trimmed_and_tolerated_counts():
    assert [trimming(s) for s in range(-1, 7)] == [0, 0, 1, 1, 2, 2, 3, 3]
    assert [tolerated(s) for s in range(-1, 7)] == [0, 0, 0, 1, 1, 2, 2, 3]
