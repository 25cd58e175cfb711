"""The order of a large grid's factor, and its cut into halves."""

import numpy as np
import pytest
import scipy.sparse as sp
from numpy.testing import assert_allclose

from engine.builders import as_if_large, estimator_for, outliers, simulated
from gridtrim.engine.linalg import ordering
from gridtrim.engine.linalg.halves import is_halved
from gridtrim.engine.linalg.structure import analyse


def lattice(side):
    at = np.arange(side**2).reshape(side, side)
    return np.r_[np.c_[at[1:].ravel(), at[:-1].ravel()], np.c_[at.T[1:].ravel(), at.T[:-1].ravel()]]


SHAPES = {
    "lattice": (400, lattice(20)),
    "islands": (210, np.r_[lattice(10), 100 + lattice(10)]),
    "chain": (300, np.c_[:299, 1:300]),
    "star": (300, np.c_[np.zeros(299, int), 1:300]),
    "clique": (12, np.transpose(np.triu_indices(12, 1))),
    "no branch": (50, np.zeros((0, 2), int)),
    "one bus": (1, np.zeros((0, 2), int)),
}


def analysed(shape):
    n, pairs = SHAPES[shape]
    return analyse(2 * np.arange(len(pairs) + 1), pairs.ravel(), n)


@pytest.mark.parametrize("shape", SHAPES)
def test_no_block_joins_the_halves(shape, monkeypatch):
    as_if_large(monkeypatch)
    s, plan = analysed(shape)
    assert sorted(s.order) == list(range(SHAPES[shape][0]))
    _, middle, trunk, end = plan.front_start[plan.halves.front]
    assert 0 < middle <= trunk <= end == len(s.order) and plan.halves.link[-1] == len(plan.link)
    assert not any(middle <= place < trunk for place in s.below[: s.start[middle]])
    if shape in ("lattice", "islands", "chain", "star"):
        assert min(middle, trunk - middle) > end / 4


@pytest.mark.parametrize("program", [None, "import pymetis_gone", "print('noise')"])
def test_if_dissection_fails_the_order_is_by_minimum_degree(program, monkeypatch, tmp_path):
    n, pairs = SHAPES["lattice"]
    graph = sp.csc_array((np.ones(len(pairs)), pairs.T), shape=(n, n))
    gain = (graph + graph.T + 5 * sp.eye_array(n)).tocsc()
    as_if_large(monkeypatch)
    assert not np.array_equal(ordering.ranks(gain), ordering.minimum_degree(gain))
    assert np.array_equal(ordering.ranks(gain), ordering.ranks(gain))
    if program is None:
        monkeypatch.setattr("sys.executable", str(tmp_path / "no-python"))
    else:
        (tmp_path / "broken.py").write_text(program)
        monkeypatch.setattr(ordering.dissection, "__file__", str(tmp_path / "broken.py"))
    assert np.array_equal(ordering.ranks(gain), ordering.minimum_degree(gain))


def test_a_state_saved_under_another_order_goes_on_to_the_same_estimates(monkeypatch):
    simulator = simulated("case118")
    usual = estimator_for(simulator)
    usual.step(simulator.scan().frame)
    as_if_large(monkeypatch)
    large = estimator_for(simulator)
    large.restore(usual.save())
    assert is_halved(large.previous.factored.schedule.halves)
    assert not np.array_equal(
        large.previous.factored.structure.order, usual.previous.factored.structure.order
    )
    for fault in ("clean", "gross", "heavy", "switching"):
        simulator.plant(fault)
        frame = simulator.scan().frame
        one, other = usual.step(frame), large.step(frame)
        assert np.array_equal(outliers(one), outliers(other))
        assert_allclose(one.buses.va_deg, other.buses.va_deg, atol=1e-6)
