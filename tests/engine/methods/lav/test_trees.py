import numpy as np
import pytest

from engine.builders import random_ends
from gridtrim.engine.methods.lav.trees import NONE, RankedMeters, choose_meters

SIX_BUSES = np.array([[1, 2], [2, 3], [1, 4], [2, 5], [3, 6], [4, 5], [5, 6]]) - 1


def offer_of(meters, lines, buses):
    """Meters in order: a bus for an injection, or two for a flow."""
    injection, flows = np.full(buses, NONE), [k for k, at in enumerate(meters) if len(at) == 2]
    for rank, at in enumerate(meters):
        if len(at) == 1:
            injection[at[0]] = rank
    ends = np.array([meters[k] for k in flows], np.int64).reshape(-1, 2)
    return RankedMeters(
        injection, np.array(flows, np.int64), ends, lines, np.zeros(buses, np.int64)
    )


@pytest.mark.parametrize(
    ("offered", "chosen"),
    [
        ("12 2 6 5 41 25 36 3 1 56", "12 6 5 41 3"),
        ("12 14 45 1 25 5 6 23 2 3 56", "12 14 45 6 23"),
        ("12 2 6 5 41 25 36", "12 2 6 5 41"),
        ("12 45 4 25 14 6 1", "12 45 25 6"),
    ],
)
def test_rouhi_s_examples_5_6_and_5_7(offered, chosen):
    meters = [[int(bus) - 1 for bus in name] for name in offered.split()]
    ranks = np.sort(choose_meters(offer_of(meters, SIX_BUSES, 6)))
    assert [offered.split()[rank] for rank in ranks] == chosen.split()


def one_at_a_time(meters, buses):
    tree, measured, chosen = list(range(buses)), set(), set()
    for rank, at in enumerate(meters):
        if len(chosen) == buses - 1 or measured & set(at):
            continue
        if len(at) == 1 and tree.count(tree[at[0]]) == 1:
            measured.add(at[0])
        elif tree[at[0]] != tree[at[-1]]:
            tree = [tree[at[0]] if each == tree[at[1]] else each for each in tree]
        else:
            continue
        chosen.add(rank)
    return chosen


@pytest.mark.parametrize("seed", range(30))
def test_it_chooses_as_his_loop_does_and_then_completes_the_set(seed):
    rng, n = np.random.default_rng(seed), 12
    lines = np.r_[np.c_[np.arange(n - 1), np.arange(1, n)], random_ends(rng, n, 6)]
    meters = [[bus] for bus in range(n)] + lines[rng.random(len(lines)) < seed / 29].tolist()
    meters = [meters[k] for k in rng.permutation(len(meters))]
    chosen, first = set(choose_meters(offer_of(meters, lines, n))), one_at_a_time(meters, n)
    assert first <= chosen and all(len(meters[rank]) == 1 for rank in chosen - first)
    incidence = np.eye(n)[lines[:, 0]] - np.eye(n)[lines[:, 1]]
    laplacian = incidence.T @ (incidence * rng.uniform(1, 2, (len(lines), 1)))
    rows = [
        laplacian[at[0]] if len(at) == 1 else np.eye(n)[at[0]] - np.eye(n)[at[1]]
        for at in (meters[rank] for rank in chosen)
    ]
    assert len(chosen) == np.linalg.matrix_rank(rows) == n - 1
