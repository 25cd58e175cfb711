import numpy as np
import pytest

from engine.builders import random_ends
from gridtrim.engine.network.equations import incidence_of_links
from gridtrim.engine.problem.thresholds import STEADY
from gridtrim.engine.reporting.support import FEWEST_BAD, half_bad_buses
from gridtrim.engine.runtime.arrays import pointers


@pytest.mark.parametrize("seed", range(5))
def test_crowded_buses_are_those_that_a_plain_count_finds(seed):
    rng, n, rows = np.random.default_rng(seed), 40, 200
    ends, bus = random_ends(rng, n, 50), np.sort(rng.integers(n, size=rows))
    family, change = rng.integers(-1, 6, rows), rng.choice([0, 0, 0, 9, np.nan], rows)
    counted, bad = rng.random(rows) < 0.9, rng.random(rows) < 0.4
    links = np.eye(n)
    np.add.at(links, (ends.ravel(), ends[:, ::-1].ravel()), 1)
    expected = np.zeros(n, bool)
    for part in (0, 1):
        seen = links[:, bus] * (counted & (family >= 0) & (family % 2 == part))
        unproven = ~bad & ~(abs(change) < 2 * STEADY)
        expected |= (
            (seen @ bad >= FEWEST_BAD) & (2 * seen @ bad >= seen.sum(1)) & (seen @ unproven > 0)
        )
    bus_start = pointers(np.bincount(bus, minlength=n))
    found = half_bad_buses(incidence_of_links(ends, n), bus_start, family, counted, bad, change)
    assert expected.any() and np.array_equal(found, expected)
