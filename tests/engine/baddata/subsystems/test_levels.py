from itertools import combinations

import numpy as np
import pytest

from gridtrim.engine.baddata.subsystems.levels import outlying_voltages, trimmed_location


@pytest.mark.parametrize("count", range(1, 11))
def test_the_trimmed_location_is_the_mean_of_the_tightest_majority(count):
    rng = np.random.default_rng(count)
    for _ in range(10):
        values = rng.normal(1, 0.004, count) + rng.choice([0, 0, -0.4, 0.3], count)
        subsets = np.array(list(combinations(values, count // 2 + 1)))
        assert trimmed_location(values) == pytest.approx(subsets[subsets.var(1).argmin()].mean())


def test_each_island_has_its_own_level_and_two_meters_outvote_nothing():
    residual = np.array([0.0, 0.01, 0.2, 0.2, 0.21, 0.0, 0.0, 0.2])
    island = np.array([0, 0, 0, 1, 1, 1, 2, 2])
    found = outlying_voltages(residual, np.full(8, 0.03), island, np.ones(8, bool))
    assert np.flatnonzero(found).tolist() == [2, 5]
