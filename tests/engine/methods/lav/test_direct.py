"""The worked examples of Rouhi (1988), chapter 3."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

from gridtrim.engine.methods.lav.direct import interpolate
from gridtrim.engine.methods.lav.linear_program import least_absolute


class Regression:
    """z = hx. The last `equal` rows are constraints, and x's last entry is at most `limit`."""

    def __init__(self, h, z, equal=0, limit=np.inf):
        self.h, self.z, self.limit = np.array(h, float), np.array(z, float), limit
        self.equal = np.arange(len(z)) >= len(z) - equal
        self.least_squares = np.linalg.lstsq(self.h, self.z)[0]

    def misfit(self, x):
        return self.z - self.h @ x

    def choose(self, order, active):
        chosen = self.equal.copy()
        chosen[order[~self.equal[order]][: 2 - chosen.sum() - active.sum()]] = True
        return chosen

    def through(self, chosen, active):
        h, z = np.r_[self.h, [[0, 1]]], np.r_[self.z, self.limit]
        return np.linalg.solve(h[np.r_[chosen, active]], z[np.r_[chosen, active]])

    def violated(self, x):
        return x[1:] > self.limit + 1e-12


def line(z, **more):
    return Regression([[x, 1] for x in range(1, len(z) + 1)], z, **more)


PLANE = Regression([[1, 1], [3, -1], [2, 7], [1, -2], [3, 2]], [83, 125, 310, -7, 215])
EXAMPLES = {
    "3.2": (line([2, 4, 6, 0, 15, 12]), [2.2, -1.2], [2, 0]),
    "3.3": (PLANE, [51.803, 29.545], [51.909, 29.455]),
    "3.7": (line([4.5, 7, 5, 6]), [0.25, 5], [0.5, 4]),
    "3.8": (line([2, 2, 3, 4, 3, 5], equal=1, limit=1.2), [0.543, 1.267], [0.667, 1]),
    "3.8, limit 0.8": (line([2, 2, 3, 4, 3, 5], equal=1, limit=0.8), [0.543, 1.267], [0.7, 0.8]),
}


@pytest.mark.parametrize("example", EXAMPLES)
def test_the_direct_method(example):
    system, least_squares, published = EXAMPLES[example]
    assert_allclose(system.least_squares, least_squares, atol=5e-4)
    assert_allclose(interpolate(system, system.least_squares), published, atol=5e-4)


def test_a_tie_is_broken_by_the_sum_whichever_row_comes_first():
    system = Regression([[4, 1], [3, 1], [2, 1], [1, 1]], [6, 5, 7, 4.5])
    assert_allclose(interpolate(system, system.least_squares), [0.5, 4])


@pytest.mark.parametrize("example", ["3.2", "3.3", "3.7", "3.8"])
def test_the_linear_program_reaches_the_same_sum(example):
    system = EXAMPLES[example][0]
    x = least_absolute(sp.csr_array(system.h), system.z, system.equal)
    direct = interpolate(system, system.least_squares)
    assert abs(system.misfit(x)).sum() == pytest.approx(abs(system.misfit(direct)).sum())
    assert_allclose(system.misfit(x)[system.equal], 0, atol=1e-9)


def test_equalities_that_contradict_each_other_have_no_answer():
    assert least_absolute(sp.csr_array([[1.0], [1.0]]), np.r_[0.0, 1.0], np.ones(2, bool)) is None
