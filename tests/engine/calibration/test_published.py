"""The tables of Ghassemian (1997)."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from gridtrim.engine.calibration.comparative import agreeing_meters, largest_group, rank_sum_pairs
from gridtrim.engine.calibration.regression import inliers, least_squares, subsets_needed
from gridtrim.engine.calibration.transformer import fit_transformer

METERS = np.array(["S1", "S2", "S3", "S4", "T1", "T2"])


@pytest.mark.parametrize("seed", range(10))
def test_table_6_with_73_of_150_points_bad(seed):
    rng, truth = np.random.default_rng(seed), [0.01, 0.9, 0.1]
    design = np.vander(np.linspace(0, 1.5, 150), 3, increasing=True)
    y, bad = design @ truth + rng.normal(0, 0.01, 150), rng.permutation(150)[:73]
    y[bad] += rng.uniform(0.3, 3, 73)
    kept = inliers(design, y, rng)
    line = least_squares(design[kept], y[kept])
    assert not kept[bad].any() and kept.sum() >= 70
    assert (abs(line.coefficients - truth) < 3.5 * 0.01 * np.sqrt(line.covariance.diagonal())).all()
    assert abs(least_squares(design, y).coefficients - truth).max() > 0.3


@pytest.mark.parametrize(
    ("sums", "group"),
    [
        ([930.5, 286, 1716, 1427, 864.5, 782], ["S1", "T1", "T2"]),
        ([1077.5, 286, 1716, 1430, 908, 588.5], []),  # the test without added noise
    ],
)
def test_table_16_from_table_15(sums, group):
    sums = np.array(sums)
    assert METERS[largest_group(rank_sum_pairs(sums, 286), sums)].tolist() == group


@pytest.mark.parametrize("test", ["winsorised", "friedman"])
def test_both_tests_find_the_meters_that_agree_despite_gross_errors(test):
    rng = np.random.default_rng(0)
    volts = rng.normal(1, 0.01, (286, 1)) + rng.normal(0, 0.0005, (286, 6))
    volts += [0.0001, -0.02, 0.03, 0.01, 0, -0.0001] + 0.3 * (rng.random(volts.shape) < 0.03)
    assert METERS[agreeing_meters(volts, 0.002, test)].tolist() == ["S1", "T1", "T2"]


def test_table_18():
    assert [subsets_needed(8, e, 0.95) for e in (0.01, 0.05, 0.1, 0.15, 0.2)] == [1, 3, 5, 9, 16]


@pytest.mark.parametrize("seed", range(3))
def test_table_19_given_one_gain(seed):
    rng, truth = (
        np.random.default_rng(seed),
        np.array([[0.96, 0.01], [0.98, 0.02], [1.01, 0.015], [1.2, 0.018]]),
    )
    readings = rng.standard_normal((1000, 4))
    power = truth[:, 0] * readings + truth[:, 1] * readings**2
    ratio = np.hypot(*power.T[:2]) / np.hypot(*power.T[2:])
    readings += rng.normal(0, 0.01, readings.shape)
    readings[:100, 1] += rng.uniform(1, 3, 100)
    start, known = np.tile([1.0, 0], (4, 1)), np.zeros((4, 2), bool)
    start[0, 0], known[0, 0] = 0.96, True
    found = fit_transformer(readings, np.zeros(4), ratio, start, known)
    assert_allclose(found.value, truth, atol=0.005)  # the paper's worst is 0.011 off
