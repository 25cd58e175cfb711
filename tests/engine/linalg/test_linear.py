"""The sparse factor, and all that is read from it, against dense algebra."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from engine.builders import as_if_large, case, dense
from gridtrim.engine.linalg import cholesky, covariance, halves
from gridtrim.engine.linalg.structure import analyse
from gridtrim.engine.linalg.update import Updated, updated
from gridtrim.engine.linalg.variance import fitted_variances
from gridtrim.engine.network.equations import build_incidence, pattern_of


class Drawn:
    def __init__(self, name, seed, is_large=False):
        network, self.rng = case(name), np.random.default_rng(seed)
        n, rng = len(network.buses.id), self.rng
        count = 3 * n + 4 * len(network.branches.name)
        pattern = pattern_of(build_incidence(network, network.nodes.bus), np.arange(count))
        self.jacobian = rng.standard_normal((len(pattern.column), 2))
        self.weight = rng.uniform(0.1, 10, count) * (rng.random(count) < 0.9)
        self.held = rng.random((n, 2)) < 0.15
        with pytest.MonkeyPatch.context() as patch:
            if is_large:
                as_if_large(patch)
            structure, schedule = analyse(pattern.start, pattern.column, n, threads=True)
        assert halves.is_halved(schedule.halves) == is_large
        factor = cholesky.factorise(structure, schedule, self.jacobian, self.weight, self.held)
        self.sparse, self.schedule = (structure, factor, self.jacobian), schedule
        self.h = dense(pattern, self.jacobian, n)[:, ~self.held.ravel()]
        self.inverse = np.linalg.inv(self.h.T * self.weight @ self.h)
        self.covariance = self.h @ self.inverse @ self.h.T


SMALL = [("case14", 0), ("case14", 1), ("case57", 2), ("case118", 3)]
AS_IF_LARGE = [("case14", 4, True), ("case57", 5, True), ("case300", 6, True)]


@pytest.fixture(scope="module", params=SMALL + AS_IF_LARGE)
def drawn(request):
    return Drawn(*request.param)


def test_least_squares(drawn):
    residual = drawn.rng.standard_normal(len(drawn.weight))
    step, moved = cholesky.least_squares(*drawn.sparse, drawn.weight, residual)
    expected = drawn.inverse @ (drawn.h.T @ (drawn.weight * residual))
    assert_allclose(step[~drawn.held], expected, atol=1e-10)
    assert_allclose(moved, drawn.h @ expected, atol=1e-10)
    assert not step[drawn.held].any()


def test_fitted_variance(drawn):
    found = fitted_variances(drawn.sparse[0], drawn.schedule, *drawn.sparse[1:]).of_rows
    assert_allclose(found, np.diag(drawn.covariance), atol=1e-10)


def test_covariances_on_one_reused_scratch(drawn):
    scratch = covariance.scratch_for(drawn.sparse[0])
    for size in (1, 3, 25, 2, 60):
        rows = drawn.rng.choice(len(drawn.weight), size, replace=False)
        amounts, block = drawn.rng.standard_normal(size), drawn.covariance[np.ix_(rows, rows)]
        among = covariance.covariance_among(*drawn.sparse, rows, amounts, scratch)
        assert_allclose(among, block * np.outer(amounts, amounts), atol=1e-10)
        found = covariance.covariance_with(*drawn.sparse, rows[:2], amounts[:2], rows, scratch)
        assert_allclose(found, block[:, :2] @ amounts[:2], atol=1e-10)


@pytest.mark.parametrize("count", [1, 4, 13])
def test_an_updated_factor_and_its_variances_equal_fresh_ones(drawn, count):
    structure, factor, jacobian = drawn.sparse
    rows, weight = drawn.rng.choice(len(drawn.weight), count, replace=False), drawn.weight.copy()
    weight[rows] = np.where(rows % 2, weight[rows] * 1e-4, weight[rows] + 5)
    old = Updated(factor, np.diag(drawn.covariance).copy())
    new = updated(
        structure, drawn.schedule, old, jacobian, rows, (weight - drawn.weight)[rows], 0.0
    )
    fresh = cholesky.factorise(structure, drawn.schedule, jacobian, weight, drawn.held)
    assert_allclose(new.factor.lower, fresh.lower, atol=1e-9)
    assert_allclose(new.factor.pivot, fresh.pivot, atol=1e-9)
    inverse = np.linalg.inv(drawn.h.T * weight @ drawn.h)
    assert_allclose(new.variance, np.diag(drawn.h @ inverse @ drawn.h.T), atol=1e-9)


def test_an_update_that_takes_out_what_little_else_sees_is_refused(drawn):
    structure, factor, jacobian = drawn.sparse
    old = Updated(factor, np.diag(drawn.covariance).copy())
    rows = np.argsort(-old.variance * drawn.weight)[:1]
    shown = float(1 - (old.variance * drawn.weight)[rows[0]])
    change = structure, drawn.schedule, old, jacobian, rows, -drawn.weight[rows]
    assert updated(*change, 0.99 * shown)
    assert updated(*change, 1.01 * shown) is None
