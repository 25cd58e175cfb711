"""The branch and bound against fitting every subset."""

from itertools import combinations

import numpy as np
import pytest
from numpy.testing import assert_allclose

from gridtrim.engine.baddata.search import SearchLimits, search
from gridtrim.engine.baddata.subsystems.verdicts import plain_fit
from gridtrim.engine.problem.penalties import flat_evidence
from gridtrim.engine.problem.thresholds import KEPT


def subsystem(rng):
    """The flows and injections of a cycle, some of them lost and some wrong."""
    size = rng.integers(3, 6)
    flow = (np.eye(size) - np.roll(np.eye(size), 1, axis=1)) * rng.uniform(1, 3, (size, 1))
    h = np.r_[flow, -flow, flow - np.roll(flow, 1, axis=0)][:, 1:]
    h = h[rng.permutation(len(h))[: rng.integers(2 * size + 1, min(3 * size, 12) + 1)]]
    errors = rng.choice([0, 0, 0, 1], len(h)) * rng.uniform(-25, 25, len(h))
    return h, h @ rng.standard_normal(size - 1) + rng.standard_normal(len(h)) + errors


def objective(h, z):
    return np.sum((z - h @ np.linalg.lstsq(h, z)[0]) ** 2)


def every_cost(h, z, penalty, part, most):
    costs, rank, whole = {}, np.linalg.matrix_rank(h), objective(h, z)
    for size in range(most.sum() + 1):
        for out in map(list, combinations(range(len(z)), size)):
            rest = np.delete(h, out, axis=0), np.delete(z, out)
            within = (np.bincount(part[out], minlength=len(most)) <= most).all()
            if within and np.linalg.matrix_rank(rest[0]) == rank:
                costs[tuple(out)] = objective(*rest) - whole + penalty[out].sum()
    return costs


def searched(h, z, penalty, part, most, margin, budget=10**6):
    omega, residual = plain_fit(h.T.copy(), z)
    return search(
        omega,
        residual,
        flat_evidence(penalty),
        SearchLimits(part, most, np.inf, margin, budget, residual @ residual),
    )


@pytest.mark.parametrize("seed", range(5))
def test_the_plain_fit_is_the_projection_even_where_rank_is_lacking(seed):
    h, z = subsystem(np.random.default_rng(seed))
    h = np.c_[h, h[:, 0] - h[:, 1]]
    omega, residual = plain_fit(h.T.copy(), z)
    assert_allclose(omega, np.eye(len(z)) - h @ np.linalg.pinv(h, 1e-10), atol=1e-10)
    assert_allclose(residual, omega @ z, atol=1e-10)


@pytest.mark.parametrize("seed", range(30))
def test_without_penalties_it_is_least_trimmed_squares(seed):
    rng = np.random.default_rng(seed)
    h, z = subsystem(rng)
    rules = np.zeros(len(z)), np.zeros(len(z), np.int64), np.array([rng.integers(1, 4)])
    costs, found = every_cost(h, z, *rules), searched(h, z, *rules, margin=0.0)
    assert found.budget > 0
    assert found.cost[0] == pytest.approx(min(costs.values()), abs=1e-7)
    assert found.cost[0] == pytest.approx(costs[tuple(np.flatnonzero(found.rejected[0]))], abs=1e-7)


@pytest.mark.parametrize("seed", range(30))
def test_with_penalties_it_finds_the_cheapest_explanation_and_every_alternative(seed):
    rng, margin = np.random.default_rng(seed), 15.0
    h, z = subsystem(rng)
    rules = rng.uniform(4, 25, len(z)), rng.integers(3, size=len(z)), np.array([2, 2, 0])
    costs, found = every_cost(h, z, *rules), searched(h, z, *rules, margin)
    alternatives = [cost for cost in sorted(costs.values()) if cost < min(costs.values()) + margin][
        :KEPT
    ]
    assert_allclose(found.cost[: len(alternatives)], alternatives, atol=1e-7)
    named = [costs[tuple(np.flatnonzero(out))] for out in found.rejected[: len(alternatives)]]
    assert_allclose(named, alternatives, atol=1e-7)


def test_it_says_when_its_budget_runs_out():
    h, z = subsystem(np.random.default_rng(0))
    rules = np.zeros(len(z)), np.zeros(len(z), np.int64), np.array([3])
    assert searched(h, z, *rules, margin=0.0, budget=2).budget <= 0
